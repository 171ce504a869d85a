//! Finding the links in HTML and XML while they stream.
//!
//! A library's rewriter would write each changed tag anew. Here no byte outside a link changes.

use super::Links;
use super::buffer::LinkBuffer;

const SLASHES: &[&[u8]] = &[b"&#x2f;", b"&#47;", b"&sol;"];

/// Longer than every name that means something here.
const LONGEST_NAME: usize = 64;

/// HTML's elements whose content is no markup, each as its end tag starts.
const RAW_TEXT: [&[u8]; 6] =
    [b"</script", b"</style", b"</textarea", b"</title", b"</xmp", b"</iframe"];

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Html,
    Xml,
    /// Only `href` elements. Other properties are users' data.
    WebDav,
}

#[derive(Clone, Copy, PartialEq)]
enum MarkupState {
    Text,
    /// After a `<`.
    Open,
    /// After a `<!`.
    Bang,
    TagName,
    InTag,
    AttributeName,
    BeforeValue,
    /// With its quote, if it has one.
    Value(Option<u8>),
    /// In a comment, a script or the like, which this text ends.
    Until(&'static [u8]),
}

pub struct MarkupLinks {
    dialect: Dialect,
    state: MarkupState,
    held: LinkBuffer,
    /// Both in lower case.
    tag: Vec<u8>,
    attribute: Vec<u8>,
    /// The last bytes, in lower case, the latest lowest.
    recent: u128,
}

fn is_any(name: &[u8], words: &str) -> bool {
    words.split(' ').any(|word| name == word.as_bytes())
}

fn local(name: &[u8]) -> &[u8] {
    name.rsplit(|byte| *byte == b':').next().unwrap_or(name)
}

fn add(name: &mut Vec<u8>, byte: u8) {
    if name.len() < LONGEST_NAME {
        name.push(byte.to_ascii_lowercase());
    }
}

impl MarkupLinks {
    pub fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            state: MarkupState::Text,
            held: LinkBuffer::default(),
            tag: Vec::new(),
            attribute: Vec::new(),
            recent: 0,
        }
    }

    pub fn push(&mut self, links: &Links, chunk: &[u8], out: &mut Vec<u8>) {
        for byte in chunk {
            self.recent = self.recent << 8 | u128::from(byte.to_ascii_lowercase());
            let ends_value = match self.state {
                MarkupState::Text => *byte == b'<',
                MarkupState::Value(Some(quote)) => *byte == quote,
                MarkupState::Value(None) => *byte == b'>' || byte.is_ascii_whitespace(),
                _ => false,
            };
            if ends_value && self.held.is_open() {
                self.release(links, out);
            }
            let before = self.state;
            self.state = self.next(*byte);
            match self.state {
                MarkupState::Value(None) if before == MarkupState::BeforeValue => {
                    self.held.open(b"");
                    self.held.push(*byte, out);
                }
                MarkupState::Value(_) if before == MarkupState::BeforeValue => {
                    out.push(*byte);
                    self.held.open(b"");
                }
                MarkupState::Text if before != MarkupState::Text && self.holds_text(before) => {
                    out.push(*byte);
                    self.held.open(b"/hH& \t\r\n");
                }
                _ => self.held.push(*byte, out),
            }
        }
    }

    pub fn finish(&mut self, out: &mut Vec<u8>) {
        out.extend(self.held.close());
    }

    fn saw(&self, text: &[u8]) -> bool {
        self.recent.to_be_bytes().ends_with(text)
    }

    /// Whether the text that begins now is an XML element's first.
    fn holds_text(&self, before: MarkupState) -> bool {
        let after_start_tag =
            !matches!(before, MarkupState::Open | MarkupState::Bang | MarkupState::Until(_));
        self.dialect != Dialect::Html && after_start_tag && !self.saw(b"/>")
    }

    fn next(&mut self, byte: u8) -> MarkupState {
        let is_html = self.dialect == Dialect::Html;
        let is_space = byte.is_ascii_whitespace();
        match (self.state, byte) {
            (MarkupState::Text | MarkupState::Open, b'<') => MarkupState::Open,
            (MarkupState::Open, b'!') => {
                self.tag.clear();
                MarkupState::Bang
            }
            (MarkupState::Open, b'?') if !is_html => MarkupState::Until(b"?>"),
            (MarkupState::Open, b'/' | b'?') => MarkupState::Until(b">"),
            (MarkupState::Open, _) if byte.is_ascii_alphabetic() || !is_html && !is_space => {
                self.tag = vec![byte.to_ascii_lowercase()];
                MarkupState::TagName
            }
            (MarkupState::Text | MarkupState::Open, _) | (MarkupState::Bang, b'>') => {
                MarkupState::Text
            }
            (MarkupState::Bang, _) => {
                add(&mut self.tag, byte);
                match &self.tag[..] {
                    b"--" => MarkupState::Until(b"-->"),
                    b"[cdata[" => MarkupState::Until(b"]]>"),
                    start if start == b"-" || b"[cdata[".starts_with(start) => MarkupState::Bang,
                    _ => MarkupState::Until(b">"),
                }
            }
            (MarkupState::Until(end), _) if self.saw(end) => MarkupState::Text,
            (MarkupState::Value(Some(quote)), _) if byte == quote => MarkupState::InTag,
            (MarkupState::Until(_) | MarkupState::Value(Some(_)), _) => self.state,
            (_, b'>') => {
                let raw = RAW_TEXT.iter().find(|end| end[2..] == self.tag[..]);
                raw.filter(|_| is_html && !self.saw(b"/>"))
                    .map_or(MarkupState::Text, |end| MarkupState::Until(end))
            }
            (MarkupState::BeforeValue, b'"' | b'\'') => MarkupState::Value(Some(byte)),
            (MarkupState::BeforeValue, _) if is_space => MarkupState::BeforeValue,
            (_, _) if is_space => MarkupState::InTag,
            (MarkupState::BeforeValue | MarkupState::Value(None), _) => MarkupState::Value(None),
            (_, b'/') => MarkupState::InTag,
            (MarkupState::TagName, _) => {
                add(&mut self.tag, byte);
                MarkupState::TagName
            }
            (_, b'=') => MarkupState::BeforeValue,
            (MarkupState::InTag | MarkupState::AttributeName, _) => {
                if self.state == MarkupState::InTag {
                    self.attribute.clear();
                }
                add(&mut self.attribute, byte);
                MarkupState::AttributeName
            }
        }
    }

    fn release(&mut self, links: &Links, out: &mut Vec<u8>) {
        let tag = &self.tag[..];
        let attribute = Some(&self.attribute[..]).filter(|_| self.state != MarkupState::Text);
        self.held.release(SLASHES, out, |text| match (self.dialect, attribute) {
            (Dialect::Html, Some(name)) => match local(name) {
                b"srcset" | b"imagesrcset" => Some(srcset(links, text)),
                b"content" if tag == b"meta" => {
                    links.refresh(text).or_else(|| links.absolute(text))
                }
                b"data" if tag == b"object" => links.url(text),
                name if is_any(name, "href src action formaction poster cite") => links.url(text),
                _ => None,
            },
            (Dialect::Xml | Dialect::WebDav, None) if local(tag) == b"href" => links.url(text),
            (Dialect::Xml, Some(name)) if is_any(local(name), "href src base") => links.url(text),
            // A namespace is a name, although it looks like a link.
            (Dialect::Xml, Some(name))
                if name.starts_with(b"xmlns")
                    || name.ends_with(b"namespace")
                    || is_any(name, "scheme term type rel") =>
            {
                None
            }
            (Dialect::Xml, _) => links.absolute(text),
            _ => None,
        });
    }
}

