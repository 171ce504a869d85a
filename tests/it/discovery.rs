//! Tests of the OAuth metadata, revocation and introspection endpoints.

use crate::harness::*;

const SERVER: &str = "/.well-known/oauth-authorization-server";
const RESOURCE: &str = "/.well-known/oauth-protected-resource";

#[test]
fn the_documents_name_the_endpoints_and_the_route() {
    let routes = route("http://127.0.0.1:1", "");
    let keyward = Keyward::start(&format!("public_url: https://pub.test\n{routes}"));
    let get = |path: &str| keyward.send(&format!("GET {path}"), &[]);
    let server = get(SERVER).json();
    assert_eq!(server["issuer"], "https://pub.test");
    assert_eq!(server["token_endpoint"], "https://pub.test/token");
    assert_eq!(get("/.well-known/openid-configuration").json(), server);
    let resource = get(&format!("{RESOURCE}/extapi/mcp")).json();
    assert_eq!(resource["resource"], "https://pub.test/extapi/mcp");
    assert_eq!(resource["authorization_servers"], json!(["https://pub.test"]));
    for path in [format!("{RESOURCE}/other"), format!("{SERVER}/extapi")] {
        get(&path).is_refusal(404, "no_route");
    }
}

#[test]
fn a_route_keeps_the_well_known_paths_that_it_has() {
    let upstream = Upstream::ok();
    let routes = route(&upstream.url(), "").replace("/extapi", "/");
    let (keyward, auth) = Keyward::with_token(&format!("public_url: https://pub.test\n{routes}"));
    for path in [SERVER, RESOURCE] {
        assert_eq!(keyward.send(&format!("GET {path}"), &[&auth]).text(), "ok");
    }
    let get = |path: &str| keyward.send(&format!("GET /token{path}"), &[]).json();
    assert_eq!(get(RESOURCE)["authorization_servers"], json!(["https://pub.test/token"]));
    assert_eq!(get("/.well-known/openid-configuration")["issuer"], "https://pub.test/token");
}

#[test]
fn a_client_inspects_and_revokes_only_its_own_tokens() {
    let upstream = Upstream::ok();
    let keyward = Keyward::start(&route(&upstream.url(), ""));
    let (own, other) = (keyward.grant(&[]), keyward.grant(&[]));
    let login = |grant: &Grant| format!("client_id={}&client_secret={}", grant.id, grant.secret);
    let post = |path: &str, headers: &[&str], form: String| {
        send(keyward.address, &format!("POST /token{path}"), headers, form.as_bytes())
    };
    let form = format!("grant_type=client_credentials&resource=a&resource=b&{}", login(&own));
    let token = keyward.guard(text(&post("", &[], form).json()["access_token"]));
    let about = |grant| format!("token={token}&{}", login(grant));
    let bearer = format!("Authorization: Bearer {token}");

    let described = post("/introspect", &[], about(&own)).json();
    assert_eq!((&described["active"], text(&described["client_id"])), (&json!(true), &*own.id));
    assert_eq!(post("/introspect", &[&bearer], format!("token={token}")).json(), described);
    assert_eq!(post("/introspect", &[], about(&other)).json(), json!({"active": false}));
    assert_eq!(post("/introspect", &[], format!("token={token}")).status(), 401);
    assert_eq!(post("/revoke", &[], about(&other)).status(), 400);
    assert_eq!(post("/revoke", &[], login(&own)).json()["error"], "invalid_request");
    assert_eq!(keyward.status(&bearer), 200);

    for form in [format!("token={token}"), about(&own), "token=unknown".into()] {
        assert_eq!(post("/revoke", &[], form).status(), 200);
        assert_eq!(keyward.status(&bearer), 401);
    }
    assert_eq!(post("/introspect", &[], about(&own)).json(), json!({"active": false}));
}

#[test]
fn a_401_leads_to_the_metadata_and_offers_basic_to_all_but_browsers() {
    for (path, start) in [("/extapi", ""), ("", "/token")] {
        let routes = route("http://127.0.0.1:1", "").replace("/extapi", &format!("{path}/"));
        let keyward = Keyward::start(&format!("public_url: https://pub.test\n{routes}"));
        let document = format!("https://pub.test{start}{RESOURCE}{path}");
        let bearer = format!("Bearer realm=\"keyward\", resource_metadata=\"{document}\"");
        let offered = [&*bearer, "Basic realm=\"keyward\""];
        for (line, count) in [
            ("User-Agent: Wget/1.21", 2),
            ("User-Agent: Mozilla/5.0 (Windows NT 10.0) PowerShell/7.4", 2),
            ("User-Agent: Mozilla/5.0 (X11) Gecko/20100101 Firefox/140.0", 1),
            ("Sec-Fetch-Mode: navigate", 1),
        ] {
            assert_eq!(
                keyward.send("GET /extapi/x", &[line]).all("www-authenticate"),
                offered[..count]
            );
        }
    }
}

#[test]
fn introspection_calls_a_token_active_only_if_a_call_would_pass() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::before(&upstream, "");
    let form = format!("token={}", &auth["auth-token: ".len()..]);
    for (change, status) in [
        (&["pause", "acme"][..], 403),
        (&["resume", "acme"], 200),
        (&["update", "acme", "--from", "192.0.2.0/24"], 403),
    ] {
        keyward.ok(&[&["grant"], change].concat());
        eventually("the change", || keyward.status(&auth) == status);
        let answer = send(keyward.address, "POST /token/introspect", &[&auth], form.as_bytes());
        assert_eq!(answer.json()["active"], status == 200);
    }
}
