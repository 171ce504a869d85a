//! Removes a field from a form body. All other bytes of the body are kept.

use std::ops::Range;

use http::{HeaderMap, header};
use memchr::memmem;

use super::headers::{media_type, unquoted};
use super::query::loose_name;

/// A field whose name and value are longer than this is not read, so that a large upload is never
/// decoded.
const MAX_FIELD: usize = 2048;

pub enum FormEncoding {
    Url,
    /// `multipart/form-data`, with the text that starts each part: a line break, `--` and the
    /// boundary.
    Multipart(Vec<u8>),
}

/// Returns the value of the parameter `name` in a header value such as `form-data; name="a"`.
fn parameter<'a>(value: &'a [u8], name: &str) -> Option<&'a [u8]> {
    value.split(|byte| *byte == b';').skip(1).find_map(|pair| {
        let (key, text) = pair.split_at(memchr::memchr(b'=', pair)?);
        let text = unquoted(text[1..].trim_ascii());
        key.trim_ascii().eq_ignore_ascii_case(name.as_bytes()).then_some(text)
    })
}

/// Returns the field's name and value in one part of a multipart body.
fn part_field(part: &[u8]) -> Option<(&[u8], &[u8])> {
    let (head, value) = part.split_at(memmem::find(part, b"\r\n\r\n")?);
    let is_disposition =
        |line: &&[u8]| line.to_ascii_lowercase().starts_with(b"content-disposition:");
    let disposition = head.split(|byte| *byte == b'\n').find(is_disposition)?;
    Some((parameter(disposition, "name")?, value.trim_ascii()))
}

impl FormEncoding {
    /// Returns the encoding that a request's `Content-Type` declares, if it declares a form.
    pub fn of(headers: &HeaderMap) -> Option<Self> {
        match &media_type(headers).to_ascii_lowercase()[..] {
            b"application/x-www-form-urlencoded" => Some(Self::Url),
            b"multipart/form-data" => {
                let boundary =
                    parameter(headers.get(header::CONTENT_TYPE)?.as_bytes(), "boundary")?;
                Some(Self::Multipart([b"\r\n--", boundary].concat()))
            }
            _ => None,
        }
    }

    /// Removes each field called `name` whose value `is_wanted` accepts, and returns the first such
    /// value. The name matches as loosely as a server may read it.
    pub fn take_field(
        &self,
        body: &mut Vec<u8>,
        name: &str,
        is_wanted: impl Fn(&[u8]) -> bool,
    ) -> Option<String> {
        let name = loose_name(name.as_bytes());
        let mut first = None;
        let mut is_taken = |key: &[u8], value: &[u8]| {
            let is_taken = is_wanted(value) && loose_name(key) == name;
            if is_taken && first.is_none() {
                first = Some(String::from_utf8_lossy(value).into_owned());
            }
            is_taken
        };
        let mut removed = Vec::new();
        match self {
            Self::Url => {
                let mut start = 0;
                for pair in body.split_inclusive(|byte| *byte == b'&') {
                    let field = (pair.len() <= MAX_FIELD)
                        .then(|| form_urlencoded::parse(pair).next())
                        .flatten();
                    if field.is_some_and(|(_, value)| is_taken(pair, value.as_bytes())) {
                        removed.push(start..start + pair.len());
                    }
                    start += pair.len();
                }
            }
            Self::Multipart(delimiter) => {
                // The first delimiter needs no line break before it.
                let opening = body.starts_with(&delimiter[2..]).then_some(0);
                let mut starts = opening
                    .into_iter()
                    .chain(memmem::find_iter(body, delimiter).map(|at| at + 2))
                    .peekable();
                while let Some((start, &end)) = starts.next().zip(starts.peek()) {
                    let field =
                        (end - start <= MAX_FIELD).then(|| part_field(&body[start..end])).flatten();
                    if field.is_some_and(|(key, value)| is_taken(key, value)) {
                        removed.push(start..end);
                    }
                }
            }
        }
        // The last field of a URL-encoded form has no `&` of its own, so the one before it must go.
        let removes_last =
            removed.last().is_some_and(|range| range.end == body.len()) && !body.ends_with(b"&");
        remove_ranges(body, &removed);
        body.pop_if(|last| removes_last && *last == b'&');
        first
    }
}

/// Removes `ranges`, which must be in order, in one pass.
fn remove_ranges(body: &mut Vec<u8>, ranges: &[Range<usize>]) {
    let Some(mut length) = ranges.first().map(|range| range.start) else { return };
    for (index, range) in ranges.iter().enumerate() {
        let kept = range.end..ranges.get(index + 1).map_or(body.len(), |next| next.start);
        body.copy_within(kept.clone(), length);
        length += kept.len();
    }
    body.truncate(length);
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn only_the_wanted_fields_are_removed(
            fields in prop::collection::vec(("(token|Token|tokens|a)", "(key|other|--b|)"), 1..6),
        ) {
            let encode = |encoding: &FormEncoding, fields: &[&(String, String)]| {
                let each = |form: fn(&str, &str) -> String| fields.iter().map(move |(name, value)| form(name, value));
                match encoding {
                    FormEncoding::Url => each(|name, value| format!("{name}={value}")).collect::<Vec<_>>().join("&"),
                    FormEncoding::Multipart(_) => each(|name, value| {
                        format!("--bb\r\nContent-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}\r\n")
                    }).collect::<String>() + "--bb--\r\n",
                }
            };
            let is_wanted = |(name, value): &&(String, String)| name.len() == 5 && value == "key";
            let (taken, kept): (Vec<_>, Vec<_>) = fields.iter().partition(is_wanted);
            for encoding in [FormEncoding::Url, FormEncoding::Multipart(b"\r\n--bb".into())] {
                let mut body = encode(&encoding, &Vec::from_iter(&fields)).into_bytes();
                let value = encoding.take_field(&mut body, "token", |value| value == b"key");
                prop_assert_eq!(value.is_some(), !taken.is_empty());
                prop_assert_eq!(String::from_utf8(body).unwrap(), encode(&encoding, &kept));
            }
        }
    }
}
