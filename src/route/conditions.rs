//! Matches a request's host, method and headers against the conditions of a route.

use http::{HeaderMap, HeaderName, Method};

use crate::message::headers;
use crate::message::headers::{CasedName, Head, same_name};

/// What a route requires of a request's host, method and headers.
#[derive(Clone, Debug, Default)]
pub struct Conditions {
    /// The allowed host names, in lower case. The wildcard `*.example.com` is stored as
    /// `.example.com`. An empty list allows any host.
    pub hosts: Vec<String>,
    /// The allowed methods. An empty list allows any method.
    pub methods: Vec<Method>,
    /// The headers that a request must have, each with its required value if there is one.
    pub headers: Vec<(HeaderName, Option<String>)>,
}

impl Conditions {
    pub fn allows_method(&self, method: &Method) -> bool {
        self.methods.is_empty() || self.methods.contains(method)
    }

    /// Whether `sent` has all the required headers.
    ///
    /// If `lenient` is true, a header also matches under any name that a server may confuse with
    /// the required name. Its value then matches in any letter case, and as any item of a list.
    pub fn allows_headers(&self, sent: &HeaderMap, lenient: bool) -> bool {
        self.headers.iter().all(|(name, required)| {
            let required = required.as_deref().map(str::as_bytes);
            let has_item = |value: &[u8], required: &[u8]| {
                let items = value.split(|byte| b",;".contains(byte)).chain([value]);
                items.map(<[u8]>::trim_ascii).any(|item| item.eq_ignore_ascii_case(required))
            };
            match lenient {
                true => sent.iter().any(|(sent_name, value)| {
                    same_name(sent_name, name.as_str())
                        && required.is_none_or(|required| has_item(value.as_bytes(), required))
                }),
                false => sent
                    .get_all(name)
                    .iter()
                    .any(|value| required.is_none_or(|required| value.as_bytes() == required)),
            }
        })
    }

    /// Rewrites each header that the route requires, so that `request` has only the name and value
    /// that the route matched. Other values and similar names, such as `x_key` for `x-key`, are
    /// removed, so that the upstream cannot act on them instead.
    pub fn pin_headers(&self, request: &mut impl Head) {
        for (name, required) in &self.headers {
            request.unset_where(|sent| sent != name && same_name(sent, name.as_str()));
            if let Some(required) = required
                && !request.map().get_all(name).iter().eq([required])
                && CasedName::editable(name.as_str()).is_ok()
            {
                request.set(name, headers::value(required.clone()));
            }
        }
    }

    /// Whether some host satisfies both sets of conditions.
    pub fn shares_host_with(&self, other: &Self) -> bool {
        let covers = |a: &String, b: &String| a == b || a.starts_with('.') && b.ends_with(a);
        self.hosts.is_empty()
            || other.hosts.is_empty()
            || self.hosts.iter().any(|a| other.hosts.iter().any(|b| covers(a, b) || covers(b, a)))
    }

    /// Returns an example host name for each entry in `hosts`. If any host is allowed, returns a
    /// single empty name.
    pub fn sample_hosts(&self) -> Vec<String> {
        let sample =
            |host: &String| if host.starts_with('.') { format!("_{host}") } else { host.clone() };
        if self.hosts.is_empty() {
            vec![String::new()]
        } else {
            self.hosts.iter().map(sample).collect()
        }
    }

    /// Returns the priority among routes that have the same path and host. The route with the
    /// greater rank is tried first.
    pub fn rank(&self) -> (bool, usize, usize) {
        let with_values = self.headers.iter().filter(|(_, value)| value.is_some()).count();
        (!self.methods.is_empty(), self.headers.len(), with_values)
    }

    /// Whether the two sets of conditions have the same rank and some request satisfies both. Hosts
    /// are not compared.
    pub fn ties_with(&self, other: &Self) -> bool {
        let excludes = |(name, value): &(HeaderName, Option<String>)| {
            other.headers.iter().any(|(other, required)| {
                name == other && value.is_some() && required.is_some() && value != required
            })
        };
        self.rank() == other.rank()
            && (self.methods.is_empty()
                || self.methods.iter().any(|method| other.methods.contains(method)))
            && !self.headers.iter().any(excludes)
    }
}

/// Parses a configured host name into the form that `Conditions::hosts` stores.
pub fn parse_host(text: &str) -> Result<String, &'static str> {
    let (dot, name) = text.strip_prefix("*.").map_or(("", text), |name| (".", name));
    match url::Host::parse(name.trim_end_matches('.')) {
        Ok(host) if !name.contains('*') && !name.starts_with('.') => Ok(format!("{dot}{host}")),
        _ => Err(
            "write a host name without scheme or port, such as api.example.com or *.example.com",
        ),
    }
}
