//! Splits a credential into its secret parts, because an upstream that parses the credential may
//! echo a part on its own.
//!
//! Ordinary responses often contain the account's e-mail address or id, and words such as
//! `production`. Masking those would damage the responses, so such parts are left out.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::MIN_SECRET_LENGTH;
use crate::secret::Secret;

/// The characters that separate the parts of a header's value.
const SEPARATORS: &[char] = &[' ', '\t', ',', ';', '&', '|', '"', '\''];

/// A part of a credential that looks like a word is assumed to be an ordinary word, and not a
/// secret, if it has at most this many bytes.
const LONGEST_WORD: usize = 15;

/// Returns the strings that would reveal `value`, the value of a header or a query parameter.
/// Strings that are too short to search for are left out.
///
/// `has_scheme` says that the value may start with a scheme, as `Authorization` does. The scheme is
/// not treated as secret.
pub fn of_value(value: &str, has_scheme: bool) -> Vec<Secret> {
    let (scheme, rest) = value
        .split_once(' ')
        .filter(|(first, rest)| {
            is_identifier(first)
                && (has_scheme || first.len() < MIN_SECRET_LENGTH)
                && rest.trim().len() >= MIN_SECRET_LENGTH
        })
        .map_or(("", value), |(scheme, rest)| (scheme, rest.trim()));
    let mut parts = Vec::new();
    // `ids` collects the parts that look like the account's id. They are treated as secret only if
    // no other part looks like a secret.
    let mut ids = Vec::new();
    // `next_name` is the `name` of a `name=value` pair whose value is still to be read. `named`
    // collects the values of such pairs, except where the name suggests an account's id.
    let (mut next_name, mut named) = (None, Vec::new());
    for word in rest.split(SEPARATORS) {
        let text = match word.split_once('=') {
            // An `=` may be base64 padding, in which case the text before it is not a name.
            Some((name, text)) if is_identifier(name) && !is_padded(word, rest) => {
                next_name = Some(name);
                if text.is_empty() {
                    continue;
                }
                text
            }
            _ => word,
        };
        let first = parts.len();
        for half in text.split([':', '=']).filter(|half| !is_email_address(half)) {
            parts.push(half);
            // The first segment of a JWT, which starts with `eyJ`, is skipped. It is the JWT's
            // header, and the same header occurs in tokens that are not secret.
            let header = usize::from(half.starts_with("eyJ"));
            parts.extend(half.split(['.', '/']).skip(header));
        }
        match next_name.take_if(|_| !text.is_empty()) {
            Some(name) if is_id_name(name) && !text.contains(':') => {
                ids.extend(parts.drain(first..))
            }
            Some(_) => named.push(text),
            None => {}
        }
    }
    // A number at the start of the value, as in `1234|secret`, is an id. It is never searched for
    // on its own, even if the rest of the value is too short to search for.
    let starts_value = |part: &str| part.as_ptr() == rest.as_ptr();
    parts.retain(|part| !(is_number(part) && starts_value(part)));
    ids.extend(parts.extract_if(.., |part| is_number(part) && !named.contains(part)));
    if !parts.iter().any(|part| part.len() >= MIN_SECRET_LENGTH && !is_plain_word(part)) {
        parts.extend(ids);
    }
    let longest = parts.iter().map(|part| part.len()).max().unwrap_or(0);
    parts.retain(|part| part.len() == longest || !is_plain_word(part));
    parts.push(rest);
    parts.retain(|part| part.len() >= MIN_SECRET_LENGTH);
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

/// Returns whether every part of `value` is too short to search for on its own.
pub fn is_short(value: &str) -> bool {
    value
        .split(SEPARATORS)
        .flat_map(|word| word.split('='))
        .all(|word| word.len() < MIN_SECRET_LENGTH)
}

/// Returns whether `secret` looks like a word or an ordinary number, and so may occur by chance in
/// responses that do not echo it.
pub fn may_occur_by_chance(secret: &str) -> bool {
    let is_vowel = |char: char| "aeiouyAEIOUY".contains(char) || !char.is_ascii();
    let changes_of_case = secret
        .as_bytes()
        .array_windows()
        .filter(|[a, b]| a.is_ascii_lowercase() && b.is_ascii_uppercase());
    let is_word = secret.chars().all(char::is_alphabetic)
        && secret.chars().count() <= 20
        && changes_of_case.count() <= 1
        && secret.split(is_vowel).all(|consonants| consonants.len() <= 4);
    secret.len() >= MIN_SECRET_LENGTH && (is_word || is_number(secret) && secret.len() <= 10)
}

/// Returns whichever of a Basic login's user name and password is the secret, if it is long enough
/// to search for.
pub fn of_login(username: &str, password: &str) -> Option<Secret> {
    // Some APIs take their key as the user name, with an empty or a dummy password.
    let is_dummy = matches!(password, "api_token" | "x-oauth-basic") || password.len() <= 1;
    let secret = if is_dummy { username } else { password };
    (secret.len() >= MIN_SECRET_LENGTH).then(|| Secret::new(secret))
}

/// Returns whether `text` could be the name of a scheme or a parameter.
fn is_identifier(text: &str) -> bool {
    let digits = text.bytes().filter(u8::is_ascii_digit).count();
    text.len() <= 24
        && digits <= 4
        && text.starts_with(|char: char| char.is_ascii_alphabetic() || char == '_')
        && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.".contains(&byte))
}

/// Returns whether the `=` at the end of `word` is base64 padding. It is not padding if it
/// introduces a quoted value, as in `key="…"`. `whole` is the text that contains `word`.
fn is_padded(word: &str, whole: &str) -> bool {
    let opens_quote = ['"', '\''].iter().any(|quote| whole.contains(&format!("{word}{quote}")));
    word.ends_with("==") && !word.trim_end_matches('=').contains('=')
        || word.find('=') == Some(word.len() - 1) && !opens_quote
}

fn is_number(text: &str) -> bool {
    text.bytes().all(|byte| byte.is_ascii_digit())
}

/// Returns whether a parameter called `name` holds the id of an account. Session ids are not
/// included, because they are secret.
fn is_id_name(name: &str) -> bool {
    let name = name.to_ascii_lowercase().replace(['_', '-', '.'], "");
    let owners = "account app application client customer merchant org organization project realm team \
        tenant timestamp user username workspace";
    owners.split_whitespace().any(|owner| name.strip_suffix("id").unwrap_or(&name) == owner)
}

fn is_email_address(text: &str) -> bool {
    let domain = text.split_once('@').and_then(|(_, domain)| domain.rsplit_once('.'));
    domain
        .is_some_and(|(_, top)| top.len() > 1 && top.bytes().all(|byte| byte.is_ascii_lowercase()))
}

/// Returns whether `text` is short and looks like a word: lower case, capitalised or upper case.
fn is_plain_word(text: &str) -> bool {
    let is_lower_or_dash = |byte: u8| byte.is_ascii_lowercase() || b"-_".contains(&byte);
    text.len() <= LONGEST_WORD
        && (text.bytes().skip(1).all(is_lower_or_dash)
            || text.bytes().all(|byte| byte.is_ascii_uppercase()))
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
        let whole = "org=acme-corp; m=PLAINTEXT; id=admin@example.com:Secret-123";
        assert_eq!(parts(whole, false), ["Secret-123", whole]);
        assert_eq!(
            parts("a.Secret-1/Secret-2", false),
            ["Secret-1", "Secret-2", "a.Secret-1/Secret-2"]
        );
        assert_eq!(parts("Token short", false), ["Token short"]);
        assert_eq!(
            parts("Basic dTpsb25nLXBhc3N3b3Jk", true),
            ["dTpsb25nLXBhc3N3b3Jk", "long-password"]
        );
        assert_eq!(parts("key1", false), [""; 0]);
    }

    #[test]
    fn an_accounts_id_is_left_alone_unless_it_is_all_that_could_be_secret() {
        for (whole, part) in [
            ("1234567890123456|secret", None),
            ("1234567890:AAH-Secret", Some("AAH-Secret")),
            ("Secret-123:9876543210", Some("Secret-123")),
            ("client_id=\"Acme-1234\", key=Secret-123", Some("Secret-123")),
            ("app_id=Secret-123; lang=en", Some("Secret-123")),
            ("user=AcmeCorp42, password=9876543210", Some("9876543210")),
            ("user:9876543210", Some("9876543210")),
            ("1234567890123456", None),
        ] {
            let mut expected: Vec<_> = part.into_iter().chain([whole]).collect();
            expected.sort();
            assert_eq!(parts(whole, false), expected);
        }
    }

    #[test]
    fn a_number_under_any_other_name_is_a_secret() {
        assert!(
            parts("login=AcmeCorp42, pin=\"9876543210\"", false).contains(&"9876543210".into())
        );
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_long_part_is_guarded_in_any_position(
            secret in "[a-zA-Z0-9/+_-]{7,30}[0-9]",
            before in "|Key id=\"|sid=|a=1; b=|user:|Token |x\\||user=\"a@b\\.test\",key='",
            after in "|\", user=\"a@b\\.test\"|; lang=en|:x|==|=; a=b| other-long-word",
        ) {
            let all = parts(&format!("{before}{secret}{after}"), false);
            prop_assert!(all.contains(&secret), "{:?}", all);
        }
    }
}
