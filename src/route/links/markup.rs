//! Rewrites the links in an HTML or XML body as it streams.
//!
//! No byte outside a link changes. This is why no library is used: a library's rewriter would
//! serialise every changed tag again.

use super::Links;
use super::buffer::LinkBuffer;

/// The character references that stand for a slash.
const ESCAPED_SLASHES: &[&[u8]] = &[b"&#x2f;", b"&#47;", b"&sol;"];

/// Tag and attribute names are truncated to this many bytes. Every name that matters here is
/// shorter.
const MAX_NAME_LENGTH: usize = 64;

/// The start of the end tag of each HTML element whose content is raw text instead of markup.
const RAW_TEXT: [&[u8]; 6] =
    [b"</script", b"</style", b"</textarea", b"</title", b"</xmp", b"</iframe"];

#[derive(Clone, Copy, PartialEq)]
pub enum Dialect {
    Html,
    Xml,
    /// XML in which only `href` elements are rewritten. Other WebDAV properties contain user data.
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
    /// Inside an attribute value. It contains the quote character, if the value is quoted.
    Value(Option<u8>),
    /// Skipping a comment, a script or similar content, until the given terminator.
    Until(&'static [u8]),
}

pub struct MarkupLinks {
    dialect: Dialect,
    state: MarkupState,
    buffer: LinkBuffer,
    /// The name of the current tag, in lower case.
    tag: Vec<u8>,
    /// The name of the current attribute, in lower case.
    attribute: Vec<u8>,
    /// The last 16 bytes of input, in lower case. The most recent byte is the least significant.
    recent: u128,
}

fn is_any(name: &[u8], words: &str) -> bool {
    words.split(' ').any(|word| name == word.as_bytes())
}

/// Returns `name` without its namespace prefix.
fn local_name(name: &[u8]) -> &[u8] {
    name.rsplit(|byte| *byte == b':').next().unwrap_or(name)
}

/// Whether an XML element or attribute with this lowercase `name` holds an identifier or stored
/// data. Such a value may look like a link, but programs compare it instead of following it.
fn is_identifier(name: &[u8]) -> bool {
    // The last word of names such as Atom's `id`, RSS's `guid`, SOAP's `soapAction` and S3's `Key`.
    const ENDINGS: &str = "id ids identifier name namespace ns key type action iri urn ref code value \
        schema schemalocation format algorithm method role profile class";
    // The names that Atom, RDF, SAML, SOAP and Dublin Core give to identifiers.
    const NAMES: &str = "scheme term rel about resource property vocab subject predicate issuer audience \
        recipient destination relatesto actor encodingstyle dialect system category domain source";
    let local = local_name(name);
    name.starts_with(b"xmlns")
        || is_any(local, NAMES)
        || ENDINGS.split(' ').any(|ending| local.ends_with(ending.as_bytes()))
}

fn push_name_byte(name: &mut Vec<u8>, byte: u8) {
    if name.len() < MAX_NAME_LENGTH {
        name.push(byte.to_ascii_lowercase());
    }
}

impl MarkupLinks {
    pub fn new(dialect: Dialect) -> Self {
        Self {
            dialect,
            state: MarkupState::Text,
            buffer: LinkBuffer::default(),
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
            if ends_value && self.buffer.is_open() {
                self.release(links, out);
            }
            let before = self.state;
            self.state = self.next_state(*byte);
            match self.state {
                MarkupState::Value(None) if before == MarkupState::BeforeValue => {
                    self.buffer.open(b"");
                    self.buffer.push(*byte, out);
                }
                MarkupState::Value(_) if before == MarkupState::BeforeValue => {
                    out.push(*byte);
                    self.buffer.open(b"");
                }
                MarkupState::Text
                    if before != MarkupState::Text && self.starts_element_text(before) =>
                {
                    out.push(*byte);
                    self.buffer.open(b"/hH& \t\r\n");
                }
                _ => self.buffer.push(*byte, out),
            }
        }
    }

    pub fn finish(&mut self, out: &mut Vec<u8>) {
        out.extend(self.buffer.close());
    }

    /// Whether the input so far ends with `text`, which must be in lower case.
    fn input_ends_with(&self, text: &[u8]) -> bool {
        self.recent.to_be_bytes().ends_with(text)
    }

