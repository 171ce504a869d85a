//! Which codings and charsets the guard can read. Upstreams are offered no others.

use http::{HeaderName, header};
use pingora_http::ResponseHeader;

use super::{Withheld, range};
use crate::message::headers;
use crate::message::headers::{Head, items, media_type, same_name};

static GRPC_ACCEPT_ENCODING: HeaderName = HeaderName::from_static("grpc-accept-encoding");
static CONNECT_ACCEPT_ENCODING: HeaderName = HeaderName::from_static("connect-accept-encoding");

#[derive(Clone, Copy, PartialEq)]
pub enum Coding {
    Gzip,
    Deflate,
}

impl Coding {
    pub fn parse(name: &[u8]) -> Option<Self> {
        match &name.to_ascii_lowercase()[..] {
            b"gzip" | b"x-gzip" => Some(Self::Gzip),
            b"deflate" => Some(Self::Deflate),
            _ => None,
        }
    }
}

fn is_identity(name: &[u8]) -> bool {
    name.eq_ignore_ascii_case(b"identity")
}

/// Whether a charset writes letters and digits as ASCII does, NULs apart. Nearly all do, and many
/// labels in use are no charset at all, so this knows those that do not.
fn is_readable_charset(name: &[u8]) -> bool {
    let name = String::from_utf8_lossy(name)
        .to_ascii_lowercase()
        .replace(|char: char| !char.is_ascii_alphanumeric(), "");
    let vendor =
        ["xibm", "csibm", "ibm", "ccsid", "cp", ""].iter().find_map(|own| name.strip_prefix(own));
    let digits: String =
        vendor.unwrap_or_default().chars().take_while(char::is_ascii_digit).collect();
    match digits.parse::<u32>() {
        // Most numbered code pages but these are EBCDIC.
        Ok(page) => {
            matches!(page, 367 | 437 | 646 | 720..=819 | 850..=869 | 874 | 932 | 936 | 949 | 950 | 1250..=1258 | 8859 | 88591 | 65001)
        }
        Err(_) => {
            !["ebcdic", "utf7", "scsu", "bocu", "ibmthai"].iter().any(|own| name.contains(own))
        }
    }
}

/// Leaves in the list `name` only the items that `is_readable`, or else `fallback`.
fn narrow(
    request: &mut impl Head,
    name: &HeaderName,
    fallback: &'static str,
    is_readable: impl Fn(&[u8]) -> bool,
) {
    if !request.map().contains_key(name) {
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

/// Narrows what a request accepts to what the guard can read. Part of a compressed body it cannot,
/// so only a request for a `whole` body may have it compressed.
pub fn narrow_offers(request: &mut impl Head, whole: bool) {
    let is_twin = |name: &HeaderName, own| name != own && same_name(name, own);
    // An extension of WebSocket, such as compression, may change every message.
    request.unset_where(|name| {
        is_twin(name, "accept-encoding")
            || is_twin(name, "accept-charset")
            || same_name(name, "sec-websocket-extensions")
    });
    let is_readable = |name: &[u8]| is_identity(name) || whole && Coding::parse(name).is_some();
    for name in [&header::ACCEPT_ENCODING, &GRPC_ACCEPT_ENCODING, &CONNECT_ACCEPT_ENCODING] {
        narrow(request, name, "identity", is_readable);
    }
    narrow(request, &header::ACCEPT_CHARSET, "utf-8", is_readable_charset);
}

/// Whether a body could be text. An error page could, whatever it claims to be.
fn is_text_like(response: &ResponseHeader) -> bool {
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

/// How the body of `response` is compressed; `None` if it is to be searched as it stands.
pub fn coding(response: &ResponseHeader) -> Result<Option<Coding>, Withheld> {
    if !charsets(response).all(is_readable_charset) {
        return Err(Withheld::Unreadable);
    }
    let names = items(&response.headers, &header::CONTENT_ENCODING)
        .chain(items(&response.headers, &header::TRANSFER_ENCODING));
    let mut names =
        names.filter(|name| !is_identity(name) && !name.eq_ignore_ascii_case(b"chunked"));
    match (names.next().map(Coding::parse), names.next()) {
        (None, _) => Ok(None),
        (Some(Some(coding)), None) if range::is_whole(response) => Ok(Some(coding)),
        // The upstream was not offered this, so it is a file that is stored that way.
        _ if !is_text_like(response) => Ok(None),
        _ => Err(Withheld::Unreadable),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn charsets_that_are_not_built_on_ascii_are_unreadable() {
        for name in [
            "=UTF-8",
            "=\"utf-16le\"",
            "utf-32",
            "ISO-8859-1",
            "cp1252",
            "IBM850",
            "Shift_JIS",
            "binary",
            "*",
        ] {
            assert!(is_readable_charset(name.as_bytes()), "{name}");
        }
        for name in [
            "=cp037",
            "IBM01140",
            "x-IBM1025",
            "ibm-1047_P100",
            "500",
            "ebcdic-cp-us",
            "UTF-7",
            "SCSU",
        ] {
            assert!(!is_readable_charset(name.as_bytes()), "{name}");
        }
    }
}
