//! End-to-end tests of `--allow`. The matcher's unit tests are in `src/access/scope.rs`.

use crate::harness::*;

#[test]
fn neither_encodings_nor_overrides_widen_a_scope() {
    let upstream = Upstream::ok();
    let keyward = Keyward::start(&route(&upstream.url(), ""));
    let auth = keyward.auth(&["--allow", "GET /orders/*", "--allow", "POST,PUT /notes/**"]);
    for (line, header) in [
        ("DELETE /extapi/orders/1", "a: b"),
        ("GET /extapi/users", "a: b"),
        ("GET /extapi/orders/1%2Fsecrets", "a: b"),
        ("GET /extapi/orders/1%252Fsecrets", "a: b"),
        ("GET /extapi/orders/1", "X-HTTP-Method-Override: DELETE"),
        ("POST /extapi/notes", "X_HTTP_Method: delete"),
        ("POST /extapi/notes?_method=DELETE", "a: b"),
        ("GET /extapi/orders/1", "X-Original-URL: /admin"),
    ] {
        keyward.send(line, &[&auth, header]).is_refusal(403, "out_of_scope");
    }
    upstream.saw(0);
    for (line, header) in [
        ("GET /extapi/orders/1?a=b", "a: b"),
        ("GET /extapi/%6frders/1", "a: b"),
        ("POST /extapi/notes/a/b", "X-HTTP-Method-Override: PUT"),
    ] {
        assert_eq!(keyward.send(line, &[&auth, header]).status(), 200);
    }
    assert_eq!(
        keyward.send("GET /token", &[&auth]).json()["allow"],
        json!(["GET /orders/*", "POST,PUT /notes/**"])
    );
}

#[test]
fn a_scope_covers_the_captured_segments_of_a_template() {
    let upstream = Upstream::ok();
    let keyward = Keyward::start(&format!(
        "routes: {{users: {{path: '/users/{{id}}', upstream: '{}/u/{{id}}'}}}}",
        upstream.url()
    ));
    let auth = keyward.auth(&["--allow", "GET /42/**"]);
    assert_eq!(
        ["GET /users/42/mail", "GET /users/43/mail"]
            .map(|line| keyward.send(line, &[&auth]).status()),
        [200, 403]
    );
}
