//! Reads the fields of a `multipart/form-data` body (RFC 7578), and refuses a body whose fields
//! another parser could read differently.

use http::{HeaderMap, header};
use memchr::memmem;
use serde_json::{Map, Value, json};

use super::headers::lines;
use super::refusal::Refusal;

const MAX_PARTS: usize = 4096;
/// The longest text field that is kept. The fields that Keyward checks are much shorter.
const MAX_TEXT_BYTES: usize = 64 << 10;

/// Returns the boundary, if the headers declare a form and nothing else.
pub fn boundary(headers: &HeaderMap) -> Option<String> {
    let lines = |name| lines(headers, name).count();
    let mut pieces = headers.get(header::CONTENT_TYPE)?.to_str().ok()?.split(';');
    let media = pieces.next()?;
    let mut parameters = pieces.filter(|piece| !piece.trim().eq_ignore_ascii_case("charset=utf-8"));
    let (parameter, None) = (parameters.next()?, parameters.next()) else { return None };
    let (name, value) = parameter.trim().split_once('=')?;
    let value = value.strip_prefix('"').map_or(Some(value), |quoted| quoted.strip_suffix('"'))?;
    let is_plain = (1..=70).contains(&value.len())
        && value.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.+='".contains(&byte))
        && !value.to_ascii_lowercase().contains("boundary=");
    let is_form = media.trim().eq_ignore_ascii_case("multipart/form-data")
        && name.eq_ignore_ascii_case("boundary");
    (is_form && is_plain && lines("content-type") == 1 && lines("content-encoding") == 0)
        .then(|| value.into())
}

/// Reads `form-data; name="x"`, with an optional `filename`. Returns the name, and whether the part
/// is a file. Some clients leave out the quotes, or add `filename*`.
fn disposition(value: &str) -> Option<(&str, bool)> {
    let rest = value.trim().strip_prefix("form-data;")?.trim_start().strip_prefix("name=")?;
    let (name, rest) = match rest.strip_prefix('"') {
        Some(quoted) => quoted.split_once('"')?,
        None => rest.split_at(rest.find(';').unwrap_or(rest.len())),
    };
    let is_plain =
        name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_-.[]".contains(&byte));
    // A parser that splits at every `;`, even inside quotes, must find no second name.
    let squeezed = rest.to_ascii_lowercase().replace([' ', '\t', '"'], "");
    let has_other_name = squeezed.contains(";name=") || squeezed.contains(";name*");
    let is_file = rest.trim_start_matches([';', ' ']).starts_with("filename");
    (is_plain && !has_other_name && (is_file || rest.is_empty())).then_some((name, is_file))
}

/// Reads one part, which is what lies between two delimiters.
fn field(part: &[u8]) -> Option<(&str, Value)> {
    let part = part.strip_prefix(b"\r\n")?.strip_suffix(b"\r\n")?;
    let at = memmem::find(part, b"\r\n\r\n")?;
    let (head, content) = (str::from_utf8(&part[..at]).ok()?, &part[at + 4..]);
    let mut found = None;
    for line in head.split("\r\n") {
        let (name, value) = line.split_once(':').filter(|_| !line.contains(['\r', '\n']))?;
        let value_in_lower_case = value.trim().to_ascii_lowercase();
        match &*name.to_ascii_lowercase() {
            "content-disposition" if found.is_none() => found = Some(disposition(value)?),
            "content-type"
                if !value_in_lower_case.replace("charset=utf-8", "").contains("charset") => {}
            "content-transfer-encoding" if ["binary", "8bit"].contains(&&*value_in_lower_case) => {}
            "content-length" if value_in_lower_case.parse() == Ok(content.len()) => {}
            _ => return None,
        }
    }
    let (name, is_file) = found.filter(|(name, _)| *name != "_charset_")?;
    let text = str::from_utf8(content).ok().filter(|text| !is_file && text.len() <= MAX_TEXT_BYTES);
    let count = |text: &str| text.parse::<u64>().ok().filter(|count| count.to_string() == text);
    Some((
        name,
        match text {
            Some(text) => count(text).map_or_else(|| text.into(), Value::from),
            None => json!({"type": "image"}),
        },
    ))
}

/// Returns the form's fields as the text of a JSON object, so that the checks for JSON can read
/// them. A repeated field becomes an array. A file becomes `{"type": "image"}`, without its
/// content.
pub fn fields_as_json(body: &[u8], boundary: &str) -> Result<Vec<u8>, Refusal> {
    let delimiter = format!("--{boundary}");
    let starts: Vec<_> = memmem::find_iter(body, &delimiter).take(MAX_PARTS + 2).collect();
    let after = |start: usize| start + delimiter.len();
    let is_closed =
        starts.last().is_some_and(|last| body[after(*last)..].trim_ascii_end() == b"--");
    if starts.first() != Some(&0) || !is_closed {
        return Err(Refusal::BODY_FORM);
    }
    let mut fields = Map::new();
    for pair in starts.windows(2) {
        let (name, value) = field(&body[after(pair[0])..pair[1]]).ok_or(Refusal::BODY_FORM)?;
        match fields.get_mut(name) {
            None => drop(fields.insert(name.into(), value)),
            Some(Value::Array(values)) => values.push(value),
            Some(first) => *first = json!([first, value]),
        }
    }
    Ok(Value::from(fields).to_string().into_bytes())
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn read(parts: &[(&str, &str)]) -> Option<Value> {
        let part = |(head, content): &(&str, &str)| {
            format!("--b0\r\nContent-Disposition: form-data; {head}\r\n\r\n{content}\r\n")
        };
        let body = parts.iter().map(part).collect::<String>() + "--b0--\r\n";
        serde_json::from_slice(&fields_as_json(body.as_bytes(), "b0").ok()?).ok()
    }

    #[test]
    fn a_part_that_could_hide_a_field_is_refused() {
        for part in [
            ("name=\"a\"; name=\"model\"", ""),
            ("name=\"a\"; filename=\"x; name=model\"", ""),
            ("name=\"a\"; name*=UTF-8''model", ""),
            ("name=\"mod\\el\"", ""),
            ("name=\"model\"\r\nContent-Transfer-Encoding: base64", "Ymln"),
            ("name=\"model\"\r\nContent-Type: text/plain; charset=utf-7", ""),
            ("name=\"a\"\nContent-Disposition: form-data; name=\"model\"", ""),
            ("name=\"a\"", "x\n--b0\nContent-Disposition: form-data; name=\"model\"\n\nbig"),
            ("name=\"a\"", "x\r\n--b0--"),
        ] {
            assert_eq!(read(&[part]), None, "{part:?}");
        }
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn fields_are_read_whatever_a_file_contains(model in "[a-z]{1,9}", file in "(\r\n|--|b|name=|\"){0,20}") {
            let parts = [("name=f; filename=\"my name is.mp3\"", &*file), ("name=\"model\"", &model), ("name=\"n\"", "2"), ("name=\"n\"", "02")];
            prop_assert_eq!(read(&parts), Some(json!({"f": {"type": "image"}, "model": model, "n": [2, "02"]})));
        }
    }
}
