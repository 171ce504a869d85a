//! `token_form`: a token in a field of a form body.

use crate::harness::*;

const FORM: &str = "Content-Type: application/x-www-form-urlencoded";

fn token_of(auth: &str) -> &str {
    auth.strip_prefix("auth-token: ").unwrap()
}

#[test]
fn a_token_in_the_form_is_accepted_and_removed() {
    let upstream = Upstream::ok();
    let (keyward, auth) = Keyward::before(&upstream, "token_form: Authorization");
    let multipart = "Content-Type: multipart/form-data; boundary=\"b\"";
    let part = |name, value| {
        format!("--b\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
    };
    let large = format!("content={}", "x".repeat(300_000));
    for (headers, sent, forwarded) in [
        (&[FORM][..], "a=%7e&Authorization=Basic+TOKEN&b".into(), "a=%7e&b".into()),
        (
            &["Content-Type: text/plain;charset=UTF-8"],
            "a=1&authorization=Basic%20TOKEN".into(),
            "a=1".into(),
        ),
        (&[], "Authorization=TOKEN".into(), String::new()),
        (&[FORM, "Content-MD5: stale"], format!("{large}&Authorization=TOKEN"), large.clone()),
        (&[FORM, &auth], "Authorization=TOKEN&a=1".into(), "a=1".into()),
        (&[&auth], "Authorization=TOKEN&a=1".into(), "a=1".into()),
        (&[FORM, &auth], "Authorization=mine&a=1".into(), "Authorization=mine&a=1".into()),
        (
            &[multipart],
            part("Authorization", "TOKEN") + &part("a", "1") + "--b--",
            part("a", "1") + "--b--",
        ),
    ] {
        let sent = sent.replace("TOKEN", token_of(&auth));
        assert_eq!(send(keyward.address, "POST /extapi", headers, sent.as_bytes()).status(), 200);
        let seen = upstream.last();
        assert_eq!((seen.text(), seen.header("content-md5")), (forwarded, None));
        assert_eq!(seen.header("authorization").unwrap(), format!("Basic {BASIC}"));
    }

    let mut chunked = keyward.open("POST /extapi", &[FORM, "Transfer-Encoding: chunked"]);
    chunked.send_chunk("a=1&Authorization=").send_chunk(token_of(&auth)).send_chunk("");
    assert_eq!((chunked.message().status(), &*upstream.last().text()), (200, "a=1"));
}

#[test]
fn a_form_passes_the_same_checks_as_any_request() {
    let upstream = Upstream::start(|_, wire| wire.reply(200, &["X-Cost: 3"], ""));
    let keys =
        "token_form: token, meter: {header: X-Cost}, prices: {a: {input: 1}, '*': {input: 2}}";
    let (keyward, _) = Keyward::before(&upstream, keys);
    let post = |line: &str, token: &str| {
        send(keyward.address, line, &[FORM], format!("model=a&token={token}").as_bytes())
    };
    let scoped = keyward.auth(&["--allow=POST /a"]);
    post("POST /extapi/b", token_of(&scoped)).is_refusal(403, "out_of_scope");
    post("POST /extapi/a?method=DELETE", token_of(&scoped)).is_refusal(403, "out_of_scope");
    post("POST /extapi/a", token_of(&keyward.auth(&["--require=model=a"])))
        .is_refusal(403, "body_not_allowed");
    post("POST /extapi/a", UNKNOWN_TOKEN).is_refusal(401, "invalid_token");
    post("POST /extapi/a", "").is_refusal(401, "missing_token");
    keyward
        .open("POST /extapi/a", &[FORM, "Content-Length: 1048577"])
        .message()
        .is_refusal(413, "body_too_large");
    upstream.saw(0);

    assert_eq!(post("POST /extapi/a", token_of(&scoped)).status(), 200);
    assert_eq!(upstream.last().text(), "model=a");
    assert_eq!(keyward.logged("units", 3)["status"], 200);
}
