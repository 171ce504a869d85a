//! The two changes that a meter can make to a JSON request: adding a limit on output, and asking
//! for usage. Every other byte of the body stays as it is.

use serde_json::value::RawValue;

use crate::message::json::Object;
use crate::message::refusal::Refusal;

/// Replaces `length` bytes at the memory address `address`, which is inside the body.
pub struct Edit {
    address: usize,
    length: usize,
    text: String,
}

impl Edit {
    /// Sets the value at `path` below `parent`. A missing value on the way, or one that is not an
    /// object, becomes an object.
    pub fn set(parent: &RawValue, path: &[&str], value: &str) -> Result<Self, Refusal> {
        let nested = |path: &[&str]| {
            path.iter().rev().fold(value.to_owned(), |inner, key| format!(r#"{{"{key}":{inner}}}"#))
        };
        let old = parent.get();
        let address = old.as_ptr().addr();
        let replace = || Self { address, length: old.len(), text: nested(path) };
        let Some((key, rest)) = path.split_first() else { return Ok(replace()) };
        if !old.starts_with('{') || !old.contains('"') {
            return Ok(replace());
        }
        match Object::new(parent)?.get(key)? {
            Some(inner) => Self::set(inner, rest, value),
            None => Ok(Self {
                address: address + 1,
                length: 0,
                text: format!(r#""{key}":{},"#, nested(rest)),
            }),
        }
    }

    /// Applies edits that were made from slices of `body`, and that do not overlap.
    pub fn apply_all(mut edits: Vec<Self>, body: &mut Vec<u8>) {
        let start = body.as_ptr().addr();
        edits.sort_by_key(|edit| std::cmp::Reverse(edit.address));
        for Self { address, length, text } in edits {
            body.splice(address - start..address - start + length, text.into_bytes());
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use serde_json::{Value, json};

    use super::*;
    use crate::message::json::parse;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn two_edits_set_their_values_and_keep_the_rest(
            a in r#"|"a" : (null|\{ \}|\{"b":false\}|\{"x":1\}),"#,
            c in r#"|,"c":null"#,
        ) {
            let mut body = format!(r#" {{{a}"z":"é"{c}}}"#).into_bytes();
            let mut expected: Value = serde_json::from_slice(&body).unwrap();
            (expected["a"]["b"], expected["c"]) = (json!(true), json!(7));
            let root = parse(&body).unwrap();
            let edits = [Edit::set(root, &["a", "b"], "true"), Edit::set(root, &["c"], "7")];
            Edit::apply_all(edits.map(Result::unwrap).into(), &mut body);
            prop_assert_eq!(serde_json::from_slice::<Value>(&body).unwrap(), expected);
        }
    }
}
