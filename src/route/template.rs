//! Builds the upstream's request target from a client's target and a template. The template is the
//! path and query of the configured upstream URL.
//!
//! A captured value is encoded for the part of the URL that it is inserted into, so it cannot add a
//! path segment or a query parameter.

use std::ops::Range;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::pattern;
use super::pattern::{Pattern, Segment};
use crate::credential::auth::{PATH_SECRET, TokenFields};
use crate::message::target::{Target, decode, segments};
use crate::message::{path, query};

/// The characters of a secret that must be percent-encoded in a path. Others, such as the `:` in a
/// Telegram token, are sent as they are.
const NOT_IN_PATH: &AsciiSet = &CONTROLS
    .add(b' ')
    .add(b'"')
    .add(b'#')
    .add(b'%')
    .add(b'<')
    .add(b'>')
    .add(b'?')
    .add(b'[')
    .add(b'\\')
    .add(b']')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');

#[derive(Clone, Debug, PartialEq)]
enum TemplatePart {
    Text(String),
    /// The segment of the client's path at this index.
    Capture(usize),
    /// The part of the client's path that follows the route's pattern.
    Rest,
    /// A `{credential.name}`, which is a field of the upstream's OAuth token response.
    Field(String),
    /// The `{credential}`, which is the secret of a `credential.path`.
    Secret,
}

#[derive(Clone, Debug)]
pub struct Template {
    path: Vec<TemplatePart>,
    query: Vec<TemplatePart>,
    /// The query parameters that a client may not set, as `query::loose_name` normalises their
    /// names.
    reserved: Vec<Vec<u8>>,
    /// The number of leading segments that the route's pattern matches. The part of a path after
    /// those segments is called the rest.
    matched: usize,
    /// Whether the part of the client's path after the route's pattern is appended to the upstream
    /// path. This is true unless the template inserts that part elsewhere.
    appends_rest: bool,
    /// Whether the route's pattern has a literal segment after a capture.
    text_follows_capture: bool,
}

/// Splits `text` into literal pieces, returned as `Ok`, and the names between braces, returned as
/// `Err`. `{{` and `}}` stand for literal braces.
pub fn pieces(mut text: &str) -> Result<Vec<Result<&str, &str>>, &'static str> {
    let mut pieces = Vec::new();
    while let Some(at) = text.find(['{', '}']) {
        pieces.push(Ok(&text[..at]));
        text = &text[at..];
        let end = if text.starts_with("{{") || text.starts_with("}}") {
            pieces.push(Ok(&text[..1]));
            1
        } else {
            let end = text
                .find('}')
                .filter(|end| *end > 1)
                .ok_or("pair each { with a }, or double it")?;
            pieces.push(Err(&text[1..end]));
            end
        };
        text = &text[end + 1..];
    }
    pieces.push(Ok(text));
    pieces.retain(|piece| *piece != Ok(""));
    Ok(pieces)
}

fn parse_parts(text: &str, pattern: &Pattern) -> Result<Vec<TemplatePart>, &'static str> {
    let part = |piece: Result<&str, &str>| match piece.map_err(|name| name.trim_start_matches('*'))
    {
        Ok(text) => Ok(TemplatePart::Text(text.into())),
        Err(name) if pattern.rest.as_deref() == Some(name) => Ok(TemplatePart::Rest),
        Err("credential") if pattern.position("credential").is_none() => Ok(TemplatePart::Secret),
        Err(name) => match name.strip_prefix("credential.") {
            Some(field) => Ok(TemplatePart::Field(field.into())),
            None => pattern
                .position(name)
                .map(TemplatePart::Capture)
                .ok_or("use only the {names} that the route's path has"),
        },
    };
    pieces(text)?.into_iter().map(part).collect()
}

