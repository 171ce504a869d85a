//! Tests of the CLI commands' output and errors.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use crate::harness::*;

#[test]
fn the_demos_lines_work_when_pasted() {
    let mut demo =
        Command::new(BINARY).arg("demo").env_clear().stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(demo.stdout.take().unwrap()).lines().map(Result::unwrap);
    let guide: Vec<_> = lines.by_ref().take_while(|line| !line.contains("Ctrl-C")).collect();
    let script: Vec<_> =
        guide.iter().filter(|line| line.contains("curl ")).map(String::as_str).collect();
    let output =
        Command::new("sh").env("no_proxy", "*").args(["-ec", &script.join("\n")]).output().unwrap();
    signal(demo.id(), nix::sys::signal::Signal::SIGINT);
    assert!(demo.wait().unwrap().success());

    let replies: Vec<Value> = String::from_utf8(output.stdout)
        .unwrap()
        .lines()
        .map(|line| line.parse().unwrap())
        .collect();
    assert_has(text(&replies[0]["error"]), "password");
    assert_eq!(replies[1]["code"], "missing_token");
    assert_eq!(replies[2]["received"], "GET /v1/orders?status=open");
    assert!(text(&replies[3]["headers"]["authorization"]).starts_with("Basic ****"));
    let config = guide.last().unwrap().rsplit(' ').next().unwrap();
    assert!(config.ends_with("keyward.yaml") && !std::path::Path::new(config).exists());
}

#[test]
fn records_are_tables_or_json_and_need_no_upstream_secret() {
    let upstream = Upstream::ok();
    let keyward = Keyward::start(&route(&upstream.url(), ""));
    std::fs::remove_file(keyward.path("password")).unwrap();
    let url = keyward.ok(&["grant", "create", "日本 shop", "--uses", "2", "--expires", "30d"]);
    assert_eq!(url.trim().len(), format!("http://{}/token/kwg_", keyward.address).len() + 43);
    let id = text(&keyward.json(&["grant", "list"])[0]["id"]).to_owned();
    let issued = keyward.json(&["token", "issue", &id]);
    let auth = format!("auth-token: {}", keyward.guard(text(&issued["access_token"])));
    assert_eq!(keyward.status(&auth), 200);
    eventually("the last use", || {
        keyward.json(&["grant", "show", &id])["last_used_at"].is_string()
    });

    let list = keyward.ok(&["grant", "list"]);
    assert!(list.starts_with("ID                  CLIENT     STATUS  ROUTES  USES    EXPIRES               LAST USED\n"), "{list}");
    assert_has(&list, &format!("{id}  日本 shop  active  extapi  0 of 2  20"));
    assert_has(&keyward.ok(&["grant", "show", &id]), "token ttl   1h");
    assert_has(&keyward.ok(&["token", "list"]), &format!("{}  {id}", text(&issued["id"])));
    assert_has(&keyward.ok(&["audit"]), "issued");
    assert!(keyward.json(&["grant", "show", &id]).get("secret").is_none());
}

#[test]
fn bad_input_names_its_cause_and_creates_nothing() {
    let keyward = Keyward::prepare(&route("http://localhost", ""));
    for (flag, value) in [
        ("--route", "absent"),
        ("--uses", "0"),
        ("--uses", "x"),
        ("--expires", "30"),
        ("--expires", "9999y"),
        ("--token-ttl", "0s"),
        ("--rate", "10"),
        ("--quota", "0/day"),
        ("--allow", "/orders"),
        ("--allow", "GET /a/../b"),
        ("--max-tokens", "0"),
    ] {
        assert_has(&keyward.fails(2, &["grant", "create", "acme", flag, value]), flag);
    }
    for name in ["", "a\nb", "\u{1b}[2J"] {
        assert_has(&keyward.fails(2, &["grant", "create", name]), "CLIENT");
    }
    assert_eq!(keyward.json(&["grant", "list"]), json!([]));
    for command in [
        ["grant", "show"],
        ["grant", "revoke"],
        ["grant", "rotate"],
        ["token", "issue"],
        ["token", "revoke"],
    ] {
        assert_has(&keyward.fails(1, &[command[0], command[1], "' OR 1=1 --"]), "no such");
    }
    assert_has(&keyward.fails(78, &["--config", "absent.yaml", "grant", "list"]), "absent.yaml");
    assert_has(&keyward.fails(78, &["grant", "list", "--config", "absent.yaml"]), "absent.yaml");
    keyward.configure(
        &(route("http://localhost", "") + "  other: {path: /o, upstream: 'http://localhost'}"),
    );
    assert_has(&keyward.fails(2, &["grant", "create", "acme"]), "extapi, other");
}

