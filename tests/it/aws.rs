//! Tests of the `aws` credential. `interop/test_aws.py` verifies the signatures with moto.

use crate::harness::*;

const TOKEN: &str = "FwoGZXIvYXdzEJr//session+token";

fn signing(url: &str, service: &str, more: &str) -> (Keyward, String) {
    let keys = format!(
        "access_key_id: AKID, secret_access_key: {{file: password}}, session_token: {TOKEN}"
    );
    let credential = format!("{{aws: {{{keys}, region: eu-west-1, service: {service}}}}}");
    let started = Keyward::with_token(&format!(
        "routes: {{extapi: {{path: /extapi, upstream: '{url}', credential: {credential}, {more}}}}}"
    ));
    started.0.guard(TOKEN);
    started
}

#[test]
fn an_echo_holds_neither_the_signature_nor_a_key() {
    let upstream = Upstream::start(|request, wire| {
        let sent =
            ["authorization", "x-amz-security-token"].map(|name| request.header(name).unwrap());
        // S3's SignatureDoesNotMatch error repeats the request as hex bytes separated by spaces.
        let bytes: Vec<_> = sent[1].bytes().map(|byte| format!("{byte:02x}")).collect();
        wire.reply(403, &[], format!("{sent:?} {PASSWORD} <3a {} 0a>", bytes.join(" ")));
    });
    let (keyward, auth) = signing(&upstream.url(), "s3", "");
    let echo = keyward.send("GET /extapi/a", &[&auth, "X-Amz-Security-Token: mine"]).text();
    assert_eq!(upstream.last().all("x-amz-security-token"), [TOKEN]);
    assert_has(&echo, &format!("Signature={}", "*".repeat(64)));
    assert_has(&echo, &format!("<3a {} 0a>", "*".repeat(3 * TOKEN.len() - 1)));
    assert!(!echo.contains(TOKEN) && !echo.contains(PASSWORD), "{echo}");
    let explained = keyward.ok(&["explain", "GET", "/extapi/a"]);
    assert_has(&explained, "/eu-west-1/s3/aws4_request, SignedHeaders=host;");
    assert_has(&explained, "Signature=***");
}

#[test]
fn what_cannot_be_signed_is_refused_unsent() {
    let upstream = Upstream::ok();
    let (keyward, auth) = signing(&upstream.url(), "s3", "");
    let chunks = "x-amz-content-sha256: STREAMING-AWS4-HMAC-SHA256-PAYLOAD";
    keyward.send("PUT /extapi/a", &[&auth, chunks]).is_refusal(400, "unsignable_request");
    keyward.send("PUT /extapi/a?X-Amz-Copy-%53ource=b", &[&auth]).is_refusal(403, "out_of_scope");
    let (keyward, auth) = signing(&upstream.url(), "sqs", "");
    let declared = [&*auth, "Content-Length: 16777217"];
    keyward.open("POST /extapi", &declared).message().is_refusal(413, "body_too_large");
    let (keyward, auth) = signing(&upstream.url(), "sqs", "max_body: 4");
    let mut chunked = keyward.open("POST /extapi", &[&auth, "Transfer-Encoding: chunked"]);
    chunked.send_chunk("12345").message().is_refusal(413, "body_too_large");
    upstream.saw(0);
}

#[test]
fn a_held_body_goes_whole_to_an_upstream_that_reads_slowly() {
    let upstream = Server::start(free_address(), |tcp| {
        let mut wire = Wire::new(tcp);
        wire.head();
        let megabytes = (0..16).map(|_| {
            lag(200);
            wire.bytes(1 << 20).unwrap()
        });
        let is_whole = megabytes.flatten().eq((0..16 << 20).map(|at: u32| (at % 251) as u8));
        wire.reply(200, &[], is_whole.to_string());
    });
    let url = format!("http://{}", upstream.address);
    let (keyward, auth) = signing(&url, "lambda", "timeouts: {write: 1500ms}");
    let content: Vec<_> = (0..16 << 20).map(|at: u32| (at % 251) as u8).collect();
    assert_eq!(send(keyward.address, "POST /extapi", &[&auth], &content).text(), "true");
}

