//! Runs `examples/tenant.rs` as a real program.

use crate::harness::*;

#[test]
fn hooks_refuse_reroute_and_edit_in_the_same_server_and_cli() {
    let upstream = Upstream::start(|_, wire| wire.reply(200, &["Server: secret-build"], "ok"));
    let mut keyward = Keyward::prepare(&route(&upstream.url(), ""));
    // `cargo test` builds the examples beside the binary.
    keyward.binary = keyward.binary.with_file_name("examples/tenant");
    let keyward = keyward.started();
    let auth = keyward.auth(&["--quota", "1/day"]);
    keyward.send("DELETE /extapi/orders", &[&auth]).is_refusal(403, "no_delete");
    keyward.send("GET /extapi/orders", &[]).is_refusal(401, "missing_token");
    upstream.saw(0);

    keyward.reload();
    let reply = keyward.send("GET /extapi/orders?a=1", &[&auth, "X-Tenant: other"]);
    assert_eq!((reply.status(), reply.header("server")), (200, None));
    assert_eq!(
        (upstream.last().target(), upstream.last().header("x-tenant")),
        ("/v1/tenants/acme/orders?a=1", Some("acme"))
    );
    let id = text(&keyward.json(&["grant", "list"])[0]["id"]).to_owned();
    assert_has(
        &keyward.ok(&["explain", "GET", "/extapi/orders", "--grant", &id]),
        "/v1/tenants/acme/orders",
    );
}
