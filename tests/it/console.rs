//! Tests of the console's sessions and access checks. `interop/test_console.py` tests its pages in
//! a browser.

use crate::harness::*;
use crate::page::element;

on_both_stores!(
    a_session_holds_on_every_node_until_logout_or_another_admin_token,
    lists_go_from_the_newest_and_an_edit_changes_only_what_was_edited,
);

struct Browser {
    cookie: String,
    csrf: String,
}

fn log_in(node: &Keyward, token: &str) -> Message {
    send(node.admin, "POST /login", &[], format!("token={token}&next=//evil.example").as_bytes())
}

/// Returns the page's hidden form fields, joined as a browser would submit them.
fn hidden(page: &str) -> String {
    let inputs = page.split("type=\"hidden\" name=\"").skip(1);
    let pair = |input: &str| {
        let parts: Vec<_> = input.split('"').collect();
        format!("{}={}", parts[0], parts[2])
    };
    inputs.map(pair).collect::<Vec<_>>().join("&")
}

impl Browser {
    fn on(node: &Keyward) -> Self {
        let entered = log_in(node, ADMIN_TOKEN);
        assert_eq!((entered.status(), entered.header("location")), (303, Some("/")));
        let (cookie, flags) = entered.header("set-cookie").unwrap().split_once(';').unwrap();
        assert_has(flags, "Max-Age=43200; HttpOnly; SameSite=Strict");
        node.guard(cookie.split_once('=').unwrap().1);
        let mut browser = Self { cookie: format!("Cookie: a=b; {cookie}"), csrf: String::new() };
        browser.csrf = hidden(&browser.get(node, "/").text());
        browser
    }

    fn get(&self, node: &Keyward, path: &str) -> Message {
        send(node.admin, &format!("GET {path}"), &[&self.cookie], b"")
    }

    fn post(&self, node: &Keyward, path: &str, form: &str) -> Message {
        let body = format!("{}&{form}", self.csrf);
        send(node.admin, &format!("POST {path}"), &[&self.cookie], body.as_bytes())
    }
}

fn a_session_holds_on_every_node_until_logout_or_another_admin_token(fleet: Fleet) {
    let [first, second] = [(); 2].map(|()| Browser::on(&fleet.a));
    fleet.a.reload();
    let opens =
        |browser: &Browser| [&fleet.a, &fleet.b].map(|node| browser.get(node, "/grants").status());
    assert_eq!(opens(&first), [200; 2]);
    assert!(!fleet.a.ok(&["store", "export"]).contains("console:"));

    assert_eq!(fleet.a.send("GET /extapi/x", &[&fleet.a.auth(&[]), &first.cookie]).status(), 200);
    assert_eq!(fleet.upstream.last().header("cookie"), Some("a=b"));

    assert_eq!(first.post(&fleet.b, "/logout", "").status(), 303);
    assert_eq!([opens(&first), opens(&second)], [[303; 2], [200; 2]]);
    fleet.reconfigure("admin: {listen: $ADMIN, token: another-token-of-the-tests}", "");
    assert_eq!(opens(&second), [303; 2]);

    let tries: Vec<_> =
        (0..12).map(|turn| log_in(fleet.node(turn), ADMIN_TOKEN).status()).collect();
    assert_eq!([count(&tries, 403), count(&tries, 429)], [10, 2]);
    assert_eq!(log_in(&fleet.a, "another-token-of-the-tests").status(), 429);
}

fn lists_go_from_the_newest_and_an_edit_changes_only_what_was_edited(fleet: Fleet) {
    let node = &fleet.a;
    let browser = Browser::on(node);
    for number in 0..52 {
        node.api("POST /v1/grants", Some(json!({"client": format!("=c{number}"), "rate": "5/s"})));
    }
    for (path, newest, count) in
        [("/grants", "=c51", 50), ("/audit", "=c51", 52), ("/grants?search=C4", "=c49", 11)]
    {
        let page = browser.get(node, path).text();
        assert_eq!(page.matches("<bdi>=c").count(), count);
        assert_eq!(page.find("<bdi>"), page.find(&format!("<bdi>{newest}<")));
    }
    let first = browser.get(node, "/grants").text();
    let older = first.split("href=\"").find(|link| link.contains("before=")).unwrap();
    assert_eq!(
        browser.get(node, older.split('"').next().unwrap()).text().matches("<bdi>").count(),
        2
    );
    assert_has(&browser.get(node, "/audit.csv?grant==c7").text(), "\"'=c7\"");

    let form = hidden(&browser.get(node, "/grants/=c7/edit").text());
    node.ok(&["grant", "update", "=c7", "--spend", "3/day"]);
    let edit = |quota: &str| {
        let fields = "client==c7&route=extapi&token_ttl=1h&max_tokens=100&rate=&spend=";
        browser.post(node, "/grants/=c7/edit", &format!("{form}&{fields}&quota={quota}"))
    };
    assert_has(&edit("lots").text(), "role=\"alert\">Write a count and a period");
    assert_eq!(edit("7/day").status(), 303);
    let entry = node.json(&["audit", "--grant", "=c7"])[2].take();
    assert_eq!(
        [&entry["changes"], &entry["from"]],
        ["rate: 5/s → off; quota: off → 7/day", "console 127.0.0.1"]
    );
}

