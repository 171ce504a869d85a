//! No upstream gains power over the proxy's origin, the token path or another route.

use crate::harness::*;

#[test]
fn headers_that_speak_for_the_origin_come_only_from_the_operator() {
    let upstream = Upstream::puppet();
    let own = "access: public, response_headers: {set: {Strict-Transport-Security: max-age=9}}";
    let keyward = Keyward::start(&route(&upstream.url(), own));
    let relayed = |name: &str| {
        let reply = keyward.send("GET /extapi/a", &[&format!("x-reply: {name}: /")]);
        reply.header(name).map(String::from)
    };
    for name in [
        "Service-Worker-Allowed",
        "Clear-Site-Data",
        "NEL",
        "Report-To",
        "Accept-CH",
        "X-Accel-Redirect",
    ] {
        assert_eq!(relayed(name), None, "{name}");
    }
    assert_eq!(relayed("Strict-Transport-Security").unwrap(), "max-age=9");
    assert_eq!(relayed("Content-Security-Policy").unwrap(), "/");
}

fn neighbours(upstream: &Upstream) -> Keyward {
    let own = format!("access: public, upstream: '{}'", upstream.url());
    Keyward::start(&format!(
        "routes:
  pub: {{path: /pub, {own}}}
  twin: {{path: /twin, {own}}}
  site: {{path: /, match: {{hosts: site.test}}, {own}}}
  inner: {{path: /pub/a/inner, match: {{hosts: proxy.test}}, upstream: 'http://127.0.0.1:1'}}
  other: {{path: /other, match: {{hosts: proxy.test}}, upstream: 'http://127.0.0.1:1'}}"
    ))
}

#[test]
fn a_service_worker_is_served_only_where_it_sees_its_own_upstream_alone() {
    let upstream = Upstream::puppet();
    let keyward = neighbours(&upstream);
    for (path, host, status) in [
        ("/twin", "proxy", 403),
        ("/twin?/sw.js", "proxy", 403),
        ("/pub/sw.js", "proxy", 403),
        ("/pub/a/sw.js", "proxy", 403),
        ("/pub/b/sw.js", "proxy", 200),
        ("/twin/sw.js", "proxy", 200),
        ("/sw.js", "site", 200),
    ] {
        let headers = ["Service-Worker: script", &format!("Host: {host}.test")];
        assert_eq!(keyward.send(&format!("GET {path}"), &headers).status(), status, "{path}");
    }
}

#[test]
fn a_cookie_cannot_be_planted_on_another_upstream() {
    let upstream = Upstream::puppet();
    let keyward = neighbours(&upstream);
    for (path, cookie, added) in [
        ("/pub/x", "a=1; Path=/other/", "; Path=/pub"),
        ("/pub", "a=1", "; Path=/pub"),
        ("/pub", "a=1; path=x", "; Path=/pub"),
        ("/pub/x", "a=1", ""),
        ("/pub/x", "a=1; Path=/twin", ""),
    ] {
        let reply =
            keyward.send(&format!("GET {path}"), &[&format!("x-reply: Set-Cookie: {cookie}")]);
        assert_eq!(reply.header("set-cookie").unwrap(), format!("{cookie}{added}"));
    }
}