#[test]
fn explain_shows_what_the_upstream_would_receive() {
    let upstream = Upstream::ok();
    let keyward =
        Keyward::start(&route(&upstream.url(), "request_headers: {set: {X-Client: '{client}'}}"));
    let grant = keyward.grant(&["--allow", "GET /**"]);
    let headers = [
        "Host: a.test",
        "Accept-Encoding: br, gzip",
        "Connection: x-hop",
        "X-Hop: 1",
        "X-Request-Id: 7",
    ];
    let flags: Vec<_> = headers.iter().flat_map(|header| ["-H", header]).collect();
    let explain = |method, url| {
        keyward.json(&[&["explain", method, url, "--grant", &grant.id][..], &flags].concat())
    };
    let explained = explain("GET", "/extapi/a%2fb?q=1");
    assert_eq!(explain("PUT", "/extapi")["code"], "out_of_scope");
    assert_eq!(explain("GET", "https://a.test/extapi/..")["code"], "unsafe_target");
    assert_eq!(explain("POST", "/token/x")["decision"], "local");
    upstream.saw(0);

    keyward.send("GET /extapi/a%2fb?q=1", &[&headers[..], &[&keyward.claim(&grant)]].concat());
    let mut sent: Vec<_> = upstream
        .last()
        .headers
        .into_iter()
        .map(|(name, value)| (name, value.replace(BASIC, "***")))
        .collect();
    let mut shown: Vec<(String, String)> =
        serde_json::from_value(explained["requests"][0]["headers"].clone()).unwrap();
    sent.sort();
    shown.sort();
    assert_eq!(shown, sent);
    assert_eq!(
        text(&explained["requests"][0]["url"]),
        format!("http://{}{}", upstream.address, upstream.last().target())
    );
}

#[test]
fn check_tries_every_upstream() {
    let (authority, dns) = (Authority::new(), Dns::start(&[]));
    let (secure, refusing) = (
        SecureUpstream::start(&authority.issue("localhost"), &["h2"], None),
        Upstream::start(|_, wire| wire.reply(401, &[], "")),
    );
    let good = format!("resolvers: {}\n{}", dns.address, route(&secure.url(), "ca: ca.pem"));
    let keyward = Keyward::prepare(&good);
    authority.equip(&keyward);
    assert_has(&keyward.ok(&["check", "--upstreams"]), "127.0.0.1  ok   200     not refused  ok");

    let urls = [
        refusing.url(),
        secure.url(),
        "http://absent.test".into(),
        format!("http://{}", free_address()),
    ];
    keyward.configure(&format!(
        "{good}  bad: {{path: /bad, upstream: {urls:?}, credential: {{bearer: wrong-token}}}}"
    ));
    let output = keyward.run(&["check", "--upstreams", "--json"]);
    assert_eq!(
        (output.code, output.stderr.lines().last()),
        (1, Some("error: 4 of 5 upstreams failed"))
    );
    let trials = &output.stdout.parse::<Value>().unwrap()["upstreams"];
    assert_eq!(
        [&trials[1]["credential"], &trials[2]["tls"], &trials[3]["dns"]],
        ["refused", "failed", "failed"]
    );
    assert_has(text(&trials[4]["error"]), "cannot connect");
}

#[test]
fn a_leaked_secret_can_be_revoked_even_while_a_route_has_a_typo() {
    let upstream = Upstream::ok();
    let keyward = Keyward::start(&route(&upstream.url(), ""));
    let grant = keyward.grant(&[]);
    let (first, second) = (keyward.claim(&grant), keyward.claim(&grant));
    keyward.configure(&route(&upstream.url(), "cookie: pass"));
    keyward.fails(78, &["grant", "create", "acme"]);
    for (kind, leaked, auth) in [
        ("token", first[12..].to_owned(), &first),
        ("grant", format!("https://x/token/{}\n", grant.secret), &second),
    ] {
        assert_eq!(keyward.status(auth), 200);
        keyward.write("leaked", leaked);
        let input = std::fs::File::open(keyward.path("leaked")).unwrap();
        assert!(
            keyward.command(&[kind, "revoke", "-"]).stdin(input).output().unwrap().status.success()
        );
        eventually("the revocation", || keyward.status(auth) == 401);
    }
}

