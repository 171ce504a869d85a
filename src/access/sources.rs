//! What was checked is what is sent: a checked field of a body has no second source in the request.
//!
//! Body rules, tool rules and limits on spend all name here the fields that they read. Many frameworks
//! merge the query with the body, and MCP repeats part of its body in headers.

use http::{HeaderMap, HeaderName};

use crate::message::headers::same_name;
use crate::message::json::{self, fold};
use crate::message::path;
use crate::message::refusal::Refusal;
use crate::message::target::decode;
use crate::route::overrides;

pub const MCP_METHOD: &str = "mcp-method";
pub const MCP_NAME: &str = "mcp-name";

/// Whether some check may rely on this header. `Connection` cannot take such a header away.
pub fn is_relied_on(name: &HeaderName) -> bool {
    matches!(name.as_str(), "content-type" | "content-encoding" | "if" | "x-forwarded-for")
        || ["mcp-", "x-amz-"].iter().any(|start| name.as_str().starts_with(start))
        || overrides::is_override(name)
}

/// The key at the top of a body that a field or a parameter such as `a.b` or `a[b]` lies under.
fn top_key(name: &str) -> String {
    name.split(['.', '[', ']']).map(fold).find(|key| !key.is_empty()).unwrap_or_default()
}

/// The fields that the checks of one request read from its body.
#[derive(Default)]
pub struct CheckedFields {
    keys: Vec<String>,
    /// Whether the checks hold only if the upstream reads the body as JSON too.
    pub needs_json: bool,
}

impl CheckedFields {
    /// `fields` are dotted paths.
    pub fn add<'a>(&mut self, fields: impl IntoIterator<Item = &'a str>) {
        self.keys.extend(fields.into_iter().map(top_key));
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// Whether MCP's headers repeat one of the fields.
    pub fn covers_mcp(&self) -> bool {
        self.keys.iter().any(|key| key == "method" || key == "params")
    }

    /// Refuses a parameter that some server could take for a checked field. `pair` is as it is sent.
    pub fn check_parameter(&self, pair: &[u8]) -> Result<(), Refusal> {
        let name = pair.split(|byte| *byte == b'=').next().unwrap_or_default();
        // A name passes through the same decoders as a path.
        let decodings = match path::readings(name, false) {
            Ok(all) => all.into_vec(),
            // A NUL or a backslash has cut the search short.
            Err(path::Unsafe::Climbs(_)) => {
                let again = |name: &Vec<u8>| Some(decode(name).into_owned());
                std::iter::successors(Some(name.to_vec()), again).take(4).collect()
            }
            Err(path::Unsafe::TooManyReadings) => return Err(Refusal::BODY_SPELLING),
        };
        match decodings
            .iter()
            .any(|name| self.keys.contains(&top_key(&String::from_utf8_lossy(name))))
        {
            true => Err(Refusal::BODY_SPELLING),
            false => Ok(()),
        }
    }

    /// Runs on the client's headers, and again on those that go to the upstream.
    pub fn check_headers(&self, headers: &HeaderMap, has_body: bool) -> Result<(), Refusal> {
        // With a body, the exact spelling is compared with it when that has been read.
        let is_unchecked = |name: &HeaderName| {
            [MCP_METHOD, MCP_NAME]
                .iter()
                .any(|own| same_name(name, own) && (name != own || !has_body))
        };
        if self.covers_mcp() && headers.keys().any(is_unchecked) {
            return Err(Refusal::BODY_SPELLING);
        }
        if self.needs_json && has_body { json::check_declared(headers) } else { Ok(()) }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn every_spelling_of_a_checked_name_is_refused_and_no_other_name(
            name in "(\\+|%20|\\[|%5B)?((m|M|%6d|%256D|m_)odel(\\]|\\[\\]|%5Ba%5D|\\.a|%00a)?|%u006dodel)",
            other in "(models|a\\.model|a\\[model\\]|remodel|\\.\\.|%5C)",
        ) {
            let mut fields = CheckedFields::default();
            fields.add(["model.name"]);
            let check = |name: &str| fields.check_parameter(format!("{name}=model").as_bytes());
            prop_assert_eq!((check(&name), check(&other)), (Err(Refusal::BODY_SPELLING), Ok(())));
        }
    }
}
