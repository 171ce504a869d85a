//! Recognises a response in which an upstream refuses the credential without the status 401.
//!
//! Only the place where an API puts its error code is read. An echo of the client's own text
//! elsewhere in the response therefore cannot pass for a refusal.

use std::io::Read;

use http::{HeaderMap, header};
use serde_json::Value;

/// How many bytes at the start of an error's body are read.
pub const MAX_BODY: usize = 4096;

/// The error codes that mean that the credential is wrong, has expired or is locked.
const CODES: &[&str] = &[
    // AWS, and stores that are compatible with S3
    "AuthFailure",
    "ExpiredToken",
    "ExpiredTokenException",
    "InvalidAccessKeyId",
    "InvalidClientTokenId",
    "InvalidSignatureException",
    "InvalidToken",
    "RequestExpired",
    "RequestTimeTooSkewed",
    "SignatureDoesNotMatch",
    "TokenRefreshRequired",
    "UnrecognizedClientException",
    // Azure Storage
    "AuthenticationFailed",
    "InvalidAuthenticationInfo",
    // Google
    "API_KEY_EXPIRED",
    "API_KEY_INVALID",
    // Jira and Confluence
    "AUTHENTICATED_FAILED",
    "AUTHENTICATION_DENIED",
    // Slack
    "account_inactive",
    "invalid_auth",
    "token_expired",
    "token_revoked",
    // OAuth, and many other APIs
    "invalid_api_key",
    "invalid_token",
    // Django REST framework and GitHub have no code, but these fixed messages.
    "Invalid token.",
    "Invalid username/password.",
    "Bad credentials",
    "Maximum number of login attempts exceeded. Please try again later.",
];

/// ArcGIS sends this as the status, or as the code in the body.
const ARCGIS_INVALID_TOKEN: u16 = 498;

const CODE_HEADERS: [&str; 7] = [
    "x-amzn-errortype",
    "x-amzn-query-error",
    "x-amz-error-code",
    "x-minio-error-code",
    "x-ms-error-code",
    "x-seraph-loginreason",
    "x-slack-failure",
];

const CODE_FIELDS: [&str; 8] = [
    "/__type",
    "/Error/Code",
    "/code",
    "/detail",
    "/error",
    "/error/code",
    "/error/details/0/reason",
    "/message",
];

/// Whether `text` is one of `CODES`. AWS may put a namespace before the code, and a URL or the
/// party at fault after it.
fn is_code(text: &str) -> bool {
    text.split(['#', ':', ';', ',']).any(|part| CODES.contains(&part.trim()))
}

/// Whether the status and the headers, or the trailers, of a response refuse the credential.
pub fn in_head(status: u16, headers: &HeaderMap) -> bool {
    const GRPC_UNAUTHENTICATED: &str = "16";
    let lines = |name: &str| headers.get_all(name).iter().filter_map(|line| line.to_str().ok());
    status == ARCGIS_INVALID_TOKEN
        || lines("grpc-status").any(|code| code == GRPC_UNAUTHENTICATED)
        || CODE_HEADERS.into_iter().flat_map(lines).any(is_code)
        || matches!(status, 400 | 403)
            && lines("www-authenticate").any(|line| line.contains("invalid_token"))
}

pub fn is_gzipped(headers: &HeaderMap) -> bool {
    headers.get(header::CONTENT_ENCODING).is_some_and(|coding| coding == "gzip")
}

/// Whether the start of a JSON or XML body refuses the credential.
pub fn in_body(body: &[u8], is_gzipped: bool) -> bool {
    if is_gzipped {
        let mut plain = Vec::new();
        let _ = flate2::read::GzDecoder::new(body).take(MAX_BODY as u64).read_to_end(&mut plain);
        return in_body(&plain, false);
    }
    let text = String::from_utf8_lossy(&body[..body.len().min(MAX_BODY)]);
    let text = text.trim_start_matches('\u{feff}').trim_start();
    if text.starts_with('<') {
        let code = text.split_once("<Code>").and_then(|(_, rest)| rest.split_once('<'));
        return code.is_some_and(|(code, _)| CODES.contains(&code));
    }
    let json: Value = serde_json::from_str(text).unwrap_or_default();
    // Google's streaming methods wrap their error in an array.
    let json = json.get(0).unwrap_or(&json);
    let is_refusal = |field: &str| match (field, json.pointer(field).and_then(Value::as_str)) {
        ("/__type", Some(code)) => is_code(code),
        (_, code) => code.is_some_and(|code| CODES.contains(&code)),
    };
    CODE_FIELDS.into_iter().any(is_refusal) || json["error"]["code"] == ARCGIS_INVALID_TOKEN
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_code_counts_only_where_an_api_puts_its_code(code in prop::sample::select(CODES)) {
            for (body, is_refusal) in [
                ("<?xml version='1.0'?><Error><Code>@</Code><Message>", true),
                (r#"{"__type":"com.amazon.coral.service#@"}"#, true),
                (r#"[{"error":{"code":400,"details":[{"reason":"@"}]}}]"#, true),
                ("<Error><Code>NoSuchKey</Code><Key>@</Key><Code>@</Code>", false),
                (r#"{"message":"unknown field: @"}"#, false),
                (r#"{"echo":{"error":"@"}}"#, false),
                ("@", false),
            ] {
                prop_assert_eq!(in_body(body.replace('@', code).as_bytes(), false), is_refusal, "{}", body);
            }
        }
    }
}