/// Rewrites the URLs of a list such as `/a.png 1x, /b.png 2x`. A URL may hold commas itself.
fn srcset(links: &Links, mut list: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    while !list.is_empty() {
        let mut take = |goes_on: &dyn Fn(&u8) -> bool| {
            let taken;
            (taken, list) = list.split_at(list.iter().take_while(|byte| goes_on(byte)).count());
            taken
        };
        out.extend(take(&|byte| *byte == b',' || byte.is_ascii_whitespace()));
        let url = take(&|byte| !byte.is_ascii_whitespace());
        out.extend(links.url(url).as_deref().unwrap_or(url));
        out.extend(take(&|byte| *byte != b',' && !url.ends_with(b",")));
    }
    out
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    /// In each piece, `@` is the base where it starts a link.
    const HTML: &[&str] = &[
        "<A  HREF='@/a?b&amp;c' title=\"/v1 > <a href='/v1'>\">/v1 http://up/v1</a>",
        "<img src=@/a alt=/v1><input disabled formaction = \" @ \"/>",
        "<img srcset='@/a,/v1 1x,@/b, data:a,/v1 2x'>",
        "<meta content='0; url=@/a' http-equiv=refresh>",
        "<script src='@'>'<a href=\"/v1\">'</SCRIPT >",
        "<!-- > <a href='/v1'> --><!DOCTYPE html>",
        "<textarea><a href=/v1></textarea>1 < 2 href='/v1'",
    ];
    const XML: &[&str] = &[
        "<?xml a='>' href='/v1'?><D:href>\n  @/a%20b </D:href>",
        "<a xmlns='http://up/v1' x:href='@' path='/v1'/>http://up/v1",
        "<key>/v1/a</key><p>http://up/v1 is it</p>",
        "<![CDATA[ > <href>/v1</href>]]><!--<href>/v1</href>-->",
    ];

    fn rewritten(dialect: Dialect, text: &str, size: usize) -> String {
        let links = Links::sample("/v1", "/x");
        let mut markup = MarkupLinks::new(dialect);
        let mut out = Vec::new();
        text.as_bytes().chunks(size).for_each(|chunk| markup.push(&links, chunk, &mut out));
        markup.finish(&mut out);
        String::from_utf8(out).unwrap()
    }

    #[test]
    fn a_whole_url_is_a_link_in_xml_but_not_in_a_webdav_property() {
        let text = "<next to='http://up/v1'>http:&#x2F;&#47;up/v1/a</next>";
        assert_eq!(
            rewritten(Dialect::Xml, text, 1),
            "<next to='https://pub/x'>https://pub/x/a</next>"
        );
        assert_eq!(rewritten(Dialect::WebDav, text, 1), text);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn links_change_and_nothing_else_at_any_split(
            dialect in 0usize..2,
            picks in prop::collection::vec(0usize..99, 1..6),
            size in 1usize..30,
        ) {
            let (dialect, pieces) = [(Dialect::Html, HTML), (Dialect::Xml, XML)][dialect];
            let page: String = picks.iter().map(|pick| pieces[pick % pieces.len()]).collect();
            prop_assert_eq!(rewritten(dialect, &page.replace('@', "/v1"), size), page.replace('@', "/x"));
        }

        #[test]
        fn text_without_a_link_passes_byte_for_byte(
            text in "(<|>|a|href|=|'|\"|/|!|-|\\?| |&#47;|script|srcset|,){0,30}",
            dialect in prop::sample::select(&[0, 1][..]),
        ) {
            prop_assert_eq!(rewritten([Dialect::Html, Dialect::Xml][dialect], &text, 3), text);
        }
    }
}
