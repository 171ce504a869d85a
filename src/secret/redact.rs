//! Removes Keyward's own secrets from text that is about to be logged or printed.

use std::borrow::Cow;

/// Masks everything in `text` that looks like a token or a grant's secret, even a truncated one.
pub fn redact(text: &str) -> Cow<'_, str> {
    const MIN_RANDOM_CHARS: usize = 16;
    let mut clean = String::new();
    let mut copied = 0;
    for start in memchr::memchr_iter(b'k', text.as_bytes()) {
        let rest = &text[start..];
        let random =
            rest.strip_prefix("kwg").or_else(|| rest.strip_prefix("kw")).and_then(|rest| {
                ["_", "%5F", "%5f"].iter().find_map(|underscore| rest.strip_prefix(underscore))
            });
        let Some(random) = random else { continue };
        let length = random.bytes().take_while(u8::is_ascii_alphanumeric).count();
        if length >= MIN_RANDOM_CHARS {
            let from = text.len() - random.len();
            clean.push_str(&text[copied..from]);
            clean.push_str("***");
            copied = from + length;
        }
    }
    if copied == 0 { text.into() } else { (clean + &text[copied..]).into() }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn short_look_alikes_stay_readable() {
        assert_eq!(redact("/meters/kw_total"), "/meters/kw_total");
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn redacted_text_holds_no_secret(
            before in "[kwg_é/a]{0,30}",
            after in "[kwg_é/a]{0,30}",
            prefix in "kwg?(_|%5F)",
            random in "[A-Z0-9]{43}",
        ) {
            let text = format!("{before}{prefix}{random}{after}{prefix}{random}");
            prop_assert!(!redact(&text).contains(&random[..8]));
        }
    }
}
