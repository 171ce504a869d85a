//! Decides what happens to an upstream's cookies, and seals them for `cookies: seal`.
//!
//! A sealed cookie keeps its name and attributes, and its value is encrypted. The value opens only
//! on the route and for the grant that received it, so it is useless at the upstream itself.

use std::collections::HashSet;

use base64::prelude::{BASE64_STANDARD_NO_PAD, BASE64_URL_SAFE_NO_PAD, Engine};
use http::header::{self, HeaderName};
use parking_lot::RwLock;

use crate::guard::{MIN_SECRET_LENGTH, parts};
use crate::message::headers::{self, Head, unquoted};
use crate::message::query::loose_name;
use crate::message::target::decode;
use crate::secret::{Cipher, Secret};

const PREFIX: &[u8] = b"kwc_";

/// The most cookie names that are remembered for a route.
const MAX_NAMES: usize = 256;

pub enum Cookies {
    Drop,
    Pass,
    Seal(UpstreamCookieNames),
}

/// The `loose_name` of each cookie that the upstream has set since this worker started.
#[derive(Default)]
pub struct UpstreamCookieNames(RwLock<HashSet<Vec<u8>>>);

/// Whether a lowercase name contains one of the space-separated `words`.
fn has_word(name: &[u8], words: &str) -> bool {
    words.split(' ').any(|word| memchr::memmem::find(name, word.as_bytes()).is_some())
}

/// Whether a lowercase cookie or header name is that of a CSRF token. Such a token is not a login.
fn is_csrf(name: &[u8]) -> bool {
    has_word(name, "csrf xsrf forgery verificationtoken")
}

fn looks_like_login(name: &[u8]) -> bool {
    !is_csrf(name)
        && (has_word(name, "sess auth token login remember jwt sso php cfid")
            || name.ends_with(b"sid"))
}

fn split_pair(pair: &[u8]) -> Option<(&[u8], &[u8])> {
    let (name, value) = pair.split_at(memchr::memchr(b'=', pair)?);
    Some((name.trim_ascii(), value[1..].trim_ascii()))
}

/// A cookie as the upstream set it.
struct Cookie {
    name: Vec<u8>,
    value: Vec<u8>,
    is_http_only: bool,
}

impl Cookie {
    /// Whether the cookie may be a login. A setting or a CSRF token is not.
    fn is_login(&self) -> bool {
        let (name, value) = (self.name.to_ascii_lowercase(), unquoted(&self.value));
        // A hyphen rules out dates and UUIDs, which are often the ids of records.
        let looks_random = value.len() >= 24 && !value.contains(&b'-');
        !is_csrf(&name) && (self.is_http_only || looks_like_login(&name) || looks_random)
    }

    /// Returns the strings that the echo guard must mask. Only a login is masked, because responses
    /// need to repeat other cookies. Its parts and its decoded form count too, because servers wrap
    /// a session id as `ID.node0` or in base64.
    fn secrets(&self) -> Vec<Secret> {
        if !self.is_login() {
            return Vec::new();
        }
        let value = String::from_utf8_lossy(&decode(unquoted(&self.value))).into_owned();
        let decoded = BASE64_STANDARD_NO_PAD.decode(value.trim_end_matches('=')).ok();
        let decoded = decoded.filter(|text| {
            text.len() >= MIN_SECRET_LENGTH && text.iter().all(u8::is_ascii_graphic)
        });
        let decoded = decoded.map(|text| Secret::new(String::from_utf8_lossy(&text)));
        parts::of_value(&value, false).into_iter().chain(decoded).collect()
    }
}

/// Seals and opens the cookies of one grant on one route.
pub struct CookieSeal<'a> {
    cipher: &'a Cipher,
    names: &'a UpstreamCookieNames,
    owner: String,
}

impl<'a> CookieSeal<'a> {
    pub fn new(
        cipher: &'a Cipher,
        names: &'a UpstreamCookieNames,
        route: &str,
        grant: &str,
    ) -> Self {
        Self { cipher, names, owner: format!("{route} {grant}") }
    }

    /// Encrypts one byte for `is_http_only`, followed by `name=value`.
    fn encrypt(&self, cookie: &Cookie) -> Vec<u8> {
        let plain =
            [&[u8::from(cookie.is_http_only)][..], &cookie.name, b"=", &cookie.value].concat();
        let encrypted = self.cipher.encrypt(self.owner.as_bytes(), plain);
        [PREFIX, BASE64_URL_SAFE_NO_PAD.encode(encrypted).as_bytes()].concat()
    }

    fn decrypt(&self, sealed: &[u8]) -> Option<Cookie> {
        let encrypted =
            BASE64_URL_SAFE_NO_PAD.decode(unquoted(sealed).strip_prefix(PREFIX)?).ok()?;
        let plain = self.cipher.decrypt(self.owner.as_bytes(), encrypted)?;
        let (flag, pair) = plain.split_first()?;
        let (name, value) = split_pair(pair)?;
        Some(Cookie { name: name.into(), value: value.into(), is_http_only: *flag == 1 })
    }

