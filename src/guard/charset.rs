//! The charsets in which the echo guard can find a secret. They are the charsets that encode
//! letters and digits as ASCII does.

use encoding_rs::Encoding;
use yore::CodePage;
use yore::code_pages::{CP437, CP850, CP852, CP855, CP857, CP860, CP863, CP865};

/// Prefixes of the names of charsets that the echo guard can read, but that the WHATWG Encoding
/// Standard does not list. The last few, such as `binary`, are not real charsets, but servers send
/// them as if they were.
const OTHER_NAME_PREFIXES: &str = "utf8 utf16 utf32 ucs unicode ascii usascii ansi iso8859 iso2022 iso646 iso10646 \
    latin windows shiftjis sjis euc gb big5 ksc koi8 tis620 mac uhc johab viscii hproman roman8 armscii \
    binary none null undefined unknown 8bit";

fn is_ascii_code_page(number: u32) -> bool {
    matches!(
        number,
        367 | 437 | 720 | 737 | 775 | 813 | 819 | 850..=869 | 874 | 932 | 936 | 942 | 943 | 949 | 950
            | 1125 | 1200 | 1201 | 1250..=1258 | 28591..=28605 | 54936 | 65001
    )
}

/// Returns whether `label` names a charset that is known to be based on ASCII. An unknown name
/// counts as unreadable, because it may be one of the hundreds of names for EBCDIC, IBM's non-ASCII
/// charsets.
pub fn is_readable(label: &[u8]) -> bool {
    let label = String::from_utf8_lossy(label).to_ascii_lowercase();
    let label = label.trim_matches(|char: char| !char.is_ascii_alphanumeric());
    if Encoding::for_label_no_replacement(label.as_bytes()).is_some() {
        return true;
    }
    let name = label.replace(|char: char| !char.is_ascii_alphanumeric(), "");
    let name = name.strip_prefix('x').unwrap_or(&name);
    let number = ["cp", "ibm", "ms", "dos", "oem"]
        .iter()
        .find_map(|prefix| name.strip_prefix(prefix)?.parse().ok());
    name.is_empty()
        || number.is_some_and(is_ascii_code_page)
        || OTHER_NAME_PREFIXES.split(' ').any(|prefix| name.starts_with(prefix))
            && !name.contains("utf7")
}

/// Encodes `text` in every common charset that can represent it, and returns the distinct results.
/// Each result lists the bytes of each character. ASCII text gives no results, because these
/// charsets encode it as UTF-8 does.
pub fn encodings_of(text: &str) -> Vec<Vec<Vec<u8>>> {
    const LABELS: &str = "windows-1250 windows-1251 windows-1252 windows-1253 windows-1254 windows-1255 \
        windows-1256 windows-1257 windows-1258 windows-874 iso-8859-2 iso-8859-5 iso-8859-7 iso-8859-15 \
        koi8-r koi8-u ibm866 macintosh shift_jis euc-jp euc-kr gb18030 big5";
    if text.is_ascii() {
        return Vec::new();
    }
    let characters = || text.split_inclusive(|_| true);
    let web_encodings = LABELS.split(' ').filter_map(|label| Encoding::for_label(label.as_bytes()));
    let web_encodings = web_encodings.filter_map(|encoding| {
        let encode = |char| Some(encoding.encode(char)).filter(|(_, _, is_lossy)| !is_lossy);
        characters().map(|char| Some(encode(char)?.0.into_owned())).collect()
    });
    let dos_encodings: [&dyn CodePage; 8] =
        [&CP437, &CP850, &CP852, &CP855, &CP857, &CP860, &CP863, &CP865];
    let dos_encodings = dos_encodings.iter().filter_map(|page| {
        characters().map(|char| Some(page.encode(char).ok()?.into_owned())).collect()
    });
    let mut all: Vec<Vec<Vec<u8>>> = web_encodings.chain(dos_encodings).collect();
    all.sort_unstable();
    all.dedup();
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn charsets_that_are_not_built_on_ascii_are_unreadable() {
        for name in [
            "=UTF-8",
            "=\"utf-16le\"",
            "utf-32",
            "ISO-8859-1",
            "cp1252",
            "IBM850",
            "Shift_JIS",
            "binary",
            "cp874",
            "IBM437",
            "ms949",
            "x-IBM943",
            "csGB2312",
            "hp-roman8",
            "*",
        ] {
            assert!(is_readable(name.as_bytes()), "{name}");
        }
        for name in [
            "=cp037",
            "IBM01140",
            "x-IBM1025",
            "ibm-1047_P100",
            "500",
            "cp875",
            "IBM870",
            "ebcdic-cp-us",
            "UTF-7",
            "SCSU",
            "OSF10020025",
            "unicode-1-1-utf-7",
        ] {
            assert!(!is_readable(name.as_bytes()), "{name}");
        }
    }
}
