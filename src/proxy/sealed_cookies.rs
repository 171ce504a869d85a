//! The steps of a call on a route with `cookies: seal`.

use pingora_http::{RequestHeader, ResponseHeader};

use super::attempt::Attempt;
use super::call::Call;
use crate::downstream::exchange::Exchange;
use crate::guard::range::RequestedRange;
use crate::route::cookies::{CookieSeal, Cookies};

impl Call {
    #[inline]
    pub fn seals_cookies(&self) -> bool {
        matches!(self.permit.forward().cookies, Cookies::Seal(_))
    }

    fn cookie_seal(&self, exchange: &Exchange) -> Option<CookieSeal<'static>> {
        let Cookies::Seal(names) = &self.permit.forward().cookies else { return None };
        let cipher = exchange.app.cookie_cipher.as_ref().expect("a route that seals has a key");
        let grant = exchange.record.grant.as_ref().map_or("", |grant| &grant.id);
        Some(CookieSeal::new(cipher, names, &self.permit.route().name, grant))
    }

    /// Replaces the sealed cookies in the client's request with their real values.
    pub fn open_cookies(&mut self, exchange: &Exchange, sent: &mut RequestHeader) {
        if let Some(seal) = self.cookie_seal(exchange) {
            let sessions = seal.open(sent);
            self.history.may_skip_login = !sessions.is_empty();
            self.guard_also(sessions);
        }
    }
}

impl Attempt {
    /// Seals the cookies of a response. This must come before the echo guard, which would mask a
    /// cookie that the upstream sets again.
    pub fn seal_cookies(&mut self, exchange: &Exchange, response: &mut ResponseHeader) {
        let Some(seal) = self.call.cookie_seal(exchange) else { return };
        let secrets = seal.seal(response);
        // A range was requested with margins for the secrets that were known then, and a longer
        // secret would not fit them. A stored file cannot hold a cookie that is new.
        if !secrets.is_empty()
            && (self.requested_range == RequestedRange::Whole
                || !response.headers.contains_key("content-range"))
        {
            self.call.guard_also(secrets);
        }
    }
}
