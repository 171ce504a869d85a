//! The parts of a credential that an upstream may echo one by one, after taking it apart.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::SHORTEST_BARE;
use crate::secret::Secret;

/// What stands between the parts of a header's value.
const SEPARATORS: &[char] = &[' ', '\t', ',', ';', '&', '|', '"', '\''];

/// As long as any signature. The other parts of a JWT also occur in tokens that are no secret.
const SHORTEST_SIGNATURE: usize = 20;

/// The texts that give away a header's or a parameter's `value`, each long enough to look for.
/// With `has_scheme`, as in `Authorization`, a first word that others follow is no secret.
pub fn of_value(value: &str, has_scheme: bool) -> Vec<Secret> {
    let (scheme, rest) = value
        .split_once(' ')
        .filter(|(first, rest)| {
            is_word(first)
                && (has_scheme || first.len() < SHORTEST_BARE)
                && rest.trim().len() >= SHORTEST_BARE
        })
        .map_or(("", value), |(scheme, rest)| (scheme, rest.trim()));
    let mut parts = vec![rest];
    let mut name = "";
    for word in rest.split(SEPARATORS).filter(|word| !word.is_empty()) {
        let text = match word.split_once('=') {
            // Padding ends a value, and what stands before it is no name.
            Some((before, text)) if is_word(before) && !is_padded(word, rest) => {
                name = before;
                text
            }
            _ => word,
        };
        if text.is_empty() || is_address(std::mem::take(&mut name), text) {
            continue;
        }
        parts.push(text);
        parts.extend(text.split([':', '=']));
        parts.extend(text.rsplit('.').next().filter(|last| last.len() >= SHORTEST_SIGNATURE));
    }
    parts.retain(|part| part.len() >= SHORTEST_BARE);
    let mut secrets: Vec<_> = parts.into_iter().map(Secret::new).collect();
    let pair = scheme.eq_ignore_ascii_case("basic").then(|| BASE64_STANDARD.decode(rest).ok());
    if let Some(pair) =
        pair.flatten().and_then(|pair| String::from_utf8(pair).ok()).map(Secret::new)
        && let Some((username, password)) = pair.expose().split_once(':')
    {
        secrets.extend(of_login(username, password));
    }
    secrets
}

/// Whether `value` has no part that could be found on its own.
pub fn is_short(value: &str) -> bool {
    value.split(SEPARATORS).flat_map(|word| word.split('=')).all(|word| word.len() < SHORTEST_BARE)
}

/// The half of a Basic login that is secret, if it is long enough to look for.
pub fn of_login(username: &str, password: &str) -> Option<Secret> {
    // Some APIs take their key as the user name, with an empty or a dummy password.
    let is_dummy = matches!(password, "api_token" | "x-oauth-basic") || password.len() <= 1;
    let secret = if is_dummy { username } else { password };
    (secret.len() >= SHORTEST_BARE).then(|| Secret::new(secret))
}

/// Whether `text` could be the name of a scheme or a parameter.
fn is_word(text: &str) -> bool {
    let digits = text.bytes().filter(u8::is_ascii_digit).count();
    text.len() <= 24
        && digits <= 4
        && text.starts_with(|char: char| char.is_ascii_alphabetic() || char == '_')
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
}

/// Whether `word` ends in base64's padding, and not in the `=` before a quoted value.
fn is_padded(word: &str, whole: &str) -> bool {
    let opens_quote = ['"', '\''].iter().any(|quote| whole.contains(&format!("{word}{quote}")));
    word.ends_with("==") && !word.trim_end_matches('=').contains('=')
        || word.find('=') == Some(word.len() - 1) && !opens_quote
}

/// The account's e-mail address stands in many honest responses, which masking it would damage.
fn is_address(name: &str, text: &str) -> bool {
    ["user", "username", "email", "login"].iter().any(|own| own.eq_ignore_ascii_case(name))
        && text.split_once('@').is_some_and(|(_, domain)| domain.contains('.'))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn parts(value: &str, has_scheme: bool) -> Vec<String> {
        let mut parts: Vec<_> =
            of_value(value, has_scheme).iter().map(|part| part.expose().to_owned()).collect();
        parts.sort();
        parts.dedup();
        parts
    }

    #[test]
    fn names_schemes_and_addresses_are_left_alone() {
        let whole = r#"consumer_key="LONG-SECRET", user="a@b.test""#;
        assert_eq!(parts(&format!("Zoho-oauthtoken {whole}"), true), ["LONG-SECRET", whole]);
        assert_eq!(parts("Token short", false), ["Token short"]);
        assert_eq!(
            parts("Basic dTpsb25nLXBhc3N3b3Jk", true),
            ["dTpsb25nLXBhc3N3b3Jk", "long-password"]
        );
        assert_eq!(parts("key1", false), [""; 0]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_long_part_is_guarded_wherever_it_stands(
            secret in "[a-zA-Z0-9/+_-]{8,30}",
            before in "|Key id=\"|sid=|a=1; b=|user:|Token |x\\||user=\"a@b\\.test\",key='",
            after in "|\", user=\"a@b\\.test\"|; lang=en|:x|==|=; a=b| other-long-word",
        ) {
            let all = parts(&format!("{before}{secret}{after}"), false);
            prop_assert!(all.contains(&secret), "{:?}", all);
        }
    }
}
