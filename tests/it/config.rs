//! Reading the config file and the secrets that it names.

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::harness::*;

#[test]
fn a_password_arrives_exactly_as_typed() {
    let upstream = Upstream::ok();
    let typed = [
        "a:b:c",
        "pa$1w$HOME",
        "0123",
        "1e3",
        "0x1F",
        "null",
        "~",
        "no",
        "a#b",
        "pässwörd",
        "a  b",
        "\\n",
        "${X}",
    ];
    let referred = [
        ("' a # b '", " a # b "),
        ("''", ""),
        ("{file: lf}", "pw"),
        ("{file: crlf}", "pw"),
        ("{file: notepad}", "pwé"),
        ("{env: PW}", " $x "),
    ];
    let cases: Vec<_> = typed.map(|text| (text, text)).into_iter().chain(referred).collect();
    let route = |(n, (written, _)): (usize, &(&str, &str))| {
        let head = format!(
            "  r{n}:\n    path: /r{n}\n    access: public\n    upstream: {}\n",
            upstream.url()
        );
        format!(
            "{head}    credential:\n      basic:\n        username: u\n        password: {written}\n"
        )
    };
    let mut keyward = Keyward::prepare(&format!(
        "routes:\n{}",
        cases.iter().enumerate().map(route).collect::<String>()
    ));
    keyward.write("lf", "pw\n");
    keyward.write("crlf", "pw\r\n");
    keyward.write(
        "notepad",
        "\u{feff}pwé\r\n".encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>(),
    );
    keyward.env = vec![("PW", " $x ".into())];
    let keyward = keyward.started();
    for (n, (_, password)) in cases.iter().enumerate() {
        keyward.send(&format!("GET /r{n}"), &[]);
        let wanted = format!("Basic {}", BASE64_STANDARD.encode(format!("u:{password}")));
        assert_eq!(upstream.last().header("authorization"), Some(&*wanted), "{password}");
    }
}

#[test]
fn a_password_that_yaml_would_misread_is_refused_and_never_quoted() {
    let keyward = Keyward::prepare("");
    keyward.guard("hunter2");
    let values = [
        "!hunter2",
        "&hunter2",
        "&a hunter2",
        "*hunter2",
        "{hunter2}",
        "[hunter2]",
        "@hunter2",
        "a #hunter2",
        "hunter2: x",
        "'hunter2",
        "{hunter2: x}",
        "",
    ];
    let lines = values
        .map(|value| format!("password: {value}"))
        .into_iter()
        .chain(["password:hunter2".into(), "passwd: hunter2".into()]);
    for line in lines {
        let head = "routes:\n  a:\n    path: /a\n    upstream: http://localhost\n    credential:\n      basic:\n        username: u";
        keyward.write("keyward.yaml", format!("{head}\n        {line}\n"));
        assert_has(&keyward.fails(78, &["check"]), "keyward.yaml:");
    }
}

#[test]
fn all_errors_come_together_with_line_key_and_remedy() {
    let keyward = Keyward::prepare("");
    let yaml = "\
listen: 8080
thread: 2
routes:
  a:
    path: extapi
    upstream: https://user:hunter2@example.com
    timeouts: {read: 30}
    credential:
      basic:
        username: u:x
        password: {env: KEYWARD_TEST_UNSET}
  b: {path: /b, upstream: 'https://example.com/{id}', cookies: keep}
  b: {}
  c: {path: /c, upstream: 'https://example.com', cors: true}
";
    keyward.write("keyward.yaml", yaml);
    keyward.guard("hunter2");
    let wanted = [
        "1: listen: write an IP address and a port",
        "2: thread: unknown key; did you mean threads?",
        "5: routes.a.path: start the path with a slash",
        "6: routes.a.upstream: move the user name and password out",
        "7: routes.a.timeouts.read: write a length of time with its unit",
        "10: routes.a.credential.basic.username: a user name cannot hold a colon",
        "11: routes.a.credential.basic.password.env: the environment variable KEYWARD_TEST_UNSET is not set",
        "12: routes.b.cookies: write drop, pass or seal",
        "12: routes.b.upstream: use only the {names}",
        "13: routes.b: this key is repeated",
        "14: routes.c.cors: write indented `key: value` lines here",
    ];
    for command in ["check", "run"] {
        let errors = keyward.fails(78, &[command]);
        assert_eq!(errors.lines().count(), wanted.len(), "{errors}");
        wanted.iter().for_each(|error| assert_has(&errors, &format!("keyward.yaml:{error}")));
    }
}

