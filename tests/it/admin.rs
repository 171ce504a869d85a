//! Tests of the admin listener. `interop/test_admin_api.py` validates its responses against the
//! OpenAPI document.

use std::io::Write;
use std::process::{Command, Stdio};

use crate::harness::*;

#[test]
fn metrics_count_by_bounded_labels_and_cover_the_alert_rules_and_the_dashboard() {
    let upstream = Upstream::start(|request, wire| match request.target() {
        "/v1/refuse" => wire.reply(401, &[], BASIC),
        _ => answer_ok(request, wire),
    });
    let acme = "{acme: {hosts: a.test, accept_terms: true, directory: 'https://127.0.0.1:1'}}";
    let secure = format!(
        "{{address: '{}', tls: [{acme}, {{cert: cert.pem, key: key.pem}}]}}",
        free_address()
    );
    let keyward =
        Keyward::prepare(&format!("listen: [$LISTEN, {secure}]\n{}", route(&upstream.url(), "")));
    Authority::new().equip(&keyward);
    let keyward = keyward.started();
    let auth = keyward.auth(&[]);
    for line in ["GET /extapi/a", "BREW /extapi/b", "GET /extapi/refuse", "GET /one", "GET /two"] {
        keyward.send(line, &[&auth]);
    }
    for (series, value) in [
        ("requests_total{route=\"\",status=\"404\"}", 2.0),
        ("requests_total{route=\"extapi\",status=\"200\"}", 2.0),
        ("request_duration_seconds_count{route=\"extapi\"}", 3.0),
        ("refusals_total{code=\"no_route\"}", 2.0),
        ("upstream_errors_total{kind=\"credential_refused\",route=\"extapi\"}", 1.0),
        ("tokens_issued_total", 1.0),
        ("tokens_live", 1.0),
        ("store_up", 1.0),
        ("acme_failing{certificate=\"a.test\"}", 1.0),
    ] {
        eventually(series, || keyward.metric(series) == value);
    }
    assert_has(&keyward.read("error.log"), "refused the route's credential");
    assert_eq!(keyward.logged("status", 401)["code"], "credential_refused");

    let page = send(keyward.admin, "GET /metrics", &[], b"").text();
    let dashboard = include_str!("../../deploy/dashboard.json");
    let words = [include_str!("../../deploy/alerts.yml"), dashboard]
        .into_iter()
        .flat_map(|text| text.split(|char: char| !char.is_ascii_alphanumeric() && char != '_'));
    let series: Vec<_> = page.lines().filter_map(|line| line.split([' ', '{']).next()).collect();
    for name in words.filter(|word| word.starts_with("keyward_")) {
        assert!(series.contains(&name), "{name}");
    }
    let dashboard: Value = dashboard.replace("$__rate_interval", "5m").parse().unwrap();
    let queries = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .flat_map(|panel| panel["targets"].as_array().unwrap());
    let rules: Vec<_> = queries
        .zip(0..)
        .map(|(query, n)| json!({"record": format!("panel_{n}"), "expr": query["expr"]}))
        .collect();
    keyward.write("rules", json!({"groups": [{"name": "dashboard", "rules": rules}]}).to_string());
    let checked = Command::new("promtool")
        .args(["check", "rules"])
        .arg(keyward.path("rules"))
        .output()
        .unwrap();
    assert_has(&String::from_utf8_lossy(&checked.stdout), &format!("{} rules found", rules.len()));
    let mut promtool = Command::new("promtool")
        .args(["check", "metrics"])
        .stdin(Stdio::piped())
        .spawn()
        .expect("`make test` installs promtool");
    promtool.stdin.take().unwrap().write_all(page.as_bytes()).unwrap();
    assert!(promtool.wait().unwrap().success());
}

#[test]
fn the_api_needs_the_admin_token_and_is_off_without_one() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::before(&upstream, "");
    for headers in [
        &[][..],
        &["Authorization: Bearer wrong"],
        &["Authorization: Bearer "],
        &[&auth.replace("auth-token:", "Authorization: Bearer")],
    ] {
        send(keyward.admin, "GET /v1/grants", headers, b"").is_refusal(401, "invalid_admin_token");
    }
    send(keyward.admin, "GET /extapi/x", &[&auth], b"").is_refusal(404, "no_route");
    for path in ["/v1/grants", "/metrics", "/healthz"] {
        keyward
            .send(&format!("GET {path}"), &[&format!("Authorization: Bearer {ADMIN_TOKEN}")])
            .is_refusal(404, "no_route");
    }
    keyward.configure(&format!("admin: {{listen: $ADMIN}}\n{}", route(&upstream.url(), "")));
    keyward.reload();
    keyward.api("GET /v1/grants", None).is_refusal(404, "admin_api_off");
    assert_eq!(
        ["GET /healthz", "GET /readyz"].map(|line| send(keyward.admin, line, &[], b"").status()),
        [200, 200]
    );
    upstream.saw(0);
}

#[test]
fn an_application_can_manage_grants() {
    let upstream = Upstream::ok();
    let keyward = Keyward::start(&route(&upstream.url(), ""));
    let created = [0, 1, 2].map(|n| {
        keyward.api("POST /v1/grants", Some(json!({"client": format!("c{n}"), "uses": 1}))).json()
    });
    let grant = Grant {
        id: text(&created[0]["id"]).into(),
        secret: keyward.guard(text(&created[0]["secret"])),
    };
    let auth = keyward.claim(&grant);
    let first = keyward.api("GET /v1/grants?limit=2", None).json();
    let second =
        keyward.api(&format!("GET /v1/grants?limit=2&after={}", first["next"]), None).json();
    assert_eq!(
        [&first["items"][1]["client"], &second["items"][0]["client"], &second["next"]],
        [&json!("c1"), &json!("c2"), &Value::Null]
    );

    assert_eq!(
        keyward.api(&format!("DELETE /v1/grants/{}", grant.id), None).json()["status"],
        "revoked"
    );
    assert_eq!(keyward.status(&auth), 401);
    keyward
        .api(&format!("POST /v1/grants/{}/tokens", grant.id), None)
        .is_refusal(409, "grant_ended");
    for (body, why) in [
        (json!({"client": "a", "rate": "fast"}), "rate: "),
        (json!({"client": "a", "quotas": "1/s"}), "quotas"),
        (json!({"client": "a", "uses": "two"}), "uses: invalid type"),
        (json!({"client": "a", "routes": ["extapi", 2]}), "routes[1]: invalid type"),
        (json!({}), "client"),
    ] {
        assert_has(
            text(
                &keyward.api("POST /v1/grants", Some(body)).is_refusal(400, "invalid_input").json()
                    ["detail"],
            ),
            why,
        );
    }
    assert_eq!(keyward.json(&["audit"])[0]["from"], "admin 127.0.0.1");
}

#[test]
fn a_time_too_long_to_count_is_refused_and_stops_nothing() {
    let keyward = Keyward::start(&route("http://127.0.0.1:1", ""));
    let (id, long) = (keyward.grant(&[]).id, "18446744073709551615s 1000ms");
    for (field, value) in
        [("expires", long.into()), ("token_ttl", long.into()), ("rate", format!("1/{long}"))]
    {
        keyward
            .api("POST /v1/grants", Some(json!({"client": "a", field: value})))
            .is_refusal(400, "invalid_input");
    }
    keyward
        .api(&format!("POST /v1/grants/{id}/rotate"), Some(json!({"overlap": long})))
        .is_refusal(400, "invalid_input");
    assert_eq!(keyward.api(&format!("DELETE /v1/grants/{id}"), None).status(), 200);
}
