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
        [seen.header("x-request-id"), Some("max-age=1"), None]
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