#[test]
fn contradictions_are_errors() {
    let keyward = Keyward::prepare("");
    let up = "upstream: 'http://localhost'";
    for (routes, why) in [
        (format!("a: {{path: '/x/{{a}}', {up}}}, b: {{path: '/x/{{b}}/', {up}}}"), "equally well"),
        (
            format!("a: {{path: /x, {up}}}, b: {{path: /X, match: {{ignore_case: true}}, {up}}}"),
            "equally well",
        ),
        (
            format!(
                "a: {{path: /x, match: {{methods: [GET, PUT]}}, {up}}}, b: {{path: /x, match: {{methods: PUT}}, {up}}}"
            ),
            "equally well",
        ),
        (
            format!(
                "a: {{path: /x, match: {{headers: {{a: 1}}}}, {up}}}, b: {{path: /x, match: {{headers: {{b: 1}}}}, {up}}}"
            ),
            "equally well",
        ),
        (format!("a: {{path: /token/x, {up}}}"), "token_path"),
        ("a: {path: '/{h}', upstream: 'http://{h}.test'}".into(), "host in full"),
        ("a: {path: /x, fetch: {via: absent}}".into(), "name a route"),
        (
            format!("a: {{path: /x, {up}, request_headers: {{set: {{Host: x}}}}}}"),
            "sets this one itself",
        ),
        (
            format!("a: {{path: /x, {up}, cors: {{origins: '*', credentials: true}}}}"),
            "list the origins",
        ),
        (format!("a: {{path: /x, {up}, ca: password}}"), "PEM"),
        (String::new(), "add a route"),
    ] {
        keyward.configure(&format!("routes: {{{routes}}}"));
        assert_has(&keyward.fails(78, &["check"]), why);
    }
}

#[test]
fn check_warns_of_an_exposed_credential() {
    let warnings =
        |url, more| Keyward::prepare(&route(url, more)).json(&["check"])["warnings"].to_string();
    assert_has(&warnings("http://api.test", ""), "unencrypted");
    assert_has(&warnings("https://api.test", "access: public"), "anyone who can reach");
    assert_eq!([warnings("https://api.test", ""), warnings("http://127.0.0.1", "")], ["[]", "[]"]);
}

#[test]
fn the_file_may_be_saved_any_way() {
    let keyward = Keyward::prepare("");
    let yaml = "\u{feff}---\r\n# é\r\nroutes:  \r\n  a: &a\r\n    path: /a\r\n    upstream: http://localhost\r\n  b: {<<: *a, path: /b}\r\n...";
    for bytes in [yaml.into(), yaml.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>()] {
        keyward.write("keyward.yaml", bytes);
        assert_has(&keyward.ok(&["check"]), "2 routes");
    }
    keyward.write("keyward.yaml", b"routes:\n  # caf\xe9\n");
    assert_has(&keyward.fails(78, &["check"]), ":2: this is not UTF-8");
}

#[test]
fn the_examples_in_conf_and_in_the_readme_are_valid() {
    let readme = include_str!("../../README.md")
        .split("```yaml\n")
        .nth(1)
        .unwrap()
        .split("```")
        .next()
        .unwrap();
    let full = include_str!("../../conf/full.yaml");
    // Every optional line of the full example is written as a comment that starts with `#~`.
    for yaml in [readme, include_str!("../../conf/minimal.yaml"), full, &full.replace("#~ ", "")] {
        let mut keyward = Keyward::prepare("");
        keyward.write("keyward.yaml", yaml);
        Authority::new().equip(&keyward);
        let names = yaml
            .split("{env: ")
            .skip(1)
            .map(|rest| &*rest.split('}').next().unwrap().to_owned().leak());
        keyward.env = names.map(|name| (name, "a-long-enough-secret".into())).collect();
        assert_eq!(keyward.json(&["check"])["ok"], true);
        assert!(!keyward.path("keyward.db").exists());
    }
}

