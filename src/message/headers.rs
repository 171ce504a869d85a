//! Editing the header of a request or a response.

use std::iter::Flatten;
use std::option;

use bytes::Bytes;
use http::header::{self, GetAll, HeaderMap, HeaderName, HeaderValue};
use pingora_http::{IntoCaseHeaderName, RequestHeader, ResponseHeader};
use smallvec::SmallVec;

/// Among so few fields, comparing the names is cheaper than the map's hashing.
const FEW_FIELDS: usize = 6;

/// Finds fields in the way that is cheaper for the size of a head.
pub trait HeaderLookup {
    fn has(&self, name: &HeaderName) -> bool;
    fn first(&self, name: &HeaderName) -> Option<&HeaderValue>;
    /// Whether any name stands on several lines.
    fn has_repeats(&self) -> bool;
    /// Every value of `name`, in order.
    fn lines(&self, name: &HeaderName) -> Lines<'_>;
}

type Lines<'a> = Flatten<option::IntoIter<GetAll<'a, HeaderValue>>>;

impl HeaderLookup for HeaderMap {
    #[inline(always)]
    fn has(&self, name: &HeaderName) -> bool {
        match self.len() {
            ..=FEW_FIELDS => self.keys().any(|own| own == name),
            _ => self.contains_key(name),
        }
    }

    #[inline(always)]
    fn first(&self, name: &HeaderName) -> Option<&HeaderValue> {
        match self.len() {
            ..=FEW_FIELDS => self.iter().find(|(own, _)| *own == name).map(|(_, value)| value),
            _ => self.get(name),
        }
    }

    #[inline(always)]
    fn has_repeats(&self) -> bool {
        self.len() > self.keys_len()
    }

    #[inline(always)]
    fn lines(&self, name: &HeaderName) -> Lines<'_> {
        (self.len() > FEW_FIELDS || self.has(name))
            .then(|| self.get_all(name))
            .into_iter()
            .flatten()
    }
}

/// The edits that requests and responses have in common. Names are checked before they get here,
/// at compile time or when the config is loaded, so adding one cannot fail.
pub trait Head {
    fn map(&self) -> &HeaderMap;
    fn set(&mut self, name: impl IntoCaseHeaderName, value: HeaderValue);
    fn add(&mut self, name: impl IntoCaseHeaderName, value: HeaderValue);
    fn unset(&mut self, name: &HeaderName);

    fn set_text(&mut self, name: impl IntoCaseHeaderName, text: &'static str) {
        self.set(name, HeaderValue::from_static(text));
    }

    /// Sets `name`, and removes the spellings that a server may take for it.
    fn replace(&mut self, name: &CasedName, value: &HeaderValue) {
        let own = name.key.as_str();
        self.unset_where(|sent| same_name(sent, own) && *sent != name.key);
        self.set(name.written(), value.clone());
    }

    /// Replaces each value of `name` for which `change` returns another, keeping their order.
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

/// Any bytes as a header's value. Control characters become spaces, so text cannot start a new field.
pub fn value(bytes: impl Into<Bytes>) -> HeaderValue {
    let mut bytes = bytes.into();
    // With no early exit, this is vectorised.
    if bytes.iter().fold(false, |any, byte| any | (byte.is_ascii_control() & (*byte != b'\t'))) {
        let plain = |byte: &u8| if byte.is_ascii_control() { b' ' } else { *byte };
        bytes = bytes.iter().map(plain).collect();
    }
    HeaderValue::from_maybe_shared(bytes).expect("only control characters are refused")
}

/// A header's name, with the letter case that it was configured in.
#[derive(Clone, Debug)]
pub struct CasedName {
    pub key: HeaderName,
    written: Bytes,
}

impl CasedName {
    /// `key` is `written` in lower case.
    pub const fn from_static(key: &'static str, written: &'static str) -> Self {
        assert!(key.eq_ignore_ascii_case(written));
        Self { key: HeaderName::from_static(key), written: Bytes::from_static(written.as_bytes()) }
    }

    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let key = text.parse().map_err(|_| "write a header name of letters, digits and -")?;
        Ok(Self { key, written: Bytes::copy_from_slice(text.as_bytes()) })
    }

    /// Refuses the headers that frame or route a message, which are Keyward's to set.
    pub fn editable(text: &str) -> Result<Self, &'static str> {
        let name = Self::parse(text)?;
        let own = [
            header::HOST,
            header::CONTENT_LENGTH,
            header::TRANSFER_ENCODING,
            header::CONTENT_ENCODING,
        ];
        if own.contains(&name.key) || is_hop_by_hop(&name.key) {
            return Err("choose another header: Keyward sets this one itself");
        }
        Ok(name)
    }

    pub fn spelling(&self) -> &[u8] {
        &self.written
    }

    pub fn written(&self) -> Bytes {
        self.written.clone()
    }
}

/// The items of a comma-separated header, over all its lines.
#[inline(always)]
pub fn items<'a>(
    map: &'a HeaderMap,
    name: &HeaderName,
) -> impl DoubleEndedIterator<Item = &'a [u8]> + use<'a> {
    let items = map.lines(name).flat_map(|line| line.as_bytes().split(|byte| *byte == b','));
    items.map(<[u8]>::trim_ascii).filter(|item| !item.is_empty())
}

/// The bytes that the fields take in HTTP/1.
pub fn size(map: &HeaderMap) -> usize {
    map.iter().map(|(name, value)| name.as_str().len() + value.len() + ": \r\n".len()).sum()
}

/// `Content-Type` without its parameters.
pub fn media_type(map: &HeaderMap) -> &[u8] {
    let value = map.first(&header::CONTENT_TYPE).map_or(&b""[..], HeaderValue::as_bytes);
    value[..memchr::memchr(b';', value).unwrap_or(value.len())].trim_ascii()
}

/// RFC 9110, section 7.6.1. `Transfer-Encoding` stays: Pingora frames bodies by it.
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

/// The headers that `Connection` marks as meant for one hop. A body's framing is never among them.
pub fn nominated(map: &HeaderMap) -> Vec<HeaderName> {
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

/// Removes every value of each name that is `unwanted`.
pub fn remove_where(fields: &mut HeaderMap, unwanted: impl Fn(&HeaderName) -> bool) {
    let names: Vec<_> = fields.keys().filter(|name| unwanted(name)).cloned().collect();
    for name in names {
        fields.remove(name);
    }
}

/// `name` with `-` for all punctuation, for the same reason as in `same_name`.
pub fn with_hyphens(name: &str) -> String {
    name.replace(|char: char| !char.is_ascii_alphanumeric(), "-")
}

/// Whether two names are one to a CGI-style server, which reads all punctuation alike.
pub fn same_name(sent: &HeaderName, own: &str) -> bool {
    let sent = sent.as_str();
    let fold = |byte: u8| if byte.is_ascii_alphanumeric() { byte } else { b'-' };
    sent.len() == own.len() && sent.bytes().map(fold).eq(own.bytes().map(fold))
}
