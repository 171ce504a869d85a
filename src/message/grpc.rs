//! Recognises gRPC calls, and converts refusals into responses that gRPC clients understand.

use http::{StatusCode, Version, header};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use pingora_http::{RequestHeader, ResponseHeader};

use super::headers::{self, Head, media_type};
use super::refusal::Refusal;

pub fn is_call(sent: &RequestHeader) -> bool {
    sent.version == Version::HTTP_2
        && media_type(&sent.headers)
            .strip_prefix(b"application/grpc")
            .is_some_and(|rest| matches!(rest, [] | [b'+', ..]))
}

/// Returns the gRPC status code for `refusal`.
fn status_of(refusal: Refusal) -> u16 {
    const INVALID_ARGUMENT: u16 = 3;
    const DEADLINE_EXCEEDED: u16 = 4;
    const PERMISSION_DENIED: u16 = 7;
    const RESOURCE_EXHAUSTED: u16 = 8;
    const UNIMPLEMENTED: u16 = 12;
    const INTERNAL: u16 = 13;
    const UNAVAILABLE: u16 = 14;
    const UNAUTHENTICATED: u16 = 16;
    match refusal.status {
        // The echo guard withheld the response, so the upstream has already handled this call.
        // UNAVAILABLE is avoided because it would make clients retry the call.
        _ if refusal.code == Refusal::ECHO.code => INTERNAL,
        _ if refusal == Refusal::CONNECT_TIMEOUT => UNAVAILABLE,
        401 => UNAUTHENTICATED,
        403 | 410 => PERMISSION_DENIED,
        404 | 405 => UNIMPLEMENTED,
        408 | 504 => DEADLINE_EXCEEDED,
        413 | 414 | 429 | 431 => RESOURCE_EXHAUSTED,
        502 | 503 => UNAVAILABLE,
        ..500 => INVALID_ARGUMENT,
        _ => INTERNAL,
    }
}

/// Converts `head`, the HTTP response head for `refusal`, into a complete gRPC response without a
/// body. gRPC calls this form "Trailers-Only".
pub fn refuse(head: &mut ResponseHeader, refusal: Refusal) {
    const ENCODED: &AsciiSet = &CONTROLS.add(b'%');
    let _ = head.set_status(StatusCode::OK);
    head.unset(&header::CONTENT_LENGTH);
    head.set_text("content-type", "application/grpc");
    head.set("grpc-status", status_of(refusal).into());
    let message = format!("{}: {}", refusal.code, refusal.detail);
    head.set("grpc-message", headers::value(utf8_percent_encode(&message, ENCODED).to_string()));
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_withheld_response_invites_a_retry() {
        let withheld =
            [Refusal::ECHO, Refusal::ECHO_UNREADABLE, Refusal::ECHO_TOO_LARGE, Refusal::ECHO_PIECE];
        assert_eq!(withheld.map(status_of), [13; 4]);
    }
}
