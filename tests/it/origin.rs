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
