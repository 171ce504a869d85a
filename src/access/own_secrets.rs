//! Keyward's own secrets that a client has put anywhere else than where a key belongs.
//!
//! No upstream may receive one. The shape of a secret is not enough to tell, because ids and cursors
//! can have it by chance. So each piece of that shape is looked up.

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use pingora_http::RequestHeader;

use super::Gate;
use super::presented::{decoded, is_key_field, session_cookies};
use crate::message::headers::{self, Head};
use crate::secret::{Digest, SecretKind, lookalikes};

/// Those of one request, sorted.
#[derive(Default)]
pub struct OwnSecrets(Vec<Vec<u8>>);

fn in_value(value: &[u8]) -> Vec<Vec<u8>> {
    let mut found = lookalikes(value);
    if let Some(text) = decoded(value) {
        found.extend(lookalikes(&text));
    }
    found
}

impl OwnSecrets {
    /// Everything in `head` that has the shape of a secret. Key fields are left out, because those are
    /// never forwarded.
    pub fn suspected_in(head: &RequestHeader) -> Self {
        let mut found = lookalikes(head.raw_path());
        let mut add = |more: Vec<_>| {
            if !more.is_empty() {
                found.extend(more)
            }
        };
        add(lookalikes(head.method.as_str().as_bytes()));
        for (name, value) in &head.headers {
            if !is_key_field(name, value.as_bytes()) {
                add(in_value(value.as_bytes()));
            }
        }
        if found.len() > 1 {
            found.sort_unstable();
            found.dedup();
        }
        Self(found)
    }

    /// A guess for `explain`, which has no mirror: those that stand as whole words.
    pub fn guessed_in(head: &RequestHeader) -> Self {
        let texts = || head.headers.values().map(HeaderValue::as_bytes).chain([head.raw_path()]);
        let words =
            texts().flat_map(|text| [SecretKind::Token.find(text), SecretKind::Grant.find(text)]);
        let words: Vec<_> = words.flatten().collect();
        let mut all = Self::suspected_in(head);
        all.0.retain(|own| words.contains(&&own[..]));
        all
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Keeps the suspects that are a live token, a grant's secret, or the console's session in `sent`.
    pub async fn confirm(&mut self, gate: &Gate, sent: &HeaderMap) {
        let sessions: Vec<_> = session_cookies(sent).collect();
        let is_known =
            |text: &Vec<u8>| sessions.contains(&&text[..]) || gate.mirror.knows(&Digest::of(text));
        // A secret may be newer than the mirror. While the store is away, none is being made.
        if !self.0.iter().all(is_known) {
            let _ = gate.follower.catch_up().await;
        }
        if gate.mirror.is_whole() {
            self.0.retain(is_known);
        }
    }

    #[inline]
    pub fn are_in(&self, text: &[u8]) -> bool {
        !self.is_empty() && in_value(text).iter().any(|own| self.0.binary_search(own).is_ok())
    }

    /// The line without the items that hold a secret; `None` if nothing of it is left.
    fn cleaned(&self, name: &HeaderName, line: &HeaderValue) -> Option<HeaderValue> {
        if !self.are_in(line.as_bytes()) {
            return Some(line.clone());
        }
        let joint: &[u8] = match *name {
            header::COOKIE => b"; ",
            header::SEC_WEBSOCKET_PROTOCOL => b", ",
            _ => return None,
        };
        let items = line.as_bytes().split(|byte| *byte == joint[0]).map(<[u8]>::trim_ascii);
        let kept: Vec<_> = items.filter(|item| !self.are_in(item)).collect();
        (!kept.is_empty()).then(|| headers::value(kept.join(joint)))
    }

    /// Removes the secrets from every header. A client's own credentials and cookies stay.
    pub fn remove_from(&self, head: &mut impl Head) {
        if self.is_empty() {
            return;
        }
        let dirty = head.map().iter().filter(|(_, value)| self.are_in(value.as_bytes()));
        let mut names: Vec<_> = dirty.map(|(name, _)| name.clone()).collect();
        names.dedup();
        for name in names {
            let lines = head.map().get_all(&name).iter();
            let kept: Vec<_> = lines.filter_map(|line| self.cleaned(&name, line)).collect();
            head.unset(&name);
            kept.into_iter().for_each(|line| head.add(&name, line));
        }
    }
}

#[cfg(test)]
mod tests {
    use base64::prelude::{BASE64_STANDARD as BASE64, Engine};
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_form_of_a_token_is_removed_from_an_ordinary_header(
            token in "kw_[a-zA-Z0-9]{43}",
            other in "[a-z@.]{0,9}",
            scheme in "(bearer  |BASIC |token |ApiKey |)",
        ) {
            for form in [
                token.clone(),
                format!("token=\"{token}\", a={other}"),
                format!("Credential={token}/20260101/{other}"),
                BASE64.encode(format!("{token}:{other}")),
                BASE64.encode(format!("{other}:{token}")),
            ] {
                let mut head = RequestHeader::build("GET", b"/", None).unwrap();
                head.add("x-other", format!("{scheme}{form}").parse().unwrap());
                OwnSecrets::suspected_in(&head).remove_from(&mut head);
                prop_assert!(head.headers.is_empty(), "{scheme}{form}");
            }
        }
    }
}