    /// Seals each `Set-Cookie` of a response. Returns the values that the echo guard must mask.
    pub fn seal(&self, response: &mut impl Head) -> Vec<Secret> {
        let lines: Vec<_> = response.map().get_all(header::SET_COOKIE).iter().cloned().collect();
        response.unset(&header::SET_COOKIE);
        response.unset(&HeaderName::from_static("set-cookie2"));
        let mut secrets = Vec::new();
        for line in lines {
            let line = line.as_bytes();
            let (pair, attributes) =
                line.split_at(memchr::memchr(b';', line).unwrap_or(line.len()));
            let Some((name, value)) = split_pair(pair) else { continue };
            let is_http_only = has_word(&attributes.to_ascii_lowercase(), "httponly");
            let cookie = Cookie { name: name.into(), value: value.into(), is_http_only };
            // An empty value deletes the cookie, and hides nothing.
            let sealed = if value.is_empty() { Vec::new() } else { self.encrypt(&cookie) };
            response.add("Set-Cookie", headers::value([name, b"=", &sealed, attributes].concat()));
            secrets.extend(cookie.secrets());
            let mut names = self.names.0.write();
            if names.len() < MAX_NAMES {
                names.insert(loose_name(name));
            }
        }
        secrets
    }

    /// Whether a cookie that the client made itself could name a session at the upstream. The
    /// operator's credential would log that session in, and the client could then use it directly.
    fn may_name_session(&self, pair: &[u8]) -> bool {
        let names = self.names.0.read();
        // Some servers also start a new cookie after a comma or a space.
        let pieces = pair.split(|byte| b", \t".contains(byte)).chain([pair]);
        pieces
            .map(loose_name)
            .any(|name| looks_like_login(&name) || !is_csrf(&name) && names.contains(&name))
    }

    /// Opens the sealed cookies of a request, and removes those that do not open. Returns the
    /// values that the echo guard must mask.
    pub fn open(&self, request: &mut impl Head) -> Vec<Secret> {
        let (mut opened, mut plain) = (Vec::new(), Vec::new());
        let lines = request.map().get_all(header::COOKIE).iter();
        for pair in lines
            .flat_map(|line| line.as_bytes().split(|byte| *byte == b';'))
            .map(<[u8]>::trim_ascii)
        {
            match split_pair(pair) {
                Some((name, value)) if unquoted(value).starts_with(PREFIX) => {
                    opened.extend(self.decrypt(value).filter(|cookie| cookie.name == name));
                }
                _ if pair.is_empty() || self.may_name_session(pair) => {}
                _ => plain.push(pair.to_vec()),
            }
        }
        // The opened cookies come first. An unclosed quote in the client's own cookie could
        // otherwise make them part of its value, which the upstream might repeat.
        let pairs = opened.iter().map(|cookie| [&cookie.name[..], b"=", &cookie.value].concat());
        let pairs: Vec<_> = pairs.chain(plain).collect();
        request.unset(&header::COOKIE);
        if !pairs.is_empty() {
            request.set("Cookie", headers::value(pairs.join(&b"; "[..])));
        }

        // A client often copies a cookie into a header such as `X-CSRF-Token`, and decodes it
        // first. A login is never opened there, because the upstream might store the header and
        // show it later.
        let csrf_headers = request.map().keys().filter(|name| is_csrf(name.as_ref()));
        for name in csrf_headers.cloned().collect::<Vec<_>>() {
            request.rewrite(&name, |value| {
                let cookie = self.decrypt(value).filter(|cookie| !cookie.is_login())?;
                Some(decode(unquoted(&cookie.value)).into_owned())
            });
        }
        opened.iter().flat_map(Cookie::secrets).collect()
    }
}

#[cfg(test)]
mod tests {
    use pingora_http::{RequestHeader, ResponseHeader};
    use proptest::prelude::*;

    use super::*;

    /// Returns the `Cookie` header that the upstream gets if the client sends `sent`.
    fn opened(seal: &CookieSeal, sent: &str) -> Option<String> {
        let mut request = RequestHeader::build("GET", b"/", None).unwrap();
        request.add("Cookie", sent.parse().unwrap());
        seal.open(&mut request);
        request.headers.get("cookie").map(|line| line.to_str().unwrap().into())
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_cookie_opens_only_whole_under_its_name_and_for_its_owner(
            name in "n[a-c._-]{0,5}",
            value in "\"?[a-zA-Z0-9%=+/:.]{12,40}\"?",
            damaged_at in 0usize..30,
        ) {
            let (cipher, names) = (Cipher::new(&Secret::new("secret"), "test"), <_>::default());
            let seal = |route, grant| CookieSeal::new(&cipher, &names, route, grant);
            let own = seal("api", "g_1");
            let mut response = ResponseHeader::build(200, None).unwrap();
            response.add("Set-Cookie", format!("{name}={value}; Path=/").parse().unwrap());
            own.seal(&mut response);
            let line = response.headers["set-cookie"].to_str().unwrap();
            let sealed = line.strip_suffix("; Path=/").unwrap();
            prop_assert!(!sealed.contains(&value[1..11]));

            let both = opened(&own, &format!("theme=dark; {sealed}"));
            prop_assert_eq!(both, Some(format!("{name}={value}; theme=dark")));
            prop_assert_eq!(opened(&seal("api", "g_2"), sealed), None);
            prop_assert_eq!(opened(&seal("other", "g_1"), sealed), None);
            let mut damaged = sealed.to_owned();
            damaged.remove(name.len() + 1 + damaged_at);
            let chosen = format!("{}=mine", name.to_uppercase());
            for sent in [&damaged, &format!("x{sealed}"), &chosen, "a=1, PHPSESSID=mine"] {
                prop_assert_eq!(opened(&own, sent), None, "{}", sent);
            }
        }
    }
}
