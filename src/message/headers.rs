//! Looks up and edits the headers of a request or a response.

use std::iter::Flatten;
use std::option;

use bytes::Bytes;
use http::header::{self, GetAll, HeaderMap, HeaderName, HeaderValue};
use pingora_http::{IntoCaseHeaderName, RequestHeader, ResponseHeader};
use smallvec::SmallVec;

/// For a map with at most this many headers, a linear search is cheaper than hashing the name.
const MAX_LINEAR_SEARCH: usize = 6;

/// Header lookups that use a linear search in a small map and hashing in a large map.
pub trait HeaderLookup {
    fn has(&self, name: &HeaderName) -> bool;
    fn first(&self, name: &HeaderName) -> Option<&HeaderValue>;
    /// Whether any header name appears on more than one line.
    fn has_repeats(&self) -> bool;
    /// Returns every value of the header `name`, in order.
    fn lines(&self, name: &HeaderName) -> Lines<'_>;
}

type Lines<'a> = Flatten<option::IntoIter<GetAll<'a, HeaderValue>>>;

impl HeaderLookup for HeaderMap {
    #[inline(always)]
    fn has(&self, name: &HeaderName) -> bool {
        match self.len() {
            ..=MAX_LINEAR_SEARCH => self.keys().any(|key| key == name),
            _ => self.contains_key(name),
        }
    }

    #[inline(always)]
    fn first(&self, name: &HeaderName) -> Option<&HeaderValue> {
        match self.len() {
            ..=MAX_LINEAR_SEARCH => {
                self.iter().find(|(key, _)| *key == name).map(|(_, value)| value)
            }
            _ => self.get(name),
        }
    }

    #[inline(always)]
    fn has_repeats(&self) -> bool {
        self.len() > self.keys_len()
    }

    #[inline(always)]
    fn lines(&self, name: &HeaderName) -> Lines<'_> {
        (self.len() > MAX_LINEAR_SEARCH || self.has(name))
            .then(|| self.get_all(name))
            .into_iter()
            .flatten()
    }
}

/// The header edits that work on both requests and responses.
///
/// Adding a header cannot fail, because every name has already been validated, either at compile
/// time or when the config was loaded.
pub trait Head {
    fn map(&self) -> &HeaderMap;
    /// Sets the header `name`, replacing any values that it already has.
    fn set(&mut self, name: impl IntoCaseHeaderName, value: HeaderValue);
    /// Appends a value to the header `name`, keeping any values that it already has.
    fn add(&mut self, name: impl IntoCaseHeaderName, value: HeaderValue);
    fn unset(&mut self, name: &HeaderName);

    fn set_text(&mut self, name: impl IntoCaseHeaderName, text: &'static str) {
        self.set(name, HeaderValue::from_static(text));
    }

    /// Sets the header `name`, and removes every header that a server may confuse with it, such as
    /// `X_Key` for `X-Key`. See `same_name`.
    fn replace(&mut self, name: &CasedName, value: &HeaderValue) {
        let key = name.key.as_str();
        self.unset_where(|sent| same_name(sent, key) && *sent != name.key);
        self.set(name.written(), value.clone());
    }

    /// Passes each value of the header `name` to `change`, and replaces the value if `change`
    /// returns `Some`. The values keep their order.
    fn rewrite(&mut self, name: &HeaderName, mut change: impl FnMut(&[u8]) -> Option<Vec<u8>>) {
        let old = self.map().get_all(name);
        let new: Vec<_> = old
            .iter()
            .map(|old| change(old.as_bytes()).map_or_else(|| old.clone(), value))
            .collect();
        if !old.iter().eq(&new) {
            self.unset(name);
            new.into_iter().for_each(|new| self.add(name, new));
        }
    }

    fn unset_where(&mut self, mut unwanted: impl FnMut(&HeaderName) -> bool) {
        let mut names = SmallVec::<[HeaderName; 2]>::new();
        for name in self.map().keys().filter(|name| unwanted(name)) {
            names.push(name.clone());
        }
        names.iter().for_each(|name| self.unset(name));
    }
}

macro_rules! impl_head {
    ($($type:ty),*) => {$(
        impl Head for $type {
            fn map(&self) -> &HeaderMap {
                &self.headers
            }

            fn set(&mut self, name: impl IntoCaseHeaderName, value: HeaderValue) {
                let _ = self.insert_header(name, value);
            }

            fn add(&mut self, name: impl IntoCaseHeaderName, value: HeaderValue) {
                let _ = self.append_header(name, value);
            }

            fn unset(&mut self, name: &HeaderName) {
                self.remove_header(name);
            }
        }
    )*};
}
impl_head!(RequestHeader, ResponseHeader);

/// Converts arbitrary bytes into a header value. Control characters that a value may not contain
/// are replaced with spaces, so that the bytes cannot inject another header.
pub fn value(bytes: impl Into<Bytes>) -> HeaderValue {
    let mut bytes = bytes.into();
    // `fold` has no early exit, unlike `any`, so the compiler can vectorise it.
    if bytes.iter().fold(false, |any, byte| any | (byte.is_ascii_control() & (*byte != b'\t'))) {
        let sanitize = |byte: &u8| if byte.is_ascii_control() { b' ' } else { *byte };
        bytes = bytes.iter().map(sanitize).collect();
    }
    HeaderValue::from_maybe_shared(bytes).expect("only control characters are refused")
}

