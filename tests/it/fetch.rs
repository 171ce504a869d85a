//! Fetch routes.

use crate::harness::*;

fn fetch(keyward: &Keyward, url: &str, headers: &[&str]) -> Message {
    keyward.send(
        &format!(
            "GET /fetch?url={}",
            form_urlencoded::byte_serialize(url.as_bytes()).collect::<String>()
        ),
        headers,
    )
}

fn fetching(upstream: &Upstream) -> Keyward {
    let host = upstream.address;
    Keyward::start(&format!(
        "{}  open: {{path: /open, access: public, upstream: 'http://{host}/v1/open'}}
  unlisted: {{path: /unlisted, access: public, upstream: 'http://{host}/private'}}
  narrow: {{path: /open/inner, upstream: 'http://{host}/v1/open/inner'}}
  fetch: {{path: /fetch, fetch: {{param: url, via: [extapi, open]}}}}",
        route(&upstream.url(), "")
    ))
}

#[test]
fn a_url_becomes_a_request_to_its_route_with_that_routes_check() {
    let upstream = Upstream::ok();
    let keyward = fetching(&upstream);
    let (auth, base) =
        (keyward.auth(&["--route", "extapi", "--allow", "GET /orders/**"]), upstream.url());
    fetch(&keyward, &format!("{base}/orders"), &[]).is_refusal(401, "missing_token");
    fetch(&keyward, &format!("{base}/users"), &[&auth]).is_refusal(403, "out_of_scope");
    upstream.saw(0);

    assert_eq!(
        fetch(&keyward, &format!("{base}/orders/a%2Fb c\r\nX: y?q=1#top"), &[&auth]).status(),
        200
    );
    assert_eq!(upstream.last().target(), "/v1/orders/a%2Fb%20c%0D%0AX:%20y?q=1");
    assert_eq!(upstream.last().header("authorization"), Some(&*format!("Basic {BASIC}")));
    assert_eq!(fetch(&keyward, &format!("{base}/open/x"), &[]).status(), 200);
    assert_eq!(
        (upstream.last().target(), upstream.last().header("authorization")),
        ("/v1/open/x", None)
    );
}

#[test]
fn anything_else_is_refused_before_any_connection() {
    let (upstream, other) = (Upstream::ok(), Upstream::ok());
    let keyward = fetching(&upstream);
    let (auth, up, elsewhere) =
        (keyward.auth(&["--route", "extapi"]), upstream.address, other.address);
    let urls = format!(
        "file:///etc/passwd C:\\Windows\\win.ini \\\\server\\share /v1/x //{up}/v1 http://{elsewhere}/v1 http://{up}@{elsewhere}/v1 \
         http://user@{up}/v1 http://{up}/v10 http://{up}/private http://{up}/v1/open/inner/x http://{up} https://{up}/v1 gopher://{up}/v1 http://{up}\\v1 "
    );
    for url in urls.split(' ') {
        fetch(&keyward, url, &[&auth]).is_refusal(403, "fetch_not_covered");
    }
    for climb in ["open/../orders", "%2e%2e/private"] {
        fetch(&keyward, &format!("http://{up}/v1/{climb}"), &[&auth])
            .is_refusal(400, "unsafe_target");
    }
    for query in [String::new(), format!("?url=http://{up}/v1&url=http://{up}/v1")] {
        keyward
            .send(&format!("GET /fetch{query}"), &[&auth])
            .is_refusal(400, "bad_fetch_parameter");
    }
    upstream.saw(0);
    other.saw(0);
}
