//! The filters for a response body. The echo guard runs first. After it, either the body is trimmed
//! to the requested range or its links are rewritten.

use http::{Method, StatusCode, header};
use pingora_http::ResponseHeader;

use super::rewrite::Rewriter;
use crate::guard::range::{RequestedRange, Trimmer};
use crate::guard::{BodyGuard, Withheld};
use crate::message::body_memory::BodyMemory;
use crate::message::digests;
use crate::message::headers::{Head, HeaderLookup};
use crate::message::part::Chunk;
use crate::route::links::BodyLinks;

#[derive(Default)]
pub struct BodyFilters {
    guard: Option<BodyGuard>,
    trimmer: Option<Trimmer>,
    links: Option<Box<BodyLinks>>,
}

impl BodyFilters {
    /// Chooses the filters for a final response, and updates its headers to match the filtered
    /// body.
    pub fn new(
        rewriter: &Rewriter,
        requested_range: &RequestedRange,
        response: &mut ResponseHeader,
        memory: &BodyMemory,
    ) -> Result<Self, Withheld> {
        let has_body = rewriter.request.head.method != Method::HEAD
            && !matches!(response.status.as_u16(), 101 | 204 | 304)
            && response.headers.first(&header::CONTENT_LENGTH).is_none_or(|length| length != "0");
        let is_tunnel = response.status == StatusCode::SWITCHING_PROTOCOLS;
        let mut filters = Self::default();
        if let Some(scanner) = rewriter.scanner.filter(|_| has_body || is_tunnel) {
            filters.guard = Some(BodyGuard::new(scanner, response, memory)?);
            filters.trimmer =
                Trimmer::new(requested_range, scanner.max_match_length() as u64, response)?;
        }
        let format = rewriter.body_links().find(|format| format.fits(&response.headers));
        let rewritable = format.is_some()
            && response.status != StatusCode::PARTIAL_CONTENT
            && filters.trimmer.is_none()
            && response
                .headers
                .get(header::CONTENT_ENCODING)
                .is_none_or(|coding| coding == "identity");
        if let Some((links, format)) = rewritable.then(|| rewriter.links()).flatten().zip(format) {
            filters.links =
                has_body.then(|| Box::new(BodyLinks::new(links, format, rewriter.link_fields())));
            digests::remove(response);
            response.unset(&header::CONTENT_LENGTH);
            response.unset(&header::ACCEPT_RANGES);
        }
        Ok(filters)
    }

    /// Filters `chunk`, and replaces it with the bytes that may be sent now. Returns bytes that
    /// were kept back from earlier chunks, which must be sent before `chunk`.
    pub fn push(&mut self, chunk: &mut Chunk, last: bool) -> Result<Vec<u8>, Withheld> {
        match (&mut self.guard, &self.trimmer, &self.links) {
            (None, None, None) => return Ok(Vec::new()),
            (Some(BodyGuard::Plain(masker)), None, None) => {
                if let Some((released, length)) = masker.pass_if_clean(chunk, last) {
                    chunk.truncate(length);
                    return Ok(released);
                }
            }
            _ => {}
        }
        let mut body = std::mem::replace(chunk, Chunk::EMPTY).into_bytes();
        let lacks_end_margin =
            self.trimmer.as_ref().is_some_and(|trimmer| trimmer.lacks_end_margin);
        if let Some(guard) = &mut self.guard {
            body = guard.push(body, last && !lacks_end_margin)?;
        }
        if let Some(trimmer) = &mut self.trimmer {
            body = trimmer.push(body, last)?;
        }
        if let Some(links) = &mut self.links {
            body = links.push(&body, last).into();
        }
        *chunk = body.into();
        Ok(Vec::new())
    }

    /// Whether the body that is sent may differ from the upstream's.
    pub fn has_changed_body(&self) -> bool {
        self.has_masked() || self.trimmer.is_some() || self.links.is_some()
    }

    pub fn has_masked(&self) -> bool {
        self.guard.as_ref().is_some_and(BodyGuard::has_masked)
    }
}
