//! HTTP Digest authentication (RFC 7616).
//!
//! The server issues a nonce in a 401, and each request proves the password against that nonce. A
//! request has its nonce to itself until it gets a response, because servers refuse nonce counts
//! that arrive out of order. The nonce is then kept for a later request, which saves that request
//! the 401.

use std::sync::Arc;

use http::{HeaderMap, header};
use http_auth::digest::Qop;
use http_auth::{ChallengeParser, ChallengeRef, DigestClient, ParamValue, PasswordParams};
use parking_lot::Mutex;
use percent_encoding::{CONTROLS, percent_encode};

use crate::message::draft::Draft;
use crate::message::headers::{self, Head};
use crate::message::refusal::Refusal;
use crate::secret::Secret;

const MAX_IDLE_NONCES: usize = 256;

/// The most challenges that one request answers.
const MAX_CHALLENGES: u8 = 3;

pub struct DigestLogin {
    pub username: Secret,
    pub password: Secret,
    /// The nonces that no request is using, each with the id of its server's endpoint.
    idle: Mutex<Vec<(u64, DigestClient)>>,
}

impl DigestLogin {
    pub fn new(username: Secret, password: Secret) -> Self {
        Self { username, password, idle: Mutex::default() }
    }
}

/// Returns the first Digest challenge in `headers` that can be answered. A challenge that offers
/// only `qop=auth-int` cannot, because its answer depends on the whole body.
pub fn challenge(headers: &HeaderMap) -> Option<DigestClient> {
    const ALGORITHMS: [&str; 6] =
        ["MD5", "MD5-sess", "SHA-256", "SHA-256-sess", "SHA-512-256", "SHA-512-256-sess"];
    let usable = |mut challenge: ChallengeRef| {
        // The library knows each algorithm in only one letter case.
        for (_, value) in
            challenge.params.iter_mut().filter(|(name, _)| name.eq_ignore_ascii_case("algorithm"))
        {
            let known = ALGORITHMS
                .into_iter()
                .find(|name| name.eq_ignore_ascii_case(value.as_escaped()))?;
            *value = ParamValue::try_from_escaped(known).ok()?;
        }
        DigestClient::try_from(&challenge).ok().filter(|client| client.qop() & Qop::Auth)
    };
    let lines =
        headers.get_all(header::WWW_AUTHENTICATE).iter().filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| ChallengeParser::new(line).map_while(Result::ok)).find_map(usable)
}

/// One request's Digest login at one server.
pub struct DigestHandshake {
    login: Arc<DigestLogin>,
    pub server: u64,
    nonce: Option<DigestClient>,
    /// How many challenges this request has received. While it is 0, the nonce is an old one.
    challenges: u8,
}

impl DigestHandshake {
    /// Starts with an idle nonce of `server`, if there is one.
    pub fn new(login: &Arc<DigestLogin>, server: u64) -> Self {
        let mut idle = login.idle.lock();
        let newest = idle.iter().rposition(|(owner, _)| *owner == server);
        Self {
            login: login.clone(),
            server,
            nonce: newest.map(|at| idle.remove(at).1),
            challenges: 0,
        }
    }

    /// Sets `Authorization` on `out`, whose target must be final. Without a nonce, the request goes
    /// out with no login. Returns the proof of the password, with which a client could test
    /// guesses.
    pub fn sign(&mut self, out: &mut Draft) -> Result<Option<Secret>, Refusal> {
        out.unset(&header::AUTHORIZATION);
        let Some(nonce) = &mut self.nonce else { return Ok(None) };
        // The header repeats the target, and can hold only ASCII.
        let target = percent_encode(&out.target, CONTROLS).to_string();
        let request = PasswordParams {
            username: self.login.username.expose(),
            password: self.login.password.expose(),
            uri: &target,
            method: out.method.as_str(),
            body: None,
        };
        let value =
            Secret::new(nonce.respond(&request).map_err(|_| Refusal::CREDENTIAL_UNAVAILABLE)?);
        out.set("Authorization", headers::sensitive(value.expose()));
        out.target = target.into();
        let proof =
            value.expose().rsplit_once(" response=\"").and_then(|(_, rest)| rest.split('"').next());
        Ok(proof.map(Secret::new))
    }

    /// Takes the nonce from the headers of a 401. Returns whether the request should be sent again.
    /// If not, the server has refused the login.
    pub fn answer_challenge(&mut self, headers: &HeaderMap) -> bool {
        // An old nonce may be refused without `stale`, because a restarted server does not know it.
        let may_succeed = |new: &DigestClient| {
            self.challenges == 0 || new.stale() && self.challenges < MAX_CHALLENGES
        };
        self.nonce = challenge(headers).filter(may_succeed);
        self.challenges += 1;
        if self.nonce.is_none() {
            // With a wrong password, each idle nonce would cost one more failed login.
            self.login.idle.lock().retain(|(owner, _)| *owner != self.server);
        }
        self.nonce.is_some()
    }

    pub fn has_fresh_nonce(&self) -> bool {
        self.nonce.is_some() && self.challenges > 0
    }
}

impl Drop for DigestHandshake {
    fn drop(&mut self) {
        let mut idle = self.login.idle.lock();
        idle.extend(self.nonce.take().map(|nonce| (self.server, nonce)));
        if idle.len() > MAX_IDLE_NONCES {
            idle.remove(0);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn asking(value: &str) -> HeaderMap {
        HeaderMap::from_iter([(header::WWW_AUTHENTICATE, value.parse().unwrap())])
    }

    #[test]
    fn the_first_challenge_that_can_be_answered_is_chosen() {
        let list = "Basic realm=\"a\", Digest realm=\"a\", nonce=\"1\", algorithm=SHA3, \
                    Digest realm=\"a\", nonce=\"2\", qop=\"auth-int\", \
                    digest realm=\"a\", nonce=\"3\", algorithm=\"sha-256\", qop=\"auth, auth-int\"";
        assert_eq!(challenge(&asking(list)).unwrap().nonce(), "3");
        assert!(challenge(&asking("Basic realm=\"a\"")).is_none());
    }

    #[test]
    fn a_refused_fresh_nonce_ends_the_login_unless_it_was_stale() {
        let login = Arc::new(DigestLogin::new(Secret::new("u"), Secret::new("p")));
        for (stale, retries) in [("false", 1), ("true", 3)] {
            let headers = asking(&format!("Digest realm=\"a\", nonce=\"n\", stale={stale}"));
            let mut handshake = DigestHandshake::new(&login, 1);
            assert_eq!(
                (0..9).take_while(|_| handshake.answer_challenge(&headers)).count(),
                retries
            );
        }
        assert!(login.idle.lock().is_empty());
    }
}
