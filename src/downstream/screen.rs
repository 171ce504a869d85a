//! The checks of a request head that apply on every listener.

use http::{Version, header};
use pingora_http::RequestHeader;

use crate::config::Limits;
use crate::message::headers::HeaderLookup;
use crate::message::origin::is_authority;
use crate::message::refusal::Refusal;
use crate::message::request::{host, is_options_asterisk, sent_target};
use crate::message::{framing, headers};
use crate::route::overrides;

/// Refuses a head that is too large or malformed, or whose method is never forwarded.
pub fn screen(head: &RequestHeader, limits: &Limits) -> Result<(), Refusal> {
    if head.raw_path().len() > limits.target_length {
        Err(Refusal::TARGET_TOO_LONG)
    } else if headers::size(&head.headers) > limits.header_size {
        Err(Refusal::HEADER_TOO_LARGE)
    } else if overrides::is_never_forwarded(&head.method) {
        Err(Refusal::METHOD)
    } else if !(sent_target(head).path.starts_with(b"/") || is_options_asterisk(head))
        || !is_authority(host(head))
        || framing::has_misplaced_chunked(&head.headers)
        || head.version == Version::HTTP_11 && !head.headers.has(&header::HOST)
    {
        Err(Refusal::MALFORMED)
    } else {
        Ok(())
    }
}
