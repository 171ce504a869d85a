//! A CORS policy. Where one is set, it is the only one that a browser sees.

use std::time::Duration;

use http::header::{self, HeaderMap, HeaderValue};
use http::{HeaderName, Method};

use crate::message::headers;
use crate::message::headers::{Head, items};
use crate::message::refusal::Refusal;

#[derive(Clone, Debug)]
pub struct Cors {
    /// `*`, `scheme://host[:port]`, or `scheme://*.domain[:port]`.
    pub origins: Vec<String>,
    /// None means any.
    pub methods: Vec<Method>,
    /// `None` means whichever the page asks for.
    pub headers: Option<Vec<HeaderName>>,
    /// `None` means every header of the response.
    pub expose: Option<Vec<HeaderName>>,
    pub credentials: bool,
    pub max_age: Duration,
}

impl Default for Cors {
    fn default() -> Self {
        // Short enough that a changed policy takes hold soon.
        let max_age = Duration::from_secs(600);
        Self {
            origins: vec![],
            methods: vec![],
            headers: None,
            expose: None,
            credentials: false,
            max_age,
        }
    }
}

pub fn parse_origin(text: &str) -> Result<String, &'static str> {
    if text == "*" {
        return Ok(text.into());
    }
    const STAND_IN: &str = "://wildcard-label.";
    let url = url::Url::parse(&text.replacen("://*.", STAND_IN, 1)).ok().filter(|url| {
        url.host_str().is_some_and(|host| !host.contains('*'))
            && matches!(url.path(), "" | "/")
            && url.query().is_none()
            && !text.contains(['@', '#'])
    });
    let url = url.ok_or(
        "write an origin such as https://app.example.com or https://*.example.com, or \"*\"",
    )?;
    Ok(url[..url::Position::AfterPort].replacen(STAND_IN, "://*.", 1))
}

/// The method that a preflight asks about, or `None` for any other request.
pub fn preflight_method(method: &Method, sent: &HeaderMap) -> Option<Method> {
    if method != Method::OPTIONS || !sent.contains_key(header::ORIGIN) {
        return None;
    }
    Method::from_bytes(sent.get(header::ACCESS_CONTROL_REQUEST_METHOD)?.as_bytes()).ok()
}

fn list<T: AsRef<str>>(items: impl IntoIterator<Item = T>) -> HeaderValue {
    let items: Vec<T> = items.into_iter().collect();
    headers::value(items.iter().map(T::as_ref).collect::<Vec<_>>().join(", "))
}

impl Cors {
    fn allows(&self, origin: &[u8]) -> bool {
        self.origins.iter().any(|own| match own.split_once('*') {
            None => own.as_bytes() == origin,
            Some(("", "")) => true,
            Some((scheme, domain)) => origin
                .strip_prefix(scheme.as_bytes())
                .and_then(|rest| rest.strip_suffix(domain.as_bytes()))
                .is_some_and(|labels| {
                    !labels.is_empty()
                        && labels
                            .iter()
                            .all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(byte))
                }),
        })
    }

    /// Replaces whatever CORS headers a response has with this policy's. `id` names the request's
    /// id, which the response is yet to get.
    pub fn decorate(&self, sent: &HeaderMap, response: &mut impl Head, id: Option<&HeaderName>) {
        response.unset_where(|name| name.as_str().starts_with("access-control-"));
        if !items(response.map(), &header::VARY)
            .any(|name| name == b"*" || name.eq_ignore_ascii_case(b"origin"))
        {
            let names: Vec<_> =
                items(response.map(), &header::VARY).chain([&b"Origin"[..]]).collect();
            response.set("Vary", headers::value(names.join(&b", "[..])));
        }
        let Some(origin) = sent.get(header::ORIGIN).filter(|origin| self.allows(origin.as_bytes()))
        else {
            return;
        };
        let exposed = match &self.expose {
            None => {
                list(response.map().keys().filter(|name| **name != header::SET_COOKIE).chain(id))
            }
            Some(own) => {
                let keywards = [
                    "proxy-status",
                    "retry-after",
                    "ratelimit",
                    "ratelimit-policy",
                    "www-authenticate",
                ];
                list(own.iter().map(HeaderName::as_str).chain(keywards))
            }
        };
        response.set("Access-Control-Expose-Headers", exposed);
        match self.origins.iter().any(|own| own == "*") {
            true => response.set_text("Access-Control-Allow-Origin", "*"),
            false => response.set("Access-Control-Allow-Origin", origin.clone()),
        }
        if self.credentials {
            response.set_text("Access-Control-Allow-Credentials", "true");
        }
    }

    pub fn check_preflight(&self, method: &Method, sent: &HeaderMap) -> Result<(), Refusal> {
        let origin = sent.get(header::ORIGIN).is_some_and(|origin| self.allows(origin.as_bytes()));
        let method = self.methods.is_empty() || self.methods.contains(method);
        if origin && method { Ok(()) } else { Err(Refusal::PREFLIGHT_DENIED) }
    }

    /// Adds to a decorated response what only a preflight's has.
    /// The `key_headers`, which may carry the token, are allowed whatever the policy lists.
    pub fn complete_preflight<'a>(
        &'a self,
        method: &Method,
        sent: &HeaderMap,
        key_headers: impl Iterator<Item = &'a HeaderName>,
        response: &mut impl Head,
    ) {
        response.unset(&header::ACCESS_CONTROL_EXPOSE_HEADERS);
        response.set_text(
            "Vary",
            "Origin, Access-Control-Request-Method, Access-Control-Request-Headers",
        );
        response.set("Access-Control-Allow-Methods", list([method]));
        let allowed = match &self.headers {
            Some(own) => {
                let is_asked_for = |name: &&HeaderName| {
                    items(sent, &header::ACCESS_CONTROL_REQUEST_HEADERS)
                        .any(|asked| asked.eq_ignore_ascii_case(name.as_ref()))
                };
                let always = ["auth-token", "authorization"];
                let others = key_headers.filter(|name| !always.contains(&name.as_str()));
                let names = own.iter().chain(others.filter(is_asked_for));
                Some(list(names.map(HeaderName::as_str).chain(always)))
            }
            None => sent.get(header::ACCESS_CONTROL_REQUEST_HEADERS).cloned(),
        };
        if let Some(allowed) = allowed {
            response.set("Access-Control-Allow-Headers", allowed);
        }
        response.set("Access-Control-Max-Age", self.max_age.as_secs().into());
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn origins_are_normalised_as_browsers_send_them() {
        assert_eq!(
            parse_origin("HTTPS://App.Example.com:443/").unwrap(),
            "https://app.example.com"
        );
        for bad in ["example.com", "https://example.com/app", "https://a*.example.com", "null"] {
            assert!(parse_origin(bad).is_err(), "{bad}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_wildcard_admits_only_subdomains(origin in "https?://(a|\\.|/|@|:1|ex\\.com){1,5}") {
            let cors = Cors {
                origins: vec![parse_origin("https://*.ex.com").unwrap()],
                ..Cors::default()
            };
            if cors.allows(origin.as_bytes()) {
                let url = url::Url::parse(&origin).unwrap();
                prop_assert!(url.scheme() == "https" && url.port().is_none());
                prop_assert!(url.host_str().unwrap().ends_with(".ex.com"));
            }
        }
    }
}
