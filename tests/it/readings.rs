//! However an upstream interprets a request, the request must stay under the upstream's base path,
//! on its route and within the grant's scope.

use crate::harness::*;

/// Starts Keyward with a public route `/api` and a private route `/api/admin`. `more` adds keys to
/// both routes.
fn nested(upstream: &Upstream, more: &str) -> Keyward {
    let url = upstream.url();
    Keyward::start(&format!(
        "routes:
  api: {{path: /api, access: public, upstream: '{url}', {more}}}
  admin: {{path: /api/admin, upstream: '{url}/admin', {more}}}
  fetch: {{path: /fetch, fetch: {{via: api}}}}"
    ))
}

#[test]
fn a_destination_is_mapped_through_the_route_and_judged_like_the_path() {
    let upstream = Upstream::ok();
    let (keyward, unscoped) = Keyward::before(&upstream, "");
    let scoped = keyward.auth(&["--allow", "* /in/**"]);
    let copy =
        |auth, to: &str| keyward.send("COPY /extapi/in/a", &[auth, &format!("Destination: {to}")]);
    for to in ["/v1/other", "/extapi/other", "http://proxy.test/extapi/in%2F..%2Fother"] {
        copy(&scoped, to).is_refusal(403, "out_of_scope");
    }
    let up = upstream.address;
    let outside = format!(
        "/other /v10 /extapi/../x /v1/%2e%2e/x b in/b //{up}/v1/b http://{up}/x http://else.test/extapi/b /extapi/b#c"
    );
    for to in outside.split(' ') {
        copy(&unscoped, to).is_refusal(403, "out_of_scope");
    }
    keyward
        .send("COPY /extapi/in/a", &[&scoped, "Destination: /extapi/in/b", "Destination: /x"])
        .is_refusal(403, "ambiguous_request");
    upstream.saw(0);

    let absolute = format!("http://{up}/v1/in/b%20c");
    for (to, received) in [
        ("/extapi/in/b", "/v1/in/b"),
        ("/v1/in/b", "/v1/in/b"),
        ("https://PROXY.test/extapi/in/b%20c", &absolute),
        (&format!("http://{}/extapi/in/b c", keyward.address), &absolute),
        (&absolute, &absolute),
    ] {
        assert_eq!(copy(&scoped, to).status(), 200, "{to}");
        assert_eq!(upstream.last().header("destination"), Some(received));
    }
    keyward.send("POST /extapi/in/trips", &[&scoped, "Destination: Paris"]);
    assert_eq!(upstream.last().header("destination"), Some("Paris"));
}