    /// Whether the text that begins now directly follows an XML start tag, and so may be a link.
    /// `before` is the previous state.
    fn starts_element_text(&self, before: MarkupState) -> bool {
        let after_start_tag =
            !matches!(before, MarkupState::Open | MarkupState::Bang | MarkupState::Until(_));
        self.dialect != Dialect::Html && after_start_tag && !self.input_ends_with(b"/>")
    }

    /// Returns the state that follows `byte`, and records tag and attribute names along the way.
    fn next_state(&mut self, byte: u8) -> MarkupState {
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
                push_name_byte(&mut self.tag, byte);
                match &self.tag[..] {
                    b"--" => MarkupState::Until(b"-->"),
                    b"[cdata[" => MarkupState::Until(b"]]>"),
                    start if start == b"-" || b"[cdata[".starts_with(start) => MarkupState::Bang,
                    _ => MarkupState::Until(b">"),
                }
            }
            (MarkupState::Until(end), _) if self.input_ends_with(end) => MarkupState::Text,
            (MarkupState::Value(Some(quote)), _) if byte == quote => MarkupState::InTag,
            (MarkupState::Until(_) | MarkupState::Value(Some(_)), _) => self.state,
            (_, b'>') => {
                let raw = RAW_TEXT.iter().find(|end| end[2..] == self.tag[..]);
                raw.filter(|_| is_html && !self.input_ends_with(b"/>"))
                    .map_or(MarkupState::Text, |end| MarkupState::Until(end))
            }
            (MarkupState::BeforeValue, b'"' | b'\'') => MarkupState::Value(Some(byte)),
            (MarkupState::BeforeValue, _) if is_space => MarkupState::BeforeValue,
            (_, _) if is_space => MarkupState::InTag,
            (MarkupState::BeforeValue | MarkupState::Value(None), _) => MarkupState::Value(None),
            (_, b'/') => MarkupState::InTag,
            (MarkupState::TagName, _) => {
                push_name_byte(&mut self.tag, byte);
                MarkupState::TagName
            }
            (_, b'=') => MarkupState::BeforeValue,
            (MarkupState::InTag | MarkupState::AttributeName, _) => {
                if self.state == MarkupState::InTag {
                    self.attribute.clear();
                }
                push_name_byte(&mut self.attribute, byte);
                MarkupState::AttributeName
            }
        }
    }

    /// Writes the buffered attribute value or element text to `out`, and rewrites it if it is a
    /// link.
    fn release(&mut self, links: &Links, out: &mut Vec<u8>) {
        let tag = &self.tag[..];
        let attribute = Some(&self.attribute[..]).filter(|_| self.state != MarkupState::Text);
        self.buffer.release(ESCAPED_SLASHES, out, |text| match (self.dialect, attribute) {
            (Dialect::Html, Some(name)) => match local_name(name) {
                b"srcset" | b"imagesrcset" => Some(srcset(links, text)),
                b"content" if tag == b"meta" => {
                    links.refresh(text).or_else(|| links.absolute(text))
                }
                b"data" if tag == b"object" => links.url(text),
                name if is_any(name, "href src action formaction poster cite") => links.url(text),
                _ => None,
            },
            (Dialect::Xml | Dialect::WebDav, None) if local_name(tag) == b"href" => links.url(text),
            (Dialect::Xml, Some(name)) if is_any(local_name(name), "href src base") => {
                links.url(text)
            }
            (Dialect::Xml, _) if is_identifier(attribute.unwrap_or(tag)) => None,
            (Dialect::Xml, _) => links.absolute(text),
            _ => None,
        });
    }
}

/// Rewrites the URLs in a `srcset` list such as `/a.png 1x, /b.png 2x`. The list cannot simply be
/// split at commas, because a URL may contain them.
fn srcset(links: &Links, mut list: &[u8]) -> Vec<u8> {
    let mut out = Vec::new();
    while !list.is_empty() {
        let mut take = |predicate: &dyn Fn(&u8) -> bool| {
            let taken;
            (taken, list) = list.split_at(list.iter().take_while(|byte| predicate(byte)).count());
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

    /// Sample fragments of HTML. `@` marks each base path that must be rewritten.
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
        "<atom:id>http://up/v1/a</atom:id><guid isPermaLink='true'>http://up/v1</guid>",
        "<a rdf:about='http://up/v1' entityID='http://up/v1' xsi:schemaLocation='http://up/v1'/>",
        "<wsa:Action>http://up/v1</wsa:Action><Key>http://up/v1</Key><Issuer>http://up/v1</Issuer>",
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
