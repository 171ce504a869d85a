//! Tests of the web page that a grant URL shows. `interop/test_console.py` also tests the page in a
//! browser.

use crate::harness::*;

const HTML: &str = "Accept: text/html,application/xhtml+xml,*/*;q=0.8";

fn press(keyward: &Keyward, place: &str, more: &str) -> Message {
    let body = format!("view=page{more}");
    send(keyward.address, &format!("POST /token/{place}"), &[HTML], body.as_bytes())
}

/// The text of the element with this id.
pub fn element(page: &str, id: &str) -> String {
    let rest = page.split(&format!("id=\"{id}\">")).nth(1).unwrap_or_else(|| panic!("{page}"));
    let text = rest.split('<').next().unwrap();
    text.replace("&quot;", "\"").replace("&gt;", ">").replace("&lt;", "<").replace("&amp;", "&")
}

#[test]
fn opening_it_spends_nothing_tells_nothing_and_is_only_for_browsers() {
    let keyward = Keyward::start(&route("http://127.0.0.1:1", ""));
    let grant = keyward.grant(&["--uses", "1"]);
    let open =
        |secret: &str, headers: &[&str]| keyward.send(&format!("GET /token/{secret}"), headers);
    let page = open(&grant.secret, &[HTML]);
    assert_has(&page.text(), "Get my token");
    assert_eq!(page.text(), open("kwg_wrong", &[HTML]).text());
    assert_has(page.header("content-security-policy").unwrap(), "default-src 'none'");
    assert_eq!(page.header("referrer-policy"), Some("no-referrer"));
    for other in
        [&[][..], &["Accept: */*"], &["Accept: text/html, image/gif", "User-Agent: Java/17"]]
    {
        assert_eq!(
            open(&grant.secret, other).header("content-type"),
            Some("text/plain; charset=utf-8")
        );
    }
    let claimed = keyward.send(&format!("POST /token/{}", grant.secret), &[HTML]);
    assert_eq!(claimed.json()["token_type"], "Bearer");
}

#[test]
fn its_curl_line_is_in_scope_whatever_the_rules_hold() {
    let upstream = Upstream::ok();
    let keyward = Keyward::start(&route(&upstream.url(), ""));
    for (flags, target) in [
        (&[][..], "/v1/"),
        (
            &["--allow", "DELETE /a", "--allow", "put,get /it's/$(id)/é/*.json"],
            "/v1/it's/$(id)/%C3%A9/1.json",
        ),
        (
            &["--allow", "POST /chat/**", "--require", "model=o'k-*", "--require", "a.n=1"],
            "/v1/chat",
        ),
    ] {
        let page = press(&keyward, &keyward.grant(flags).secret, "");
        assert_eq!(page.header("cache-control"), Some("no-store"));
        keyward.guard(&element(&page.text(), "token"));
        let line = element(&page.text(), "curl") + " --fail";
        let run =
            std::process::Command::new("sh").env("no_proxy", "*").args(["-c", &line]).output();
        assert!(run.unwrap().status.success(), "{line}");
        assert_eq!(upstream.last().target(), target);
    }
}

#[test]
fn a_url_that_gives_no_token_says_why_and_a_token_shows_its_usage() {
    let upstream = Upstream::ok();
    let keyward = Keyward::start(&route(&upstream.url(), ""));
    let [spent, paused, revoked] =
        [(); 3].map(|()| keyward.grant(&["--uses", "1", "--quota", "9/day"]));
    let expired = keyward.grant(&["--expires", "1s"]);
    let token = keyward.guard(&element(&press(&keyward, &spent.secret, "").text(), "token"));
    keyward.ok(&["grant", "pause", &paused.id]);
    keyward.ok(&["grant", "revoke", &revoked.id]);
    eventually("the expiry", || {
        keyward.json(&["grant", "show", &expired.id])["status"] == "expired"
    });
    for (grant, status, why) in [
        (&spent, 410, "is used up"),
        (&paused, 403, "is paused"),
        (&revoked, 410, "has been revoked"),
        (&expired, 410, "has expired"),
    ] {
        let page = press(&keyward, &grant.secret, "");
        assert_eq!(page.status(), status);
        assert_has(&page.text(), why);
    }
    assert_eq!(keyward.status(&format!("auth-token: {token}")), 200);
    let usage = || press(&keyward, "usage", &format!("&token={token}")).text();
    eventually("the call", || element(&usage(), "calls") == "1");
    assert_has(&usage(), "8 left of 9/day");
    assert!(!usage().contains(&token));
    assert_has(&press(&keyward, "usage", "&token=wrong").text(), "does not work");
}