#[test]
fn nothing_is_shown_or_done_without_a_session_or_from_another_origin() {
    let keyward = Keyward::start(&route("http://127.0.0.1:1", ""));
    let id = keyward.grant(&[]).id;
    let browser = Browser::on(&keyward);
    let before = keyward.ok(&["store", "export"]);
    let pages = include_str!("../../src/admin/console/mod.rs").split(".route(\"").skip(1);
    let pages: Vec<_> = pages.filter(|page| !page.starts_with("/login")).collect();
    assert!(pages.len() > 12);
    for page in pages {
        let path = page.split('"').next().unwrap().replace("{id}", &id);
        let form = |csrf: &str| format!("{csrf}&client=x&overlap=0s");
        let status = |method: &str, headers: &[&str], form: &str| {
            let answer = send(keyward.admin, &format!("{method} {path}"), headers, form.as_bytes());
            assert!(!answer.text().contains("acme"), "{path}");
            answer.status()
        };
        if page.contains("get(") {
            assert_eq!(status("GET", &[], ""), if path == "/" { 200 } else { 303 }, "{path}");
        }
        if page.contains("post(") {
            assert_eq!(status("POST", &[], &form(&browser.csrf)), 303);
            assert_eq!(status("POST", &[&browser.cookie], &form("csrf=")), 403);
            for origin in
                ["Origin: http://127.0.0.1:1", "Origin: null", "Sec-Fetch-Site: same-site"]
            {
                assert_eq!(status("POST", &[&browser.cookie, origin], &form(&browser.csrf)), 403);
            }
        }
    }
    assert_eq!(keyward.ok(&["store", "export"]), before);
    send(keyward.admin, "GET /v1/grants", &[&browser.cookie], b"")
        .is_refusal(401, "invalid_admin_token");

    keyward.configure(&format!("admin: {{listen: $ADMIN}}\n{}", route("http://127.0.0.1:1", "")));
    keyward.reload();
    browser.get(&keyward, "/").is_refusal(404, "no_route");
}

#[test]
fn what_needs_attention_is_shown_and_no_secret_is() {
    let upstream = Upstream::start(|_, wire| wire.reply(401, &[], BASIC));
    let secret_header = "request_headers: {set: {X-Key: {file: password}}}";
    let config = route(&upstream.url(), secret_header)
        + "  gone: {path: /gone, upstream: 'http://127.0.0.1:1'}\n";
    let keyward = Keyward::start(&config);
    let browser = Browser::on(&keyward);
    assert_has(&browser.get(&keyward, "/").text(), "Nothing needs attention");
    let created = browser.post(
        &keyward,
        "/grants/new",
        "client=a&route=extapi&route=gone&quota=2/day&kind=key",
    );
    assert_eq!(created.header("cache-control"), Some("no-store"));
    let auth = format!("auth-token: {}", keyward.guard(&element(&created.text(), "secret")));
    assert_eq!([keyward.status(&auth), keyward.send("GET /gone", &[&auth]).status()], [401, 502]);
    keyward.configure("routes: 7");
    keyward.fails(78, &["reload"]);
    let page = browser.get(&keyward, "/").text();
    for item in [
        "refused its credential",
        "echo guard masked",
        " is down",
        "all of its quota",
        "reload failed",
    ] {
        assert_has(&page, item);
    }
    let explained = browser.post(&keyward, "/routes", "url=/extapi/x&grant=a").text();
    assert_has(&explained, "X-Key: ***\nAuthorization: Basic ***");
    assert!(!explained.contains(&PASSWORD[..8]) && !explained.contains(&BASIC[..8]));
}

#[test]
fn a_trusted_proxy_says_which_origin_the_browser_used() {
    let config = route("http://127.0.0.1:1", "");
    let keyward = Keyward::start(&format!("trusted_proxies: 127.0.0.2\n{config}"));
    let status = |last_byte, forwarded: &str| {
        let headers = ["Origin: http://ops.test:8000", forwarded];
        let login = request("POST /login", &headers, format!("token={ADMIN_TOKEN}").as_bytes());
        Wire::connect_from(last_byte, keyward.admin).send(login).message().status()
    };
    for forwarded in [
        "X-Forwarded-Host: ops.test:8000",
        "X-Forwarded-Host: OPS.test:8000, inner.test",
        "X-Forwarded-Host: ops.test\r\nX-Forwarded-Port: 8000",
    ] {
        assert_eq!([status(2, forwarded), status(3, forwarded)], [303, 403], "{forwarded}");
    }
    assert_eq!(status(2, "X-Forwarded-Host: ops.test:8001"), 403);
}
