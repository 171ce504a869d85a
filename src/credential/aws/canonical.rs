//! Builds the canonical request, which is the text that an AWS signature covers.
//!
//! The result is the same as botocore's. The `aws-sigv4` crate is not used for this step, because
//! it damages a query that is not UTF-8 and does not treat a tab in a header as white space.

use http::{HeaderMap, HeaderName, Method, header};
use percent_encoding::{AsciiSet, CONTROLS, NON_ALPHANUMERIC, percent_decode, percent_encode};

use crate::message::refusal::Refusal;
use crate::message::target::Target;

const RESERVED: &AsciiSet = &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'~');
const RESERVED_IN_PATH: &AsciiSet = &RESERVED.remove(b'/');

/// Re-encodes `target` as AWS does when it verifies a signature. The meaning of the target does not
/// change.
pub fn target(target: Target, is_s3: bool) -> String {
    let recode = |text: &[u8], set| {
        percent_encode(&percent_decode(text).collect::<Vec<_>>(), set).to_string()
    };
    let path = match is_s3 {
        true => recode(target.path, RESERVED_IN_PATH),
        false => percent_encode(target.path, CONTROLS).to_string(),
    };
    let Some(query) = target.query else { return path };
    let query: Vec<_> = query.iter().map(|byte| if *byte == b'+' { b' ' } else { *byte }).collect();
    let pair = |pair: &[u8]| {
        let halves = pair.splitn(2, |byte| *byte == b'=');
        halves.map(|half| recode(half, RESERVED)).collect::<Vec<_>>().join("=")
    };
    let pairs = query.split(|byte| *byte == b'&').filter(|pair| !pair.is_empty());
    format!("{path}?{}", pairs.map(pair).collect::<Vec<_>>().join("&"))
}

/// The headers that a signature covers, sorted by name, with their white space normalised.
pub struct SignedHeaders<'a>(Vec<(&'a str, String)>);

impl<'a> SignedHeaders<'a> {
    /// Selects the headers that AWS requires to be signed. The other headers are left unsigned,
    /// because they may be changed on the way to AWS.
    pub fn of(headers: &'a HeaderMap) -> Result<Self, Refusal> {
        let is_signed = |name: &&HeaderName| {
            matches!(**name, header::HOST | header::CONTENT_TYPE)
                || *name == "content-md5"
                || name.as_str().starts_with("x-amz-")
        };
        let mut signed = Vec::new();
        for name in headers.keys().filter(is_signed) {
            let mut values = Vec::new();
            for value in headers.get_all(name) {
                let text = str::from_utf8(value.as_bytes()).map_err(|_| Refusal::UNSIGNABLE)?;
                values.push(text.split_ascii_whitespace().collect::<Vec<_>>().join(" "));
            }
            signed.push((name.as_str(), values.join(",")));
        }
        signed.sort_unstable();
        Ok(Self(signed))
    }

    pub fn names(&self) -> String {
        self.0.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(";")
    }
}

/// Returns the canonical request. `target` must come from the function `target`.
pub fn request(
    method: &Method,
    target: &str,
    is_s3: bool,
    headers: &SignedHeaders,
    payload_hash: &str,
) -> String {
    let (path, query) = target.split_once('?').unwrap_or((target, ""));
    // Every service but S3 merges repeated slashes, and encodes the path a second time.
    let path = if is_s3 {
        path.to_owned()
    } else {
        let mut merged = path.as_bytes().to_vec();
        merged.dedup_by(|a, b| *a == b'/' && *b == b'/');
        percent_encode(&merged, RESERVED_IN_PATH).to_string()
    };
    let pairs = query.split('&').filter(|pair| !pair.is_empty());
    let mut pairs: Vec<_> = pairs.map(|pair| pair.split_once('=').unwrap_or((pair, ""))).collect();
    pairs.sort_unstable();
    let query: Vec<_> = pairs.iter().map(|(name, value)| format!("{name}={value}")).collect();
    let lines: String = headers.0.iter().map(|(name, value)| format!("{name}:{value}\n")).collect();
    format!("{method}\n{path}\n{}\n{lines}\n{}\n{payload_hash}", query.join("&"), headers.names())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::message::target::decode;

    #[test]
    fn bytes_of_a_query_are_kept_and_white_space_is_merged() {
        let headers =
            [("x-amz-meta-a", "1\t 2"), ("host", "h"), ("x-amz-meta-a", "3"), ("accept", "*")];
        let headers = headers.map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap()));
        let headers = HeaderMap::from_iter(headers);
        let sent = target(Target::new(b"/a//b%20c?q=caf%e9&a-b=1&a"), false);
        assert_eq!(
            request(&Method::GET, &sent, false, &SignedHeaders::of(&headers).unwrap(), "hash"),
            "GET\n/a/b%2520c\na=&a-b=1&q=caf%E9\nhost:h\nx-amz-meta-a:1 2,3\n\nhost;x-amz-meta-a\nhash"
        );
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_canonical_target_means_the_same(sent in "/([a/+:é=&?]|%[23][0-9A-Fa-f]){0,12}") {
            let sent = Target::new(sent.as_bytes());
            let canonical = target(sent, true);
            let recoded = Target::new(canonical.as_bytes());
            prop_assert_eq!(decode(recoded.path), decode(sent.path));
            let pairs = |target: Target| {
                let query = target.query.unwrap_or_default();
                form_urlencoded::parse(query).into_owned().collect::<Vec<_>>()
            };
            prop_assert_eq!(pairs(recoded), pairs(sent));
            prop_assert_eq!(&target(recoded, true), &canonical);
        }
    }
}