#[test]
fn bodies_that_are_held_for_a_signature_share_the_bound_on_memory() {
    let upstream = Upstream::ok();
    let (keyward, auth) = signing(&upstream.url(), "sqs", "");
    let limits = "limits: {checked_body: 1MiB, checked_bodies: 3MiB, stall: 2s}\n";
    keyward.write("keyward.yaml", limits.to_owned() + &keyward.read("keyward.yaml"));
    keyward.reload();
    let large = vec![b'x'; 2_000_000];
    let mut slow = keyward.open("POST /extapi", &[&auth, "Content-Length: 2000000"]);
    slow.send(&large[..100_000]);
    let second = || {
        let mut wire = keyward.open("POST /extapi", &[&auth, "Content-Length: 2000000"]);
        wire.send(&large).message()
    };
    std::thread::scope(|scope| {
        let refused = scope.spawn(|| (0..5).map(|_| second()).find(|reply| reply.status() != 200));
        eventually("the refusal", || {
            slow.send("x").tcp().peer_addr().is_ok() && refused.is_finished()
        });
        refused.join().unwrap().unwrap().is_refusal(503, "too_many_bodies");
    });
    drop(slow);
    assert_eq!(second().status(), 200);
    keyward
        .open("POST /extapi", &[&auth, "Content-Length: 4000000"])
        .message()
        .is_refusal(413, "body_too_large");
}

/// Starts Keyward with an S3 route at `/s3` and a plain route at `/`. `aws` adds keys to the S3
/// credential.
fn s3_beside_root(upstream: &Upstream, host: &str, aws: &str) -> Keyward {
    let url = format!("http://{}", upstream.address);
    let keys = format!(
        "access_key_id: AKID, secret_access_key: {{file: password}}, region: r, service: s3, {aws}"
    );
    Keyward::start(&format!(
        "routes:
  s3: {{path: /s3, upstream: '{url}', host: {host}, credential: {{aws: {{{keys}}}}}}}
  rest: {{path: /, upstream: '{url}'}}"
    ))
}

#[test]
fn a_copy_is_signed_only_if_its_bucket_is_known_to_be_on_the_route() {
    let upstream = Upstream::ok();
    for (host, aws, source, outcome) in [
        ("photos.minio.test", "", "payroll/2026.csv", Err("credential.aws.addressing")),
        ("photos.minio.test", "addressing: virtual", "payroll/2026.csv", Err("out_of_scope")),
        ("photos.minio.test", "addressing: virtual", "/photos/a", Ok("photos/a")),
        ("photos.s3.minio.test", "addressing: path", "payroll/2026.csv", Ok("payroll/2026.csv")),
        ("minio", "", "s3/a?versionId=1", Ok("s3/a?versionId=1")),
        ("s3.amazonaws.com", "", "/s3/a", Ok("/s3/a")),
        ("s3.amazonaws.com", "", "photos/a", Ok("photos/a")),
    ] {
        let keyward = s3_beside_root(&upstream, host, aws);
        let headers = [keyward.auth(&["--route=s3"]), format!("x-amz-copy-source: {source}")];
        let reply = keyward.send("PUT /s3/photos/b", &[&headers[0], &headers[1]]);
        match outcome {
            Ok(sent) => assert_eq!(upstream.last().header("x-amz-copy-source"), Some(sent)),
            Err(cause) => assert_has(&reply.is_refusal(403, "out_of_scope").text(), cause),
        }
    }
    upstream.saw(5);
}

#[test]
fn a_scope_reads_an_s3_key_literally() {
    let upstream = Upstream::ok();
    let keyward = s3_beside_root(&upstream, "minio", "");
    let auth = keyward.auth(&["--route=s3", "--allow", "GET,PUT /b/*.pdf"]);
    for (key, sent) in [
        ("Invoice%20%231042.pdf", "Invoice%20%231042.pdf"),
        ("a;b.pdf", "a%3Bb.pdf"),
        ("why%3F.pdf", "why%3F.pdf"),
        ("100%252F.pdf", "100%252F.pdf"),
        ("%EF%BC%8F.pdf", "%EF%BC%8F.pdf"),
    ] {
        keyward
            .send(&format!("PUT /s3/b/{key}"), &[&auth, &format!("x-amz-copy-source: b/{sent}")]);
        assert_eq!(upstream.last().target(), format!("/b/{sent}"));
    }
    for key in ["a%2Fb.pdf", "a.pdf;x", "..%2Fa.pdf", "..%5Ca.pdf", "a%00.pdf"] {
        assert!(
            matches!(keyward.send(&format!("GET /s3/b/{key}"), &[&auth]).status(), 400 | 403),
            "{key}"
        );
    }
    upstream.saw(5);
}

