//! Applies a CORS policy. If a policy is configured, it replaces all CORS headers from the
//! upstream.

use std::time::Duration;

use http::header::{self, HeaderMap, HeaderValue};
use http::{HeaderName, Method};

use crate::message::headers;
use crate::message::headers::{Head, items};
use crate::message::refusal::Refusal;

#[derive(Clone, Debug)]
pub struct Cors {
    /// The allowed origins. Each is `*`, `scheme://host[:port]` or `scheme://*.domain[:port]`.
    pub origins: Vec<String>,
    /// The allowed methods. An empty list allows any method.
    pub methods: Vec<Method>,
    /// The allowed request headers. `None` allows every header that a preflight asks for.
    pub headers: Option<Vec<HeaderName>>,
    /// The response headers that scripts may read. `None` exposes all of them except `Set-Cookie`.
    pub expose: Option<Vec<HeaderName>>,
    pub credentials: bool,
    pub max_age: Duration,
}

impl Default for Cors {
    fn default() -> Self {
        // Browsers cache a preflight for this long. It is short so that a changed policy applies
        // soon.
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

/// Validates a configured origin, and normalises it to the form in which browsers send it.
pub fn parse_origin(text: &str) -> Result<String, &'static str> {
    if text == "*" {
        return Ok(text.into());
    }
    // A placeholder label replaces the wildcard while the URL is parsed.
    const PLACEHOLDER: &str = "://wildcard-label.";
    let url = url::Url::parse(&text.replacen("://*.", PLACEHOLDER, 1)).ok().filter(|url| {
        url.host_str().is_some_and(|host| !host.contains('*'))
            && matches!(url.path(), "" | "/")
            && url.query().is_none()
            && !text.contains(['@', '#'])
    });
    let url = url.ok_or(
        "write an origin such as https://app.example.com or https://*.example.com, or \"*\"",
    )?;
    Ok(url[..url::Position::AfterPort].replacen(PLACEHOLDER, "://*.", 1))
}

/// Returns the method that a preflight request asks about, or `None` if the request is not a
/// preflight.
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
        self.origins.iter().any(|allowed| match allowed.split_once('*') {
            None => allowed.as_bytes() == origin,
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

    /// Replaces all CORS headers of `response` with those of this policy. `sent` is the request's
    /// headers.
    ///
    /// `id` is the name of the correlation id header. It is passed separately because it is added
    /// to the response later, but must be exposed too.
    pub fn add_headers(&self, sent: &HeaderMap, response: &mut impl Head, id: Option<&HeaderName>) {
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
            Some(configured) => {
                let keyward_headers = [
                    "proxy-status",
                    "retry-after",
                    "x-should-retry",
                    "ratelimit",
                    "ratelimit-policy",
                    "www-authenticate",
                ];
                list(configured.iter().map(HeaderName::as_str).chain(keyward_headers))
            }
        };
        response.set("Access-Control-Expose-Headers", exposed);
        match self.origins.iter().any(|allowed| allowed == "*") {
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

    /// Adds the headers that only a preflight response has. Call `add_headers` on the response
    /// first.
    ///
    /// `key_headers` are the headers that may carry the token. They are allowed even if the policy
    /// does not list them.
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
            Some(configured) => {
                let is_requested = |name: &&HeaderName| {
                    items(sent, &header::ACCESS_CONTROL_REQUEST_HEADERS)
                        .any(|requested| requested.eq_ignore_ascii_case(name.as_ref()))
                };
                let always = ["auth-token", "authorization"];
                let others = key_headers.filter(|name| !always.contains(&name.as_str()));
                let names = configured.iter().chain(others.filter(is_requested));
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
