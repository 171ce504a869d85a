//! Tests of route matching and upstream URL templates.

use crate::harness::*;

/// Starts Keyward with public routes. Each route's upstream path is the route's name.
fn routed(upstream: &Upstream, routes: &[(&str, &str)]) -> Keyward {
    let route = |(name, keys): &(&str, &str)| {
        format!(
            "  {name}: {{access: public, upstream: 'http://{}/{name}', {keys}}}\n",
            upstream.address
        )
    };
    Keyward::start(&format!("routes:\n{}", routes.iter().map(route).collect::<String>()))
}

#[test]
fn the_most_specific_route_wins() {
    let upstream = Upstream::ok();
    let keyward = routed(
        &upstream,
        &[
            ("all", "path: /"),
            ("api", "path: /api"),
            ("deep", "path: /api/deep"),
            ("any", "path: '/api/{id}/sub'"),
            ("write", "path: /api, match: {methods: [POST, PUT]}"),
            ("beta", "path: /api, match: {headers: {X-Version: beta}}"),
            ("flag", "path: /api, match: {headers: {X-Flag: '*'}}"),
            ("wild", "path: /api, match: {hosts: '*.example.com'}"),
            ("exact", "path: /api, match: {hosts: [a.example.com]}"),
            ("dotnet", "path: /Api/Proxy, match: {ignore_case: true}"),
        ],
    );
    for (line, header, target) in [
        ("GET /other", "A: 1", "/all/other"),
        ("GET /api/x", "A: 1", "/api/x"),
        ("GET /api/deep/sub", "A: 1", "/deep/sub"),
        ("GET /api/%64eep", "A: 1", "/deep"),
        ("GET /api/7/sub/x", "A: 1", "/any/x"),
        ("PUT /api", "A: 1", "/write"),
        ("GET /api", "X-Version: beta", "/beta"),
        ("GET /api", "X-Version: other", "/api"),
        ("GET /api", "X-Flag: 0", "/flag"),
        ("PUT /api", "Host: x.y.example.com", "/wild"),
        ("GET /api", "Host: A.Example.com.:8443", "/exact"),
        ("GET /api", "Host: example.com", "/api"),
        ("GET /API/proxy/KeepCase", "A: 1", "/dotnet/KeepCase"),
    ] {
        assert_eq!(keyward.send(line, &[header]).status(), 200);
        assert_eq!(upstream.last().target(), target, "{line} {header}");
    }
    keyward.send("POST /token/x", &[]).is_refusal(404, "unknown_grant");
}

#[test]
fn templates_put_captures_where_they_can_do_no_harm() {
    let upstream = Upstream::ok();
    let host = upstream.address;
    let keyward = Keyward::start(&format!(
        "routes:
  search: {{path: '/api/search/{{query}}', access: public, upstream: 'http://{host}/search?q={{query}}'}}
  proxy: {{path: '/api/Proxy/{{*rest}}', access: public, upstream: 'http://{host}/{{rest}}'}}"
    ));
    for (sent, received) in [
        ("/api/search/rust%20proxy", "/search?q=rust%20proxy"),
        ("/api/search/a&admin=1+b%23?page=2&Q=x&q[]=y", "/search?q=a%26admin%3D1%2Bb%23&page=2"),
        ("/api/Proxy/a/b%2Fc?z=1&a", "/a/b%2Fc?z=1&a"),
        ("/api/Proxy/@evil.test", "/@evil.test"),
        ("/api/Proxy", "/"),
    ] {
        keyward.send(&format!("GET {sent}"), &[]);
        assert_eq!(
            (upstream.last().target(), upstream.last().header("host")),
            (received, Some(&*host.to_string()))
        );
    }
    keyward.send("GET /api/search/", &[]).is_refusal(404, "no_route");
}

#[test]
fn a_public_route_keeps_a_clients_own_credentials_but_not_a_token() {
    let upstream = Upstream::ok();
    let keyward = routed(&upstream, &[("open", "path: /")]);
    keyward.send("GET /", &["Authorization: Bearer mine", &format!("auth-token: {UNKNOWN_TOKEN}")]);
    assert_eq!(
        (upstream.last().header("authorization"), upstream.last().header("auth-token")),
        (Some("Bearer mine"), None)
    );
}
