//! Decides which content codings and charsets the echo guard can read, and edits requests so that
//! they ask upstreams for only those.

use http::{HeaderName, header};
use pingora_http::ResponseHeader;

use super::{Withheld, charset};
use crate::message::content_range::is_whole;
use crate::message::headers;
use crate::message::headers::{Head, HeaderLookup, items, media_type, same_name};

static GRPC_ACCEPT_ENCODING: HeaderName = HeaderName::from_static("grpc-accept-encoding");
static CONNECT_ACCEPT_ENCODING: HeaderName = HeaderName::from_static("connect-accept-encoding");

#[derive(Clone, Copy, PartialEq)]
pub enum Coding {
    Gzip,
    Deflate,
    Brotli,
    Zstd,
}

impl Coding {
    pub fn parse(name: &[u8]) -> Option<Self> {
        match &name.to_ascii_lowercase()[..] {
            b"gzip" | b"x-gzip" => Some(Self::Gzip),
            b"deflate" => Some(Self::Deflate),
            b"br" => Some(Self::Brotli),
            b"zstd" => Some(Self::Zstd),
            _ => None,
        }
    }

    /// Returns whether a request to an upstream may list this coding in `Accept-Encoding`. Brotli
    /// and zstd are left out, because decoding them needs megabytes of memory. They are still
    /// decoded if an upstream sends them unasked, as it may for a file that is stored compressed.
    pub fn is_offered(self) -> bool {
        matches!(self, Self::Gzip | Self::Deflate)
    }
}

fn is_identity(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"identity")
}

/// Removes the items that fail `is_readable` from the list in the header `name`. If no item is
/// left, the header is set to `fallback`.
fn narrow(
    request: &mut impl Head,
    name: &HeaderName,
    fallback: &'static str,
    is_readable: impl Fn(&[u8]) -> bool,
) {
    if !request.map().has(name) {
        return;
    }
    let is_readable = |item: &&[u8]| {
        is_readable(item.split(|byte| *byte == b';').next().unwrap_or_default().trim_ascii())
    };
    if items(request.map(), name).all(|item| is_readable(&item)) {
        return;
    }
    let kept = items(request.map(), name).filter(is_readable).collect::<Vec<_>>().join(&b", "[..]);
    match kept.is_empty() {
        true => request.set_text(name, fallback),
        false => request.set(name, headers::value(kept)),
    }
}

/// Restricts the codings and charsets that a request accepts to those that the echo guard can read.
///
/// `whole` is false for a range request. A range request may not accept any compression, because
/// the echo guard cannot decode a part of a compressed body.
pub fn restrict_accept_headers(request: &mut impl Head, whole: bool) {
    let is_alias = |name: &HeaderName, canonical| name != canonical && same_name(name, canonical);
    // Aliases such as `Accept_Encoding` are removed, because some servers read them as the real
    // header. WebSocket extensions are removed, because an extension such as compression could make
    // every message unreadable to the echo guard.
    request.unset_where(|name| {
        is_alias(name, "accept-encoding")
            || is_alias(name, "accept-charset")
            || same_name(name, "sec-websocket-extensions")
    });
    let is_readable = |name: &[u8]| {
        is_identity(name) || whole && Coding::parse(name).is_some_and(Coding::is_offered)
    };
    for name in [&header::ACCEPT_ENCODING, &GRPC_ACCEPT_ENCODING, &CONNECT_ACCEPT_ENCODING] {
        narrow(request, name, "identity", is_readable);
    }
    narrow(request, &header::ACCEPT_CHARSET, "utf-8", charset::is_readable);
}

/// Returns whether the body could be text. An error response counts as text, whatever its
/// `Content-Type` says.
pub fn is_text_like(response: &ResponseHeader) -> bool {
    let media = String::from_utf8_lossy(media_type(&response.headers)).to_ascii_lowercase();
    let words =
        ["json", "/xml", "+xml", "script", "urlencoded", "yaml", "toml", "csv", "graphql", "html"];
    ["text/", "multipart/", "message/"].iter().any(|kind| media.starts_with(kind))
        || words.iter().any(|word| media.contains(word))
        || response.status.as_u16() >= 400
        || !media.contains('/')
}

fn charsets(response: &ResponseHeader) -> impl Iterator<Item = &[u8]> {
    let values = response.headers.get_all(header::CONTENT_TYPE).into_iter();
    let parameters = values.flat_map(|value| value.as_bytes().split(|byte| *byte == b';').skip(1));
    parameters.filter_map(|parameter| {
        let (name, value) = parameter.trim_ascii().split_at_checked("charset".len())?;
        name.eq_ignore_ascii_case(b"charset").then_some(value)
    })
}

/// Returns whether `coding`, an item of `Content-Encoding` or `Transfer-Encoding`, leaves the body
/// as plain text. Some servers wrongly put a charset or a MIME label such as `7bit` in those
/// headers, and S3 leaves `aws-chunked` there.
fn leaves_text_plain(coding: &[u8]) -> bool {
    let labels = ["identity", "chunked", "aws-chunked", "7bit", "text", "plain", "raw"];
    labels.iter().any(|label| coding.eq_ignore_ascii_case(label.as_bytes()))
        || charset::is_readable(coding)
}

/// Returns the coding with which the body is compressed, or `None` if the body should be searched
/// without decoding. Fails if the echo guard cannot read the body.
pub fn coding(response: &ResponseHeader) -> Result<Option<Coding>, Withheld> {
    let (headers, media) = (&response.headers, response.headers.first(&header::CONTENT_TYPE));
    let has_parameters =
        media.is_some_and(|value| value.as_bytes().contains(&b';') || headers.has_repeats());
    if has_parameters && !charsets(response).all(charset::is_readable) {
        return Err(Withheld::Unreadable);
    }
    if !headers.has(&header::CONTENT_ENCODING) && !headers.has(&header::TRANSFER_ENCODING) {
        return Ok(None);
    }
    let names = items(&response.headers, &header::CONTENT_ENCODING)
        .chain(items(&response.headers, &header::TRANSFER_ENCODING));
    let mut names = names.filter(|name| !leaves_text_plain(name));
    match (names.next().map(Coding::parse), names.next()) {
        (None, _) => Ok(None),
        (Some(Some(coding)), None) if is_whole(response) => Ok(Some(coding)),
        // The body cannot be decoded, but it is not text. The request did not ask for this coding,
        // so the body is a binary file that is stored compressed. It is searched as it is.
        _ if !is_text_like(response) => Ok(None),
        _ => Err(Withheld::Unreadable),
    }
}