/// Converts a secret into a header value that HTTP/2 never adds to its compression table.
pub fn sensitive(text: &str) -> HeaderValue {
    let mut sensitive = value(text.to_owned());
    sensitive.set_sensitive(true);
    sensitive
}

/// A header name that remembers the letter case in which it was configured.
#[derive(Clone, Debug)]
pub struct CasedName {
    /// The name in lower case, for lookups in a `HeaderMap`.
    pub key: HeaderName,
    written: Bytes,
}

impl CasedName {
    /// Creates a name at compile time. `key` must be `written` in lower case.
    pub const fn from_static(key: &'static str, written: &'static str) -> Self {
        assert!(key.eq_ignore_ascii_case(written));
        Self { key: HeaderName::from_static(key), written: Bytes::from_static(written.as_bytes()) }
    }

    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let key = text.parse().map_err(|_| "write a header name of letters, digits and -")?;
        Ok(Self { key, written: Bytes::copy_from_slice(text.as_bytes()) })
    }

    /// Parses the name of a header that the config may set or remove. Fails for a header that only
    /// Keyward may set, because it controls a message's framing or routing, such as
    /// `Content-Length` or `Host`.
    pub fn editable(text: &str) -> Result<Self, &'static str> {
        let name = Self::parse(text)?;
        let reserved = [
            header::HOST,
            header::CONTENT_LENGTH,
            header::TRANSFER_ENCODING,
            header::CONTENT_ENCODING,
        ];
        if reserved.contains(&name.key) || is_hop_by_hop(&name.key) {
            return Err("choose another header: Keyward sets this one itself");
        }
        Ok(name)
    }

    /// Borrows the name in its original letter case.
    pub fn spelling(&self) -> &[u8] {
        &self.written
    }

    /// Returns the name in its original letter case, in the form that `Head::set` takes.
    pub fn written(&self) -> Bytes {
        self.written.clone()
    }
}

/// Returns the non-empty items of a comma-separated header, across all of its lines.
#[inline(always)]
pub fn items<'a>(
    map: &'a HeaderMap,
    name: &HeaderName,
) -> impl DoubleEndedIterator<Item = &'a [u8]> + use<'a> {
    let items = map.lines(name).flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}

/// Returns the size of the headers in bytes, as HTTP/1 would encode them.
pub fn size(map: &HeaderMap) -> usize {
    map.iter().map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len()).sum()
}

/// Returns the value of `Content-Type` without its parameters. It is empty if the header is
/// missing.
pub fn media_type(map: &HeaderMap) -> &[u8] {
    let value = map.first(&header::CONTENT_TYPE).map_or(&b""[..], HeaderValue::as_bytes);
    value[..memchr::memchr(b';', value).unwrap_or(value.len())].trim_ascii()
}

/// Whether `name` is a hop-by-hop header, which a proxy must not forward (RFC 9110, section 7.6.1).
/// `Transfer-Encoding` is deliberately not listed, because Pingora uses it to frame bodies.
pub fn is_hop_by_hop(name: &HeaderName) -> bool {
    matches!(
        name.as_str(),
        "connection"
            | "keep-alive"
            | "proxy-connection"
            | "proxy-authenticate"
            | "proxy-authorization"
            | "te"
            | "upgrade"
            | "http2-settings"
    )
}

/// Returns the names that the `Connection` header marks as hop-by-hop. `Content-Length` and
/// `Transfer-Encoding` are never returned, because removing them would change the body's framing.
pub fn connection_options(map: &HeaderMap) -> Vec<HeaderName> {
    if map.first(&header::CONNECTION).is_none_or(|line| line == "keep-alive" && !map.has_repeats())
    {
        return Vec::new();
    }
    items(map, &header::CONNECTION)
        .filter(|item| !item.eq_ignore_ascii_case(b"keep-alive"))
        .filter_map(|item| HeaderName::from_bytes(item).ok())
        .filter(|name| name != header::CONTENT_LENGTH && name != header::TRANSFER_ENCODING)
        .collect()
}

/// Removes every header for whose name `unwanted` returns true.
pub fn remove_where(fields: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    let names: Vec<_> = fields.keys().filter(|name| unwanted(name)).cloned().collect();
    for name in names {
        fields.remove(name);
    }
}

/// Returns `name` with every punctuation character replaced by `-`. Servers that turn headers into
/// CGI variables, such as `HTTP_X_KEY`, cannot tell punctuation characters apart.
pub fn with_hyphens(name: &str) -> String {
    name.replace(|char: char| !char.is_ascii_alphanumeric(), "-")
}

/// Whether a server that turns headers into CGI variables would treat two header names as the same.
/// Such a server cannot tell punctuation characters apart, so `x_key` equals `x-key`. `expected`
/// must be in lower case.
#[inline(always)]
pub fn same_name(sent: &HeaderName, expected: &str) -> bool {
    let sent = sent.as_str();
    let fold = |byte: u8| if byte.is_ascii_alphanumeric() { byte } else { b'-' };
    sent.len() == expected.len() && sent.bytes().map(fold).eq(expected.bytes().map(fold))
}

/// Removes one pair of double quotes from around a value, if it has them.
pub fn unquoted(value: &[u8]) -> &[u8] {
    value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value)
}

/// Returns the value of each header line that some server could read as the header `name`.
pub fn lines<'a>(headers: &'a HeaderMap, name: &'a str) -> impl Iterator<Item = &'a HeaderValue> {
    headers.iter().filter(move |(actual, _)| same_name(actual, name)).map(|(_, value)| value)
}
