//! Selects the response bodies in which a route rewrites links, and rewrites such a body as it
//! streams.

use http::{HeaderMap, Method, header};

use super::Links;
use super::fields::LinkFields;
use super::json::JsonLinks;
use super::markup::{Dialect, MarkupLinks};
use crate::message::headers::media_type;

/// A body format in which links can be rewritten.
#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    /// JSON under the `rewrite_json` setting: every string value that starts like a link is
    /// rewritten.
    AnyJson,
    /// JSON in which only absolute URLs, and paths under keys such as `href`, are rewritten.
    Json,
    Html,
    Xml,
    /// The XML of WebDAV protocol responses. It never applies to the contents of a stored file.
    WebDav,
}

impl Format {
    pub fn is_json(self) -> bool {
        matches!(self, Self::AnyJson | Self::Json)
    }

    /// Whether the response to a request with this method can be in this format. On a WebDAV
    /// server, GET, HEAD and POST may return a stored file, which must not be changed.
    pub fn applies_to_method(self, method: &Method) -> bool {
        self != Self::WebDav || !matches!(*method, Method::GET | Method::HEAD | Method::POST)
    }

    /// Whether a response with the headers `head` has a body in this format. An attachment matches
    /// only `AnyJson`.
    pub fn fits(self, head: &HeaderMap) -> bool {
        let media = media_type(head).to_ascii_lowercase();
        let is_html = matches!(&media[..], b"text/html" | b"application/xhtml+xml")
            || media.ends_with(b"+html");
        let is_attachment = head
            .get(header::CONTENT_DISPOSITION)
            .is_some_and(|value| value.as_bytes().to_ascii_lowercase().starts_with(b"attachment"));
        match self {
            Self::AnyJson => media.ends_with(b"json"),
            _ if is_attachment => false,
            // GitHub gives a stored file a type such as `application/vnd.github.raw+json`.
            Self::Json => media.ends_with(b"json") && !media.ends_with(b".raw+json"),
            Self::Html => is_html,
            Self::Xml | Self::WebDav => {
                !is_html && (media.ends_with(b"/xml") || media.ends_with(b"+xml"))
            }
        }
    }
}

enum LinkScanner {
    Json(JsonLinks),
    Markup(MarkupLinks),
}

pub struct BodyLinks {
    links: Links,
    scanner: LinkScanner,
}

impl BodyLinks {
    /// `fields` confines the rewriting of JSON, and has no effect on other formats.
    pub fn new(links: Links, format: Format, fields: Option<LinkFields>) -> Self {
        let scanner = match format {
            Format::AnyJson | Format::Json => {
                LinkScanner::Json(JsonLinks::new(format == Format::AnyJson, fields))
            }
            Format::Html => LinkScanner::Markup(MarkupLinks::new(Dialect::Html)),
            Format::Xml => LinkScanner::Markup(MarkupLinks::new(Dialect::Xml)),
            Format::WebDav => LinkScanner::Markup(MarkupLinks::new(Dialect::WebDav)),
        };
        Self { links, scanner }
    }

    /// Processes the next chunk of the body, and returns the bytes that are ready to send. An
    /// incomplete link stays buffered until a later chunk, unless `last` is true.
    pub fn push(&mut self, chunk: &[u8], last: bool) -> Vec<u8> {
        let mut out = Vec::with_capacity(chunk.len() + 64);
        match &mut self.scanner {
            LinkScanner::Json(json) => json.push(&self.links, chunk, &mut out),
            LinkScanner::Markup(markup) => markup.push(&self.links, chunk, &mut out),
        }
        match &mut self.scanner {
            LinkScanner::Json(json) if last => json.finish(&mut out),
            LinkScanner::Markup(markup) if last => markup.finish(&mut out),
            _ => {}
        }
        out
    }
}