#[test]
fn check_warns_of_a_public_route_around_a_private_one_and_of_a_loop() {
    let warnings = |yaml: &str| Keyward::prepare(yaml).json(&["check"])["warnings"].to_string();
    let pair = |path, upstream| {
        warnings(&format!(
            "routes:
  open: {{path: /api, access: public, upstream: 'https://a.test/v1'}}
  closed: {{path: '{path}', upstream: '{upstream}'}}"
        ))
    };
    for (path, upstream) in
        [("/api/admin/{id}", "https://a.test/x"), ("/x", "https://a.test/v1/admin")]
    {
        assert_has(
            &pair(path, upstream),
            "routes.open: this public route's path contains routes.closed",
        );
    }
    assert_eq!(
        [pair("/api/admin", "https://b.test/v1"), pair("/apis", "https://a.test")],
        ["[]", "[]"]
    );

    for (top, upstream) in [
        ("", "http://$LISTEN/extapi"),
        ("", "http://$ADMIN"),
        ("listen: 0.0.0.0:8080", "http://localhost:8080"),
        ("public_url: https://proxy.test", "https://proxy.test:443/v1"),
    ] {
        assert_has(&warnings(&format!("{top}\n{}", route(upstream, ""))), "Keyward itself");
    }
    assert_eq!(
        warnings(&format!("listen: 127.0.0.1:8080\n{}", route("http://127.0.0.2:8080", ""))),
        "[]"
    );
}

#[test]
fn a_proxy_in_the_environment_alone_is_warned_of() {
    for (key, warns) in [("", true), ("egress_proxy: off", false), ("egress_proxy: 'p:1'", false)] {
        let mut keyward = Keyward::prepare(&route("https://api.test", key));
        keyward.env =
            vec![("HTTPS_PROXY", format!("http://u:{}@p:1", keyward.guard("proxy-password")))];
        let warnings = keyward.json(&["check"])["warnings"].to_string();
        assert_eq!(warnings.contains("egress_proxy: {env: HTTPS_PROXY}"), warns, "{key}");
    }
}

#[test]
fn a_variable_stands_for_any_single_value_and_is_named_in_errors() {
    let upstream = Upstream::ok();
    let mut keyward = Keyward::prepare(
        "listen: {env: LISTEN}\naccess_log: {env: LOG}\nlimits: {stall: {env: STALL}}
routes: {a: {path: {env: PREFIX}, upstream: [{env: URL}], meter: {env: METER}, match: {headers: {env: test}}}}",
    );
    let values = [
        ("LISTEN", keyward.address.to_string()),
        ("LOG", "off".into()),
        ("PREFIX", "/a".into()),
        ("URL", upstream.url()),
        ("METER", "openai".into()),
    ];
    keyward.env = values.into();
    assert_has(
        &keyward.fails(78, &["check"]),
        "limits.stall: the environment variable STALL is not set",
    );
    keyward.env.push(("STALL", "hunter2".into()));
    let error = keyward.fails(78, &["check"]);
    assert!(
        error.contains("(in the environment variable STALL)") && !error.contains("hunter2"),
        "{error}"
    );
    keyward.env.push(("STALL", "5s".into()));
    let mut keyward = keyward.started();
    let grant = keyward.grant(&[]);
    assert_eq!(keyward.send("GET /a/x", &[&keyward.claim(&grant), "env: test"]).status(), 200);
    assert!(!keyward.path("off").exists());
    keyward.env.clear();
    keyward.ok(&["grant", "revoke", &grant.id]);
}

#[test]
fn acme_needs_consent_and_a_plain_name_and_gives_the_public_url() {
    let with = |acme: &str| {
        let acme = format!("{{directory: 'https://127.0.0.1:1', {acme}}}");
        Keyward::prepare(&format!(
            "listen: {{address: $LISTEN, tls: {{acme: {acme}}}}}\n{}",
            route("https://a.test", "")
        ))
    };
    for (acme, why) in [
        ("hosts: a.test", "add accept_terms: true"),
        ("hosts: a.test, accept_terms: false", "add accept_terms: true"),
        ("accept_terms: true", "hosts is missing"),
        (
            "hosts: ['*.a.test', 192.0.2.1, ../x], accept_terms: true",
            "hosts[2]: write a host's name",
        ),
    ] {
        assert_has(&with(acme).fails(78, &["check"]), why);
    }
    let url = with("hosts: Proxy.test, accept_terms: true").ok(&["grant", "create", "a"]);
    assert!(url.starts_with("https://proxy.test/token/kwg_"), "{url}");
}

#[test]
fn a_keyword_is_read_in_any_letter_case() {
    let upstream = Upstream::puppet();
    let keys = "meter: OpenAI, access: Public, cookies: PASS, http: Auto, rewrite_links: [JSON], \
                cors: Off, egress_proxy: No";
    let top = "access_log: StdOut\nrequest_id: OFF\ntracing: False\nadmin: Off\n";
    let keyward = Keyward::start(&format!("{top}{}", route(&upstream.url(), keys)));
    let response = keyward.send("GET /extapi", &["x-reply: Set-Cookie: a=1"]);
    assert_eq!((response.header("set-cookie"), response.header("off")), (Some("a=1"), None));
    keyward.logged("status", 200);
}