#[test]
fn the_resources_of_an_if_header_are_second_paths_and_its_tokens_stay() {
    let upstream = Upstream::ok();
    let (keyward, _) = Keyward::before(&upstream, "");
    let scoped = keyward.auth(&["--allow", "* /in/**"]);
    let put = |tags: &str| keyward.send("PUT /extapi/in/a", &[&scoped, &format!("If: {tags}")]);
    put("</extapi/in/a> (<urn:x>) </extapi/out> (<urn:y>)").is_refusal(403, "out_of_scope");
    upstream.saw(0);
    put(r#"<http://proxy.test/extapi/in/> (<urn:x> ["</a>"]) </extapi/in/a> (Not <DAV:no-lock>)"#);
    let mapped =
        format!(r#"<{}/in/> (<urn:x> ["</a>"]) </v1/in/a> (Not <DAV:no-lock>)"#, upstream.url());
    assert_eq!(upstream.last().header("if"), Some(&*mapped));
}

#[test]
fn no_other_second_path_leaves_the_base_or_the_scope() {
    let upstream = Upstream::ok();
    let (keyward, unscoped) = Keyward::before(&upstream, "");
    let scoped = keyward.auth(&["--allow", "PUT /in/**", "--allow", "GET /shared/**"]);
    for name in ["X-Original-URL", "x_rewrite_url", "X.Original.Uri", "X-Amz-Copy-Source"] {
        for path in ["/admin", "/extapi/other"] {
            keyward
                .send("PUT /extapi/in/a", &[&scoped, &format!("{name}: {path}")])
                .is_refusal(403, "out_of_scope");
        }
    }
    for header in ["X-Original-URL: /extapi/in/a?_method=DELETE", "X-Amz-Copy-Source: v1/in/b"] {
        keyward.send("PUT /extapi/in/a", &[&scoped, header]).is_refusal(403, "out_of_scope");
    }
    for headers in [
        ["X-Amz-Copy-Source: /admin", "a: b"],
        ["Destination: ..", "X-Original-URL: /extapi/a?_method=MOVE"],
        ["Destination: /extapi/a?/../../b", "a: b"],
    ] {
        keyward
            .send("PUT /extapi/a", &[&unscoped, headers[0], headers[1]])
            .is_refusal(403, "out_of_scope");
    }
    upstream.saw(0);
    assert_eq!(keyward.send("GET /extapi/a", &[&unscoped, "X-Original-URL: /admin"]).status(), 200);
    assert_eq!(upstream.last().header("x-original-url"), None);
    let headers = [&*scoped, "X-Original-URL: /extapi/in/a?b", "X-Amz-Copy-Source: v1/shared/b"];
    keyward.send("PUT /extapi/in/a?b", &headers);
    assert_eq!(upstream.last().header("x-original-url"), Some("/v1/in/a?b"));
    assert_eq!(upstream.last().header("x-amz-copy-source"), Some("v1/shared/b"));
}

#[test]
fn no_spelling_takes_a_path_away_from_a_narrower_route() {
    let upstream = Upstream::ok();
    let keyward = nested(&upstream, "");
    let spellings = "//admin/x /admin%2Fx /%2Fadmin /admin;a/x /;a/admin /ADMIN /%2561dmin /admin%20 \
        /admin. /admin%3Fx /adm%09in /%EF%BD%81dmin /adm%C4%B1n /%u0061dmin";
    for rest in spellings.split(' ') {
        keyward.send(&format!("GET /api{rest}"), &[]).is_refusal(403, "ambiguous_request");
    }
    for header in ["X-Original-URL: /api/admin", "Destination: /v1//admin/x"] {
        keyward.send("MOVE /api/x", &[header]).is_refusal(403, "ambiguous_request");
    }
    upstream.saw(0);
    for rest in ["//other", "/a%2Fb", "/a;v=1//b", "/administrators", "//x/admin", "/A./b%20"] {
        keyward.send(&format!("GET /api{rest}"), &[]);
        assert_eq!(upstream.last().target(), format!("/v1{rest}"));
    }
}

#[test]
fn a_fetch_under_another_host_does_not_get_past_a_narrower_route() {
    let upstream = Upstream::ok();
    let keyward = nested(&upstream, "match: {hosts: '*.example.com'}");
    let fetch = |rest: &str| keyward.send(&format!("GET /fetch?url={}{rest}", upstream.url()), &[]);
    for rest in ["/admin/x", "//admin", "/admin%252Fx"] {
        fetch(rest).is_refusal(403, "fetch_not_covered");
    }
    upstream.saw(0);
    assert_eq!(fetch("/other").status(), 200);
}

#[test]
fn a_capture_cannot_add_a_segment_before_the_rest_of_its_template() {
    let upstream = Upstream::ok();
    let keyward = Keyward::start(&format!(
        "routes: {{u: {{path: '/users/{{id}}', access: public, upstream: '{}/{{id}}/public'}}}}",
        upstream.url()
    ));
    keyward.send("GET /users/7%2Fmail", &[]).is_refusal(400, "unsafe_target");
    upstream.saw(0);
    keyward.send("GET /users/a%20b/c%2Fd", &[]);
    assert_eq!(upstream.last().target(), "/v1/a%20b/public/c%2Fd");
}

#[test]
fn an_overridden_method_and_a_respelt_header_must_belong_to_the_route_too() {
    let upstream = Upstream::ok();
    let url = upstream.url();
    let keyward = Keyward::start(&format!(
        "routes:
  some: {{path: /some, access: public, match: {{methods: [GET, POST]}}, upstream: '{url}'}}
  all: {{path: /all, access: public, upstream: '{url}'}}
  delete: {{path: /all, match: {{methods: DELETE}}, upstream: '{url}'}}
  live: {{path: /all, match: {{headers: {{X-Mode: live}}}}, upstream: '{url}'}}"
    ));
    for (line, header) in [
        ("POST /some", "X-HTTP-Method-Override: DELETE"),
        ("POST /some?_method=put", "a: b"),
        ("POST /all", "X-HTTP-Method: GET, delete"),
        ("delete /all", "a: b"),
        ("GET /all", "X_Mode: live"),
        ("GET /all", "X-Mode: test, LIVE"),
    ] {
        keyward.send(line, &[header]).is_refusal(403, "ambiguous_request");
    }
    keyward.send("POST /all?_method=TRACE", &[]).is_refusal(405, "method_not_allowed");
    upstream.saw(0);
    assert_eq!(keyward.send("POST /some?_method=GET", &[]).status(), 200);
    assert_eq!(keyward.send("POST /all?_method=PUT", &["X-Mode: test"]).status(), 200);
}

#[test]
fn explain_names_the_reading_that_failed() {
    let upstream = Upstream::ok();
    let keyward = nested(&upstream, "");
    let id = keyward.grant(&["--allow", "* /in/*"]).id;
    let reading = |arguments: &[&str]| {
        text(&keyward.json(&[&["explain"], arguments].concat())["reading"]).to_owned()
    };
    assert_eq!(reading(&["GET", "/api//admin"]), "GET /api/admin belongs to the route admin");
    assert_eq!(reading(&["GET", "/api/%2e%2e"]), "GET /api/.. may leave the base");
    assert_eq!(
        reading(&[
            "COPY",
            "/api/admin/in/a",
            "-H",
            "Destination: /api/admin/in/a%2Fb",
            "--grant",
            &id
        ]),
        "COPY /in/a/b (from destination) is allowed by no rule of the grant"
    );
    assert_has(
        &keyward.ok(&["explain", "GET", "/api/admin;x"]),
        "reading:  GET /api/admin belongs",
    );
}

#[test]
fn a_copy_stays_in_the_bucket_that_the_upstreams_host_names() {
    let keyward = Keyward::prepare(&route("https://my.photos.s3.eu-west-1.amazonaws.com", ""));
    let id = keyward.grant(&["--allow", "* /in/**"]).id;
    let explain = |source: &str| {
        let header = format!("x-amz-copy-source: {source}");
        keyward.ok(&["explain", "PUT", "/extapi/in/b", "-H", &header, "--grant", &id])
    };
    for source in ["my.photos/in/a", "/my.photos/in/a", "extapi/in/a"] {
        assert_has(&explain(source), "x-amz-copy-source: my.photos/in/a\n");
    }
    for source in ["in/a", "my.photos/out/a", "my.photos2/in/a"] {
        assert_has(&explain(source), "403 out_of_scope");
    }
}
