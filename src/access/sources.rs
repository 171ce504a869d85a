//! Ensures that a request cannot also supply a checked body field in its query or headers. The
//! upstream then has to act on the value that Keyward checked.
//!
//! A field can have such a second source because many frameworks merge query parameters with the
//! body, and because MCP (Model Context Protocol, used by AI agents) repeats part of its body in
//! headers. Body rules, tool rules and budgets all list the fields that they read in a
//! `CheckedFields`.

use http::{HeaderMap, HeaderName};

use crate::message::headers::same_name;
use crate::message::json::{self, fold};
use crate::message::path;
use crate::message::refusal::Refusal;
use crate::message::target::decode;
use crate::route::overrides;

pub const MCP_METHOD: &str = "mcp-method";
pub const MCP_NAME: &str = "mcp-name";

/// Whether one of Keyward's checks may depend on this header. A proxy normally removes the headers
/// that a client lists in `Connection`, but Keyward keeps these headers.
pub fn is_relied_on(name: &HeaderName) -> bool {
    matches!(name.as_str(), "content-type" | "content-encoding" | "if" | "x-forwarded-for")
        || ["mcp-", "x-amz-"].iter().any(|start| name.as_str().starts_with(start))
        || overrides::is_override(name)
}

/// Returns the normalized top-level key of a field or parameter name: `a` for `a.b` or `a[b]`.
fn top_key(name: &str) -> String {
    name.split(['.', '[', ']']).map(fold).find(|key| !key.is_empty()).unwrap_or_default()
}

/// The fields that the checks of one request read from its body.
#[derive(Default)]
pub struct CheckedFields {
    /// The normalized top-level key of each checked field, such as `options` for `options.size`.
    keys: Vec<String>,
    /// Whether the checks are valid only if the upstream also parses the body as JSON.
    pub needs_json: bool,
}

impl CheckedFields {
    /// Records that these fields are checked. Each is a dotted path, such as `options.size`.
    pub fn add<'a>(&mut self, fields: impl IntoIterator<Item = &'a str>) {
        self.keys.extend(fields.into_iter().map(top_key));
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// Whether `method` or `params` is checked. MCP (Model Context Protocol) repeats those body
    /// fields in headers.
    pub fn covers_mcp(&self) -> bool {
        self.keys.iter().any(|key| key == "method" || key == "params")
    }

    /// Refuses a query parameter whose name a server could interpret as a checked field. `pair` is
    /// the `name=value` text, still percent-encoded.
    pub fn check_parameter(&self, pair: &[u8]) -> Result<(), Refusal> {
        let name = pair.split(|byte| *byte == b'=').next().unwrap_or_default();
        // Servers decode a parameter's name in the same ways as a path.
        let decodings = match path::readings(name, false) {
            Ok(all) => all.into_vec(),
            // `readings` stops early at a NUL, a backslash or a dot segment. Those are legal in a
            // name, so fall back to repeated percent-decoding.
            Err(path::UnsafePath::Traversal(_)) => {
                let decode_again = |name: &Vec<u8>| Some(decode(name).into_owned());
                std::iter::successors(Some(name.to_vec()), decode_again).take(4).collect()
            }
            Err(path::UnsafePath::TooManyReadings) => return Err(Refusal::BODY_SPELLING),
        };
        match decodings
            .iter()
            .any(|name| self.keys.contains(&top_key(&String::from_utf8_lossy(name))))
        {
            true => Err(Refusal::BODY_SPELLING),
            false => Ok(()),
        }
    }

    /// Refuses a request in two cases. The first is an MCP (Model Context Protocol) header that
    /// repeats a checked field but cannot be compared with the body. The second is a body that is
    /// not declared as JSON although `needs_json` is set.
    ///
    /// This runs on the client's headers, and again on the headers that go to the upstream.
    pub fn check_headers(&self, headers: &HeaderMap, has_body: bool) -> Result<(), Refusal> {
        // `BodyRules::check` compares an MCP header with the body, but only if there is a body and
        // the header has its exact name. A variant such as `mcp_name` would go unchecked.
        let is_unchecked = |name: &HeaderName| {
            [MCP_METHOD, MCP_NAME]
                .iter()
                .any(|mcp_header| same_name(name, mcp_header) && (name != mcp_header || !has_body))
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