#[test]
fn likely_slips_are_pointed_out() {
    let keyward = Keyward::prepare(&route("http://localhost", ""));
    let created = keyward.run(&["grant", "create", "acme", "--allow", "GET /extapi/orders"]);
    assert_has(&created.stderr, "the path below the route");
    let config = keyward.path("keyward.yaml");
    assert_has(&keyward.fails(2, &["store", "export", config.to_str().unwrap()]), "not an archive");
    for _ in 0..2 {
        keyward.ok(&["store", "export", keyward.path("backup").to_str().unwrap()]);
    }
    keyward.configure(&route("http://localhost", "").replace("extapi:", "renamed:"));
    assert_has(&keyward.run(&["check"]).stderr, "live grants name the route extapi");
    for (password, doubt) in
        [("${PW}", "reference"), ("env:PW", "reference"), ("password \n", "space")]
    {
        keyward.write("password", password);
        assert_has(&keyward.run(&["check"]).stderr, doubt);
    }
    for (line, remedy) in [
        ("store: 127.0.0.1:6379", "redis://"),
        ("access_log: stderr", "stdout"),
        ("limits:\n\tstall: 1s", ":2: this line has a tab"),
    ] {
        keyward.configure(&format!("{line}\n{}", route("http://localhost", "")));
        assert_has(&keyward.fails(78, &["check"]), remedy);
    }
}

#[test]
fn explain_shows_the_way_and_takes_any_target_that_is_forwarded() {
    let keyward = Keyward::prepare(&route("https://api.test", "egress_proxy: {env: UNSET}"));
    let explained = keyward.ok(&["explain", "GET", "/extapi?n<5"]);
    assert_has(&explained, "https://api.test/?n%3C5 (through the egress proxy)");
}

#[test]
fn every_recipe_is_a_valid_config_and_the_grant_that_it_suggests_can_be_made() {
    let mut keyward = Keyward::prepare("");
    assert_has(&keyward.fails(1, &["init", "rest"]), "exists already");
    assert_has(&keyward.fails(2, &["init", "opnai"]), "openai");
    let recipes = keyward.json(&["init"]);
    assert_eq!(recipes.as_array().unwrap().len(), 14);
    for recipe in recipes.as_array().unwrap() {
        std::fs::remove_file(keyward.path("keyward.yaml")).unwrap();
        let _ = std::fs::remove_file(keyward.path("keyward.db"));
        let next = keyward.json(&["init", text(&recipe["name"])])["next"].take();
        let variables = text(&next[0]).split(' ').filter_map(|word| word.strip_suffix("=…"));
        keyward.env = variables.map(|name| (&*name.to_owned().leak(), PASSWORD.into())).collect();
        let checked = keyward.run(&["check"]);
        assert_eq!(
            (checked.code, checked.stderr.contains("warning")),
            (0, false),
            "{}",
            checked.stderr
        );
        let line = text(&next[1]).replacen("keyward", BINARY, 1);
        let made = Command::new("sh").args(["-c", &line]).output().unwrap();
        assert!(made.status.success() && made.stderr.starts_with(b"Created"), "{made:?}");
        assert!(
            include_str!("../../docs/recipes.md").contains(line.split_once("CLIENT ").unwrap().1)
        );
    }
}

#[test]
fn health_fails_for_a_service_that_is_absent_or_stuck() {
    for admin in ["", "admin: off\n"] {
        let keyward = Keyward::prepare(&format!("{admin}{}", route("http://127.0.0.1:1", "")));
        assert_has(&keyward.fails(1, &["health"]), "not serving");
        let keyward = keyward.started();
        keyward.ok(&["health"]);
        signal(keyward.workers()[0], nix::sys::signal::Signal::SIGSTOP);
        keyward.fails(1, &["health"]);
    }
}