impl Template {
    /// Parses `text`, the part of an upstream URL after the authority. `pattern` is the route's
    /// path pattern, which defines the captures that the template may use.
    pub fn parse(text: &str, pattern: &Pattern) -> Result<Self, &'static str> {
        let (path, query) = text.split_once('?').unwrap_or((text, ""));
        if !text.bytes().all(|byte| byte.is_ascii_graphic() && !b"#<>`\"".contains(&byte))
            || !path::is_safe(path.as_bytes())
        {
            return Err(
                "percent-encode spaces and other such characters, and leave out fragments and dot segments",
            );
        }
        let pairs = query.split('&').filter(|pair| !pair.is_empty());
        let reserved: Vec<_> = pairs.map(|pair| query::loose_name(pair.as_bytes())).collect();
        if reserved.iter().any(|name| name.contains(&b'{')) {
            return Err("use a {name} in the query only as a parameter's value");
        }
        let mut path = parse_parts(path, pattern)?;
        let query = parse_parts(query, pattern)?;
        // A template that ends in `/{rest}` is treated as if that ending were absent. The result is
        // the same, because the rest of the client's path is appended by default.
        if matches!(&path[..], [.., TemplatePart::Text(text), TemplatePart::Rest] if text.ends_with('/'))
        {
            path.pop();
        }
        let appends_rest =
            !path.contains(&TemplatePart::Rest) && !query.contains(&TemplatePart::Rest);
        let text_follows_capture = pattern.segments[pattern.fixed_segments()..]
            .iter()
            .any(|segment| matches!(segment, Segment::Literal(_)));
        let matched = pattern.segments.len();
        Ok(Self { path, query, reserved, matched, appends_rest, text_follows_capture })
    }

    /// Prevents clients from setting the query parameter `name`.
    pub fn reserve(&mut self, name: &str) {
        self.reserved.push(query::loose_name(name.as_bytes()));
    }

    /// Whether the template's query contains the `name=value` pair `pair` as literal text, so that
    /// no part of it comes from a client.
    pub fn has_fixed_pair(&self, pair: &[u8]) -> bool {
        let contains_pair = |text: &str| text.split('&').any(|literal| literal.as_bytes() == pair);
        self.query
            .iter()
            .any(|part| matches!(part, TemplatePart::Text(text) if contains_pair(text)))
    }

    /// Returns the names in the template's `{credential.name}` variables. Each names a field of the
    /// upstream's OAuth token response.
    pub fn fields(&self) -> impl Iterator<Item = &str> {
        self.path.iter().chain(&self.query).filter_map(|part| match part {
            TemplatePart::Field(name) => Some(name.as_str()),
            _ => None,
        })
    }

    pub fn has_secret(&self) -> bool {
        self.path.contains(&TemplatePart::Secret) || self.query.contains(&TemplatePart::Secret)
    }

    /// Returns the upstream's base path, if it is the same for every request.
    pub fn fixed_base(&self) -> Option<&str> {
        match &self.path[..] {
            [] if self.appends_rest => Some(""),
            [TemplatePart::Text(text)] if self.appends_rest => {
                Some(text.strip_suffix('/').unwrap_or(text))
            }
            _ => None,
        }
    }

    /// Returns the template's path up to its first variable, which is the part that is known
    /// without a request. It is `/` if the template does not start with literal text.
    pub fn leading_path(&self) -> &str {
        match self.path.first() {
            Some(TemplatePart::Text(text)) => text,
            _ => "/",
        }
    }

    /// Returns as much of the target as is known without a request: the path up to its first
    /// capture, and the query if it has no capture.
    pub fn known_target(&self, fields: &TokenFields) -> Vec<u8> {
        let is_known =
            |part: &TemplatePart| !matches!(part, TemplatePart::Capture(_) | TemplatePart::Rest);
        let known_parts = self.path.iter().take_while(|part| is_known(part)).count();
        let mut out = Vec::new();
        self.push(&mut out, &self.path[..known_parts], b"", fields, push_in_path);
        if out.is_empty() {
            out.push(b'/');
        }
        if !self.query.is_empty() && self.query.iter().all(is_known) {
            out.push(b'?');
            self.push(&mut out, &self.query, b"", fields, push_in_query);
        }
        out
    }

    /// Returns the upstream path that corresponds to the part of `path` that the route's pattern
    /// matches. Returns `None` if the remainder of `path` is not simply appended to that upstream
    /// path, because the upstream's links then cannot be mapped back to the route.
    pub fn base(&self, path: &[u8], fields: &TokenFields) -> Option<Vec<u8>> {
        let mut base = Vec::new();
        self.push(&mut base, &self.path, path, fields, push_in_path);
        base.pop_if(|last| *last == b'/');
        self.appends_rest.then_some(base)
    }

    /// Whether the values captured from `path` stay in their positions in the template, however the
    /// upstream interprets them.
    ///
    /// If more of the template follows a value, that value must not add a segment, become empty, or
    /// end the path with `?` or `#`. The value of a `{*rest}` capture is an exception: it may have
    /// any number of segments.
    pub fn confines(&self, path: &[u8]) -> bool {
        if self.fixed_base().is_some() {
            return true;
        }
        let mut out = Vec::new();
        // The position of each captured value in `out`, and whether the value includes a `{*rest}`
        // capture. Adjacent values are merged into one.
        let mut values: Vec<(Range<usize>, bool)> = Vec::new();
        for part in &self.path {
            let start = out.len();
            self.push(
                &mut out,
                std::slice::from_ref(part),
                path,
                &TokenFields::new(),
                push_in_path,
            );
            let is_rest = *part == TemplatePart::Rest;
            match (part, values.last_mut()) {
                (TemplatePart::Text(_), _) => {}
                // The value of a credential field is not known yet. It will be percent-encoded, so
                // any plain word can stand in for it.
                (TemplatePart::Field(_) | TemplatePart::Secret, _) => out.push(b'x'),
                (_, Some(last)) if last.0.end == start => {
                    *last = (last.0.start..out.len(), last.1 || is_rest)
                }
                _ => values.push((start..out.len(), is_rest)),
            }
        }
        let is_confined = |(value, is_rest): &(Range<usize>, bool)| {
            // A value can complete a percent-escape that the preceding text began, or begin an
            // escape that the following text completes. Those neighbouring bytes are checked
            // together with the value.
            let before = out[..value.start].iter().rev().take(2).position(|byte| *byte == b'%');
            let escape_length = before.map_or(0, |digits| digits + 1);
            let after = out[value.end..].iter().take_while(|byte| byte.is_ascii_alphanumeric());
            let text =
                [b"/", &out[value.start - escape_length..value.end + after.count()]].concat();
            let is_intact = |reading: &Vec<u8>| {
                memchr::memchr2(b'?', b'#', reading).is_none()
                    && (*is_rest || reading.len() > 1 && !reading[1..].contains(&b'/'))
            };
            path::readings(&text, false).is_ok_and(|all| all.iter().all(is_intact))
        };
        let is_last = |value: &Range<usize>| matches!(&out[value.end..], b"" | b"/");
        let mut inner =
            values.iter().filter(|(value, _)| self.text_follows_capture || !is_last(value));
        // A value that is harmless alone can still form a dot segment with the text around it.
        path::is_safe(&out) && inner.all(is_confined)
    }

    /// Builds the upstream's target for the client's target `sent`. `secret_pair` is the
    /// credential's `name=value` pair, if it has one, and becomes the last query parameter.
    pub fn render(
        &self,
        sent: Target,
        fields: &TokenFields,
        secret_pair: Option<&[u8]>,
    ) -> Vec<u8> {
        let mut out = Vec::with_capacity(64 + sent.path.len() + sent.query.map_or(0, <[u8]>::len));
        self.push(&mut out, &self.path, sent.path, fields, push_in_path);
        let rest = pattern::split(sent.path, self.matched).1;
        if self.appends_rest && !rest.is_empty() {
            out.pop_if(|last| *last == b'/');
            out.extend(rest);
        }
        if out.is_empty() {
            out.push(b'/');
        }
        if self.reserved.is_empty() {
            out.extend(sent.query.iter().flat_map(|query| [&b"?"[..], query]).flatten());
            return out;
        }
        out.push(b'?');
        self.push(&mut out, &self.query, sent.path, fields, push_in_query);
        if let Some(sent_query) = sent.query.filter(|sent_query| !sent_query.is_empty()) {
            query::push_except(&mut out, sent_query, &self.reserved);
        }
        if let Some(pair) = secret_pair {
            query::push_except(&mut out, pair, &[]);
        }
        out
    }

    /// Appends the rendered `parts` to `out`. Captures are read from `path`, and are appended by
    /// `push_value`.
    fn push(
        &self,
        out: &mut Vec<u8>,
        parts: &[TemplatePart],
        path: &[u8],
        fields: &TokenFields,
        push_value: fn(&mut Vec<u8>, &[u8]),
    ) {
        for part in parts {
            match part {
                TemplatePart::Text(text) => out.extend(text.as_bytes()),
                TemplatePart::Capture(index) => {
                    push_value(out, segments(path).nth(*index).unwrap_or_default())
                }
                TemplatePart::Rest => push_value(
                    out,
                    pattern::split(path, self.matched).1.get(1..).unwrap_or_default(),
                ),
                TemplatePart::Secret => {
                    let secret = fields.get(PATH_SECRET).map_or("", String::as_str);
                    push_value(out, utf8_percent_encode(secret, NOT_IN_PATH).to_string().as_bytes())
                }
                TemplatePart::Field(name) => {
                    query::push_component(out, fields.get(name).map_or(&[], |text| text.as_bytes()))
                }
            }
        }
    }
}

