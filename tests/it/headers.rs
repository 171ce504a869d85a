//! Header rules, forwarded headers and the correlation id.

use crate::harness::*;

#[test]
fn rules_set_add_and_remove_with_variables() {
    let upstream =
        Upstream::start(|_, wire| wire.reply(200, &["Server: x", "Cache-Control: max-age=1"], ""));
    let request_rules = "set: {X-Client: '{client} on {route} from {remote_ip}'}, add: {Accept: text/csv, X-Lang: en}, remove: Cookie";
    let reply_rules =
        "set: {X-Id: '{request_id}'}, add: {Cache-Control: no-store}, remove: [Server]";
    let (keyward, auth) = Keyward::before(
        &upstream,
        &format!("request_headers: {{{request_rules}}}, response_headers: {{{reply_rules}}}"),
    );
    let reply = keyward.send(
        "GET /extapi",
        &[
            &auth,
            "X-Client: forged",
            "X_Client: forged",
            "Connection: X-Client",
            "Accept: */*",
            "Cookie: a=1",
        ],
    );
    let seen = upstream.last();
    let wanted = [Some("acme on extapi from 127.0.0.1"), None, Some("*/*"), Some("en"), None];
    assert_eq!(
        ["x-client", "x_client", "accept", "x-lang", "cookie"].map(|name| seen.header(name)),
        wanted
    );
    assert_eq!(
        ["x-id", "cache-control", "server"].map(|name| reply.header(name)),
        [seen.header("x-request-id"), Some("private, max-age=1"), None]
    );
}

#[test]
fn forwarded_headers_are_believed_only_from_a_trusted_proxy() {
    let upstream = Upstream::ok();
    let names = [
        "x-forwarded-for",
        "x-forwarded-proto",
        "x-forwarded-host",
        "x-forwarded-port",
        "x-forwarded-prefix",
        "forwarded",
        "x-real-ip",
    ];
    let claims = ["192.0.2.7", "https", "pub.test", "443", "/outer", "for=192.0.2.7", "192.0.2.7"];
    let sent: Vec<_> =
        names.iter().zip(claims).map(|(name, value)| format!("{name}: {value}")).collect();
    for (trusted, setting, wanted, logged) in [
        ("10.0.0.0/8", "", "127.0.0.1|http|proxy.test|PORT|/extapi||", "127.0.0.1"),
        (
            "127.0.0.1",
            "",
            "192.0.2.7, 127.0.0.1|https|pub.test|443|/outer/extapi|for=192.0.2.7|192.0.2.7",
            "192.0.2.7",
        ),
        ("127.0.0.1", "forwarded: false", "||||||", "192.0.2.7"),
    ] {
        let (keyward, auth) = Keyward::with_token(&format!(
            "trusted_proxies: {trusted}\n{}",
            route(&upstream.url(), setting)
        ));
        keyward.send(
            "GET /extapi/x",
            &sent.iter().chain([&auth]).map(String::as_str).collect::<Vec<_>>(),
        );
        let seen = upstream.last();
        assert_eq!(
            names.map(|name| seen.header(name).unwrap_or_default()).join("|"),
            wanted.replace("PORT", &keyward.address.port().to_string())
        );
        assert_eq!(keyward.logged("path", "/extapi/x")["remote_ip"], logged);
    }
}

#[test]
fn a_correlation_id_is_kept_if_sane_and_otherwise_made() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::with_token(&format!(
        "request_id: X-Correlation-ID\n{}",
        route(&upstream.url(), "")
    ));
    for (sent, kept) in
        [("abc-123", true), ("", false), ("a\"b <c>", false), (&*"a".repeat(129), false)]
    {
        let reply = keyward.send("GET /extapi", &[&auth, &format!("X-Correlation-ID: {sent}")]);
        let id = reply.header("x-correlation-id").unwrap();
        assert!(if kept { id == sent } else { id.len() == 32 }, "{id}");
        assert_eq!(upstream.last().header("x-correlation-id"), Some(id));
        keyward.logged("request_id", id);
    }
    assert_eq!(
        keyward.send("GET /none", &["X-Correlation-ID: 7"]).header("x-correlation-id"),
        Some("7")
    );
}

#[test]
fn the_upstream_sees_just_the_header_that_chose_the_route() {
    let upstream = Upstream::ok();
    let keys = "access: public, match: {headers: {X-Mode: sandbox, X-Flag: '*'}}";
    let keyward = Keyward::start(&format!(
        "{}  fetch: {{path: /fetch, fetch: {{via: extapi}}}}",
        route(&upstream.url(), keys)
    ));
    let modes = || {
        let mut seen = upstream.last().headers;
        seen.retain(|(name, _)| name.to_lowercase().ends_with("mode"));
        seen.into_iter().map(|(_, value)| value).collect::<Vec<_>>()
    };
    for other in ["Connection: X-Mode, X-Flag", "X-Mode: live", "X_Mode: live", "X.Mode: live"] {
        let reply = keyward.send("GET /extapi", &[other, "X-Mode: sandbox", "X-Flag: 1"]);
        assert_eq!((reply.status(), upstream.last().header("x-flag")), (200, Some("1")));
        assert_eq!(modes(), ["sandbox"], "{other}");
    }
    keyward.send(&format!("GET /fetch?url={}/x", upstream.url()), &["X-Mode: live"]);
    assert_eq!((upstream.last().target(), modes()), ("/v1/x", vec!["sandbox".into()]));
}

#[test]
fn no_twin_of_a_header_that_keyward_sets_gets_through() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::with_token(&format!(
        "routes: {{a: {{path: /, upstream: '{}', credential: {{header: {{name: X_Api-Key, value: the-long-key}}}}}}}}",
        upstream.url()
    ));
    let twins = [
        "X-Api-Key: mine",
        "X_Api_Key: mine",
        "x.api.key: mine",
        "X_Request_Id: mine",
        "X.Forwarded.For: mine",
    ];
    keyward.send("GET /", &[&[&*auth][..], &twins].concat());
    assert_eq!(upstream.last().header("x_api-key"), Some("the-long-key"));
    assert_eq!(upstream.last().headers.iter().find(|(_, value)| value == "mine"), None);
}

#[test]
fn a_header_that_keyward_adds_stands_once_whatever_it_is_named() {
    let upstream = Upstream::ok();
    for name in ["X-Request-Id", "X-Forwarded-Host", "Authorization"] {
        let credential = format!("{{header: {{name: {name}, value: the-operators-key}}}}");
        let url = upstream.url();
        let (keyward, auth) = Keyward::with_token(&format!(
            "routes:\n  extapi: {{path: /extapi, upstream: '{url}', credential: {credential}}}\n"
        ));
        keyward.send("GET /extapi", &[&auth, &format!("{name}: mine")]);
        assert_eq!(upstream.last().all(name), ["the-operators-key"]);
    }
}