#[test]
fn under_a_scope_a_request_hands_out_no_rights_unless_a_rule_names_them() {
    let upstream = Upstream::ok();
    let keyward = s3_beside_root(&upstream, "minio", "");
    let auth = |rules: &[&str]| keyward.auth(&[&["--route=s3"], rules].concat());
    let scoped = auth(&["--allow=* /b/up/**", "--allow=* /b/other/**?acl&policy"]);
    let allowed = auth(&["--allow=* /b/up/**?ACL&policy&session&publicAccessBlock"]);
    let unscoped = auth(&[]);
    for (method, query, header, hands_out) in [
        ("PUT", "", "x-amz-acl: public-read", true),
        ("PUT", "", "X_Amz_Grant_Read: id=1", true),
        ("POST", "?uploads", "x-amz-acl: authenticated-read", true),
        ("POST", "", "Content-Type: multipart/form-data; boundary=a", true),
        ("PUT", "?versionId=1&%61cl", "a: b", true),
        ("PUT", "?X-Amz-Acl=public-read", "a: b", true),
        ("PUT", "?policy=", "a: b", true),
        ("DELETE", "?publicAccessBlock", "a: b", true),
        ("GET", "?session", "a: b", true),
        ("PUT", "", "x-amz-acl: private", false),
        ("PUT", "?tagging", "x-amz-acl: bucket-owner-full-control", false),
        ("GET", "?acl", "a: b", false),
    ] {
        let line = format!("{method} /s3/b/up/a{query}");
        let statuses = [&scoped, &allowed, &unscoped]
            .map(|auth| keyward.send(&line, &[auth, header]).status());
        assert_eq!(statuses, [if hands_out { 403 } else { 200 }, 200, 200], "{line} {header}");
    }
    assert_has(
        &keyward.fails(2, &["grant", "create", "a", "--route=s3", "--allow=GET /b?page"]),
        "acl or policy",
    );
}

#[test]
fn a_scope_holds_other_services_actions_in_the_same_way() {
    let upstream = Upstream::ok();
    let (keyward, _) = signing(&upstream.url(), "sqs", "");
    let auth = keyward.auth(&["--allow=POST /**?GetSessionToken"]);
    for (path, header, body, status) in [
        ("", "X-Amz-Target: AmazonSQS.AddPermission", "{}", 403),
        (
            "",
            "X-Amz-Target: AmazonSQS.SetQueueAttributes",
            r#"{"Attributes":{"Polic\u0079":""}}"#,
            403,
        ),
        ("", "a: b", "Version=1&Action=AssumeRole", 403),
        ("?Action=CreateAccessKey", "a: b", "", 403),
        ("/2015-03-31/functions/f/policy", "a: b", "{}", 403),
        (
            "",
            "Content-Type: application/x-amz-json-1.0",
            r#"{"MessageBody":"&Action=AssumeRole&"}"#,
            200,
        ),
        ("", "X-Amz-Target: x", "{=&Action=AddPermission", 403),
        ("", "a: b", "Action=ModifySnapshotAttribute", 403),
        ("", "a: b", "Action=CreateQueue&Attribute.1.Name=Policy", 403),
        ("", "a: b", "Action=CreateQueue&QueueName=Policy", 200),
        ("", "a: b", "Action=GetPolicy", 200),
        ("", "a: b", "Action=GetSessionToken", 200),
    ] {
        let reply = send(
            keyward.address,
            &format!("POST /extapi{path}"),
            &[&auth, header],
            body.as_bytes(),
        );
        assert_eq!(reply.status(), status, "{path} {header} {body}");
    }
    upstream.saw(4);
    let (keyward, _) = signing(&upstream.url(), "execute-api", "");
    let auth = keyward.auth(&["--allow=POST /**"]);
    assert_eq!(keyward.send("POST /extapi/policy/7?action=editpolicy", &[&auth]).status(), 200);
}