/// Appends a value that is encoded for a path to a query.
fn push_in_query(out: &mut Vec<u8>, raw: &[u8]) {
    query::push_component(out, &decode(raw))
}

/// Appends a captured value to a path. The value came from a path, so it is already encoded. Only
/// `;` is escaped, because it would start a path parameter.
fn push_in_path(out: &mut Vec<u8>, raw: &[u8]) {
    for byte in raw {
        match byte {
            b';' => out.extend(b"%3B"),
            _ => out.push(*byte),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::message::path::tests::{hostile_path, resolve};
    use crate::message::target;

    fn render(path: &str, upstream: &str, sent: &str) -> Option<String> {
        let pattern = Pattern::parse(path).unwrap();
        let sent = Target::new(sent.as_bytes());
        if !pattern.matches(sent.path) || !path::is_safe(sent.path) {
            return None;
        }
        let template = Template::parse(upstream, &pattern).unwrap();
        let target = String::from_utf8(template.render(sent, &TokenFields::new(), None)).unwrap();
        template.confines(sent.path).then_some(target)
    }

    #[test]
    fn places_the_rest_and_the_captures() {
        for (path, upstream, sent, expected) in [
            ("/a", "", "/a", "/"),
            ("/a", "/v1/", "/a", "/v1/"),
            ("/a/", "/v1/", "/a/x?", "/v1/x?"),
            ("/", "/v1", "/", "/v1/"),
            ("/a/{*rest}", "/{rest}", "/a/x/y%2f;v", "/x/y%2f;v"),
            ("/a/{*rest}", "/f?path={rest}", "/a/x/y+z", "/f?path=x%2Fy%2Bz"),
            ("/a/{id}", "/u/{id}.json", "/a/7;admin", "/u/7%3Badmin.json"),
            ("/a/{id}", "/u/{id}", "/a/x%2Fy/z", "/u/x%2Fy/z"),
            ("/a/{g}/{p}", "/p/{g}%2F{p}/issues", "/a/x/y%20z", "/p/x%2Fy%20z/issues"),
            ("/a/{*rest}", "/f/{rest}/meta", "/a/b/c%2Fd", "/f/b/c%2Fd/meta"),
            ("/a/{q}", "/s?q={q}", "/a/x&y=1?q=2&page=3", "/s?q=x%26y%3D1&page=3"),
        ] {
            assert_eq!(render(path, upstream, sent).as_deref(), Some(expected));
        }
    }

    #[test]
    fn a_value_followed_by_more_template_must_stay_one_segment() {
        for (path, upstream, sent) in [
            ("/a/{x}/{y}", "/v1/{x}{y}/z", "/a/%2/e."),
            ("/a/{x}/{y}", "/v1/{x}{y}/z", "/a/7%2/Fmail"),
            ("/a/{x}/{y}", "/v1/{x}/{y}", "/a/7%2Fmail/1"),
            ("/a/{x}", "/u/{x}/public", "/a/7%252Fmail"),
            ("/a/{x}", "/u/{x}/public", "/a/;"),
            ("/a/{x}", "/u/{x}.json", "/a/7%3F"),
            ("/a/{x}", "/u/{x}face", "/a/7%2"),
            ("/a/{x}/mail", "/m/{x}", "/a/7%2Fsecret/mail"),
            ("/a/{*rest}", "/f/{rest}/meta", "/a/b/c%23"),
        ] {
            assert_eq!(render(path, upstream, sent), None, "{sent}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn no_target_leaves_its_base(
            path in hostile_path(),
            times in 0usize..3,
            upstream in "/base(|/|/\\{x\\}|/\\{x\\}/\\{rest\\}|/\\.\\{x\\}/e|/%2\\{x\\}|/\\{rest\\}\\{x\\}/e)",
        ) {
            if let Some(target) = render("/r/{x}/{*rest}", &upstream, &format!("/r{path}")) {
                let resolved = resolve(&target, times);
                prop_assert!(target::below(resolved.as_bytes(), b"/base").is_some(), "{}", resolved);
            }
        }

        #[test]
        fn a_capture_adds_no_parameter_and_no_segment(
            value in "[a&=;+%23@:]{1,8}",
            sent_query in "([qQa]=[a;q=]{0,4}&){0,3}",
        ) {
            if let Some(target) = render("/r/{x}", "/s/{x}/e?q={x}", &format!("/r/{value}?{sent_query}")) {
                let target = Target::new(target.as_bytes());
                prop_assert_eq!(segments(target.path).count(), 3);
                let pairs = query::loose_pairs(target.query.unwrap());
                let set: Vec<_> = pairs.filter(|pair| query::loose_name(pair) == b"q").collect();
                prop_assert_eq!(set.len(), 1);
                prop_assert_eq!(decode(&set[0][2..]), decode(value.as_bytes()));
            }
        }
    }
}
