//! Applies a route's header rules, which remove a header, set it, or add it if it is absent. The
//! values may contain variables such as `{client}`.

use std::net::IpAddr;

use http::HeaderName;

use super::pattern::Pattern;
use super::template::pieces;
use crate::message::headers;
use crate::message::headers::{CasedName, Head};
use crate::message::target::segments;
use crate::secret::Secret;

/// The values of the variables that a header rule can use.
#[derive(Clone, Copy)]
pub struct Variables<'a> {
    pub client: &'a str,
    pub grant: &'a str,
    pub route: &'a str,
    pub request_id: &'a [u8],
    pub remote_ip: IpAddr,
    pub host: &'a [u8],
    /// The request's path, which supplies the values of the route's `{name}` captures.
    pub path: &'a [u8],
}

#[derive(Debug)]
enum HeaderPart {
    Text(Secret),
    Secret(Secret),
    Capture(usize),
    Client,
    Grant,
    Route,
    RequestId,
    RemoteIp,
    Host,
}

#[derive(Debug)]
pub struct HeaderTemplate(Vec<HeaderPart>);

impl HeaderTemplate {
    /// Creates a template for a secret value, which is sent unchanged. Braces in it are not
    /// variables.
    pub fn verbatim(text: Secret) -> Self {
        Self(vec![HeaderPart::Secret(text)])
    }

    pub fn parse(text: &str, pattern: &Pattern) -> Result<Self, &'static str> {
        if text.contains(char::is_control) {
            return Err("write the value on one line");
        }
        let part = |piece: Result<&str, &str>| {
            Ok(match piece {
                Ok(text) => HeaderPart::Text(Secret::new(text)),
                Err("client") => HeaderPart::Client,
                Err("grant") => HeaderPart::Grant,
                Err("route") => HeaderPart::Route,
                Err("request_id") => HeaderPart::RequestId,
                Err("remote_ip") => HeaderPart::RemoteIp,
                Err("host") => HeaderPart::Host,
                Err(name) => HeaderPart::Capture(pattern.position(name).ok_or(
                    "use {client}, {grant}, {route}, {request_id}, {remote_ip}, {host} or a {name} \
                     of the route's path; write {{ for a plain brace",
                )?),
            })
        };
        pieces(text)?.into_iter().map(part).collect::<Result<_, _>>().map(Self)
    }

    fn render(&self, variables: &Variables) -> http::HeaderValue {
        let mut out: Vec<u8> = Vec::new();
        for part in &self.0 {
            match part {
                HeaderPart::Text(text) | HeaderPart::Secret(text) => {
                    out.extend(text.expose().as_bytes())
                }
                // The segment stays percent-encoded, so that it cannot contain a control character.
                HeaderPart::Capture(index) => {
                    out.extend(segments(variables.path).nth(*index).unwrap_or_default())
                }
                HeaderPart::Client => out.extend(variables.client.as_bytes()),
                HeaderPart::Grant => out.extend(variables.grant.as_bytes()),
                HeaderPart::Route => out.extend(variables.route.as_bytes()),
                HeaderPart::RequestId => out.extend(variables.request_id),
                HeaderPart::RemoteIp => out.extend(variables.remote_ip.to_string().as_bytes()),
                HeaderPart::Host => out.extend(variables.host),
            }
        }
        headers::value(out)
    }
}

#[derive(Debug, Default)]
pub struct Rules {
    pub remove: Vec<HeaderName>,
    pub set: Vec<(CasedName, HeaderTemplate)>,
    pub add: Vec<(CasedName, HeaderTemplate)>,
}

impl Rules {
    pub fn is_empty(&self) -> bool {
        self.remove.is_empty() && self.set.is_empty() && self.add.is_empty()
    }

    /// Whether these rules remove or replace the values that the sender gave the header `name`.
    pub fn removes(&self, name: &HeaderName) -> bool {
        let mut rule_names = self.remove.iter().chain(self.set.iter().map(|(name, _)| &name.key));
        rule_names.any(|rule_name| headers::same_name(name, rule_name.as_str()))
    }

    /// Returns the names of the headers whose configured value is a secret.
    pub fn secret_names(&self) -> impl Iterator<Item = &HeaderName> {
        let all = self.set.iter().chain(&self.add);
        all.filter(|(_, value)| matches!(value.0[..], [HeaderPart::Secret(_)]))
            .map(|(name, _)| &name.key)
    }

    pub fn apply<'a>(&self, head: &mut impl Head, variables: impl Fn() -> Variables<'a>) {
        if self.is_empty() {
            return;
        }
        head.unset_where(|sent| self.removes(sent));
        for (name, value) in self.set.iter().chain(&self.add) {
            if !head.map().contains_key(&name.key) {
                head.set(name.written(), value.render(&variables()));
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn doubled_braces_are_text_and_variables_stay_on_one_line(
            text in "[a{} ]{0,8}",
            client in "[a\r\n\0]{0,6}",
        ) {
            let written = format!("{}{{client}}", text.replace('{', "{{").replace('}', "}}"));
            let value = HeaderTemplate::parse(&written, &Pattern::default()).unwrap();
            let remote_ip = [127, 0, 0, 1].into();
            let plain = Variables {
                client: "",
                grant: "",
                route: "",
                request_id: b"",
                remote_ip,
                host: b"",
                path: b"",
            };
            prop_assert_eq!(value.render(&plain), text);
            let rendered = value.render(&Variables { client: &client, ..plain });
            prop_assert!(!rendered.as_bytes().iter().any(u8::is_ascii_control));
        }
    }
}
