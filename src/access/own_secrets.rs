//! Finds Keyward's own tokens and grant secrets in the parts of a request that are not meant to
//! carry a token.
//!
//! An upstream must never receive such a secret. Format alone does not identify a secret, because
//! an id or a paging cursor can match the format by chance. Each match is therefore looked up in
//! the mirror (this worker's copy of the store).

use http::header::{self, HeaderMap, HeaderName, HeaderValue};
use pingora_http::RequestHeader;

use super::Gate;
use super::presented::{decode_last_word, is_key_field, session_cookies};
use crate::message::headers::{self, Head};
use crate::secret::{Digest, SecretKind, lookalikes};

/// The secrets in one request, sorted. They are only candidates until `confirm` has run.
#[derive(Default)]
pub struct OwnSecrets(Vec<Vec<u8>>);

/// Returns every substring of `value` that has the format of a secret, plain or in base64.
fn candidates_in(value: &[u8]) -> Vec<Vec<u8>> {
    let mut found = lookalikes(value);
    if let Some(text) = decode_last_word(value) {
        found.extend(lookalikes(&text));
    }
    found
}

impl OwnSecrets {
    /// Collects everything in `head` that has the format of a secret. The headers in which a client
    /// presents its token are skipped, because they are never forwarded.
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
                add(candidates_in(value.as_bytes()));
            }
        }
        if found.len() > 1 {
            found.sort_unstable();
            found.dedup();
        }
        Self(found)
    }

    /// Guesses the secrets in `head` for `keyward explain`, which cannot confirm a candidate by
    /// looking it up as a worker does. Only candidates that appear as whole words are kept.
    pub fn guessed_in(head: &RequestHeader) -> Self {
        let texts = || head.headers.values().map(HeaderValue::as_bytes).chain([head.raw_path()]);
        let words =
            texts().flat_map(|text| [SecretKind::Token.find(text), SecretKind::Grant.find(text)]);
        let words: Vec<_> = words.flatten().collect();
        let mut all = Self::suspected_in(head);
        all.0.retain(|candidate| words.contains(&&candidate[..]));
        all
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Keeps only the candidates that are real: a live token, a grant's secret, or a console
    /// session cookie in `request_headers`. While the mirror (this worker's copy of the store) is
    /// being loaded, no candidate can be ruled out, so all are kept.
    pub async fn confirm(&mut self, gate: &Gate, request_headers: &HeaderMap) {
        let sessions: Vec<_> = session_cookies(request_headers).collect();
        let is_known = |text: &Vec<u8>| {
            sessions.contains(&&text[..]) || gate.mirror.contains_digest(&Digest::of(text))
        };
        // An unknown candidate may be a secret that was created after this worker last read the
        // store, so read the latest changes. A failure to read them is ignored, because no secrets
        // are created while the store is down.
        if !self.0.iter().all(is_known) {
            let _ = gate.follower.catch_up().await;
        }
        if gate.mirror.is_complete() {
            self.0.retain(is_known);
        }
    }

    /// Whether `text` contains any of these secrets.
    #[inline]
    pub fn occur_in(&self, text: &[u8]) -> bool {
        !self.is_empty()
            && candidates_in(text).iter().any(|candidate| self.0.binary_search(candidate).is_ok())
    }

    /// Returns a header's value without the secrets, or `None` if the whole value must be dropped.
    /// Only `Cookie` and `Sec-WebSocket-Protocol` are filtered item by item.
    fn without_secrets(&self, name: &HeaderName, line: &HeaderValue) -> Option<HeaderValue> {
        if !self.occur_in(line.as_bytes()) {
            return Some(line.clone());
        }
        let separator: &[u8] = match *name {
            header::COOKIE => b"; ",
            header::SEC_WEBSOCKET_PROTOCOL => b", ",
            _ => return None,
        };
        let items = line.as_bytes().split(|byte| *byte == separator[0]).map(<[u8]>::trim_ascii);
        let kept: Vec<_> = items.filter(|item| !self.occur_in(item)).collect();
        (!kept.is_empty()).then(|| headers::value(kept.join(separator)))
    }

    /// Removes the secrets from every header. The client's other credentials and cookies are kept.
    pub fn remove_from(&self, head: &mut impl Head) {
        if self.is_empty() {
            return;
        }
        let dirty = head.map().iter().filter(|(_, value)| self.occur_in(value.as_bytes()));
        let mut names: Vec<_> = dirty.map(|(name, _)| name.clone()).collect();
        names.dedup();
        for name in names {
            let lines = head.map().get_all(&name).iter();
            let kept: Vec<_> = lines.filter_map(|line| self.without_secrets(&name, line)).collect();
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
