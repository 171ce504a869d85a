//! Which bodies a route rewrites, and the rewriting of one.

use http::{HeaderMap, Method, header};

use super::Links;
use super::json::JsonLinks;
use super::markup::{Dialect, MarkupLinks};
use crate::message::headers::media_type;

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    /// `rewrite_json`: every string value that starts like a link.
    AnyJson,
    Json,
    Html,
    Xml,
    /// The XML of WebDAV's own responses, and never a stored file.
    WebDav,
}

impl Format {
    pub fn may_answer(self, method: &Method) -> bool {
        self != Self::WebDav || !matches!(*method, Method::GET | Method::HEAD | Method::POST)
    }

    /// Whether a response with this header is in this format.
    pub fn fits(self, head: &HeaderMap) -> bool {
        let media = media_type(head).to_ascii_lowercase();
        let is_html = matches!(&media[..], b"text/html" | b"application/xhtml+xml")
            || media.ends_with(b"+html");
        let is_file = head
            .get(header::CONTENT_DISPOSITION)
            .is_some_and(|value| value.as_bytes().to_ascii_lowercase().starts_with(b"attachment"));
        match self {
            Self::AnyJson => media.ends_with(b"json"),
            _ if is_file => false,
            Self::Json => media.ends_with(b"json"),
            Self::Html => is_html,
            Self::Xml | Self::WebDav => {
                !is_html && (media.ends_with(b"/xml") || media.ends_with(b"+xml"))
            }
        }
    }
}

enum LinkFinder {
    Json(JsonLinks),
    Markup(MarkupLinks),
}

pub struct BodyLinks {
    links: Links,
    scanner: LinkFinder,
}

impl BodyLinks {
    pub fn new(links: Links, format: Format) -> Self {
        let scanner = match format {
            Format::AnyJson | Format::Json => {
                LinkFinder::Json(JsonLinks::new(format == Format::AnyJson))
            }
            Format::Html => LinkFinder::Markup(MarkupLinks::new(Dialect::Html)),
            Format::Xml => LinkFinder::Markup(MarkupLinks::new(Dialect::Xml)),
            Format::WebDav => LinkFinder::Markup(MarkupLinks::new(Dialect::WebDav)),
        };
        Self { links, scanner }
    }

    pub fn push(&mut self, chunk: &[u8], last: bool) -> Vec<u8> {
        let mut out = Vec::with_capacity(chunk.len() + 64);
        match &mut self.scanner {
            LinkFinder::Json(json) => json.push(&self.links, chunk, &mut out),
            LinkFinder::Markup(markup) => markup.push(&self.links, chunk, &mut out),
        }
        match &mut self.scanner {
            LinkFinder::Json(json) if last => json.finish(&mut out),
            LinkFinder::Markup(markup) if last => markup.finish(&mut out),
            _ => {}
        }
        out
    }
}
