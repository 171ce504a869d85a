//! The path and query of an upstream URL, and how a request's target is put into them.
//!
//! A captured value is encoded for where it lands, so it can add no segment and no parameter.

use std::ops::Range;

use super::pattern;
use super::pattern::{Pattern, Segment};
use crate::credential::auth::TokenFields;
use crate::message::target::{Target, decode, segments};
use crate::message::{path, query};

#[derive(Clone, Debug, PartialEq)]
enum TemplatePart {
    Text(String),
    Capture(usize),
    Rest,
    Field(String),
}

#[derive(Clone, Debug)]
pub struct Template {
    path: Vec<TemplatePart>,
    query: Vec<TemplatePart>,
    /// The loose names of the parameters that a client may not set.
    reserved: Vec<Vec<u8>>,
    /// How many segments the route's pattern takes. What follows them is the rest.
    matched: usize,
    /// Whether the rest goes at the end of the path, as it does unless the template places it.
    appends_rest: bool,
    /// Whether the route's path goes on with plain text after a capture.
    text_follows_capture: bool,
}

/// Splits `text` into plain pieces and the names between braces. `{{` and `}}` are plain braces.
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

fn parts(text: &str, pattern: &Pattern) -> Result<Vec<TemplatePart>, &'static str> {
    let part = |piece: Result<&str, &str>| match piece.map_err(|name| name.trim_start_matches('*'))
    {
        Ok(text) => Ok(TemplatePart::Text(text.into())),
        Err(name) if pattern.rest.as_deref() == Some(name) => Ok(TemplatePart::Rest),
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
    /// `text` is what follows the authority in an upstream URL.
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
        let mut path = parts(path, pattern)?;
        let query = parts(query, pattern)?;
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

    /// Keeps clients from setting the parameter `name`.
    pub fn reserve(&mut self, name: &str) {
        self.reserved.push(query::loose_name(name.as_bytes()));
    }

    /// Whether the operator has written this pair into the query, with no part of it from a client.
    pub fn has_fixed_pair(&self, pair: &[u8]) -> bool {
        let holds = |text: &str| text.split('&').any(|own| own.as_bytes() == pair);
        self.query.iter().any(|part| matches!(part, TemplatePart::Text(text) if holds(text)))
    }

    /// The fields of the credential that the template uses.
    pub fn fields(&self) -> impl Iterator<Item = &str> {
        self.path.iter().chain(&self.query).filter_map(|part| match part {
            TemplatePart::Field(name) => Some(name.as_str()),
            _ => None,
        })
    }

    /// The base path, if it is the same for every request.
    pub fn fixed_base(&self) -> Option<&str> {
        match &self.path[..] {
            [] if self.appends_rest => Some(""),
            [TemplatePart::Text(text)] if self.appends_rest => {
                Some(text.strip_suffix('/').unwrap_or(text))
            }
            _ => None,
        }
    }

    /// The path before any captured value: all that can be asked for without a request.
    pub fn leading_path(&self) -> &str {
        match self.path.first() {
            Some(TemplatePart::Text(text)) => text,
            _ => "/",
        }
    }

    /// The upstream path that the matched part of `path` stands for, if links can be mapped back.
    pub fn base(&self, path: &[u8], fields: &TokenFields) -> Option<Vec<u8>> {
        let mut base = Vec::new();
        self.push(&mut base, &self.path, path, fields, push_in_path);
        base.pop_if(|last| *last == b'/');
        self.appends_rest.then_some(base)
    }

    /// Whether the values that `path` gives the template stay in their places, however they are
    /// read. A value that the template goes on after may not add a segment, vanish or end the path.
    pub fn confines(&self, path: &[u8]) -> bool {
        if self.fixed_base().is_some() {
            return true;
        }
        let mut out = Vec::new();
        // Where each captured value stands in `out`, and whether it holds the rest.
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
                // A field is not known yet, and is encoded so that it could be any plain word.
                (TemplatePart::Field(_), _) => out.push(b'x'),
                (_, Some(last)) if last.0.end == start => {
                    *last = (last.0.start..out.len(), last.1 || is_rest)
                }
                _ => values.push((start..out.len(), is_rest)),
            }
        }
        let stays = |(value, is_rest): &(Range<usize>, bool)| {
            // A value can finish an escape that the text before it began, and begin one too.
            let before = out[..value.start].iter().rev().take(2).position(|byte| *byte == b'%');
            let begun = before.map_or(0, |digits| digits + 1);
            let after = out[value.end..].iter().take_while(|byte| byte.is_ascii_alphanumeric());
            let text = [b"/", &out[value.start - begun..value.end + after.count()]].concat();
            let is_whole = |reading: &Vec<u8>| {
                memchr::memchr2(b'?', b'#', reading).is_none()
                    && (*is_rest || reading.len() > 1 && !reading[1..].contains(&b'/'))
            };
            path::readings(&text, false).is_ok_and(|all| all.iter().all(is_whole))
        };
        let is_last = |value: &Range<usize>| matches!(&out[value.end..], b"" | b"/");
        let mut inner =
            values.iter().filter(|(value, _)| self.text_follows_capture || !is_last(value));
        // Harmless values can still spell a dot segment together with the text around them.
        path::is_safe(&out) && inner.all(stays)
    }

    /// The upstream's target, with `secret_pair` as its last parameter.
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
        self.push(&mut out, &self.query, sent.path, fields, |out, raw| {
            query::push_component(out, &decode(raw))
        });
        if let Some(own) = sent.query.filter(|own| !own.is_empty()) {
            query::push_except(&mut out, own, &self.reserved);
        }
        if let Some(pair) = secret_pair {
            query::push_except(&mut out, pair, &[]);
        }
        out
    }

    fn push(
        &self,
        out: &mut Vec<u8>,
        parts: &[TemplatePart],
        path: &[u8],
        fields: &TokenFields,
        value: fn(&mut Vec<u8>, &[u8]),
    ) {
        for part in parts {
            match part {
                TemplatePart::Text(text) => out.extend(text.as_bytes()),
                TemplatePart::Capture(index) => {
                    value(out, segments(path).nth(*index).unwrap_or_default())
                }
                TemplatePart::Rest => {
                    value(out, pattern::split(path, self.matched).1.get(1..).unwrap_or_default())
                }
                TemplatePart::Field(name) => {
                    query::push_component(out, fields.get(name).map_or(&[], |text| text.as_bytes()))
                }
            }
        }
    }
}

/// A value from the path is already fit for a path, except that `;` would start a parameter.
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
    fn a_value_that_the_template_goes_on_after_stays_one_segment() {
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
                let landed = resolve(&target, times);
                prop_assert!(target::below(landed.as_bytes(), b"/base").is_some(), "{}", landed);
            }
        }

        #[test]
        fn a_capture_adds_no_parameter_and_no_segment(
            value in "[a&=;+%23@:]{1,8}",
            own in "([qQa]=[a;q=]{0,4}&){0,3}",
        ) {
            if let Some(target) = render("/r/{x}", "/s/{x}/e?q={x}", &format!("/r/{value}?{own}")) {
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
