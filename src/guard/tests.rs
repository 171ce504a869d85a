use std::io::Write;

use flate2::Compression;
use flate2::write::{DeflateEncoder, GzEncoder, MultiGzDecoder, ZlibEncoder};
use proptest::prelude::*;

use super::*;

fn guard(secrets: &[&str], coding: &'static str) -> BodyGuard {
    let mut response = ResponseHeader::build(200, None).unwrap();
    response.set_text("Content-Encoding", coding);
    let scanner = Arc::new(Scanner::new(secrets.iter().copied()).unwrap());
    BodyGuard::new(&scanner, &response, &BodyMemory::new(1 << 30)).unwrap()
}

/// Pushes `chunks` through `guard`. Returns the bytes that the client receives and, if the rest was
/// withheld, the reason.
fn feed<'a>(
    mut guard: BodyGuard,
    chunks: impl IntoIterator<Item = &'a [u8]>,
) -> (Vec<u8>, Option<Withheld>) {
    let mut out = Vec::new();
    for (chunk, last) in chunks.into_iter().map(|chunk| (chunk, false)).chain([(&b""[..], true)]) {
        match guard.push(Bytes::copy_from_slice(chunk), last) {
            Ok(bytes) => out.extend(bytes),
            Err(why) => return (out, Some(why)),
        }
    }
    (out, None)
}

fn gzip(text: &[u8], level: u32) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::new(level));
    encoder.write_all(text).unwrap();
    encoder.finish().unwrap()
}

fn escapings(secret: &str) -> Vec<String> {
    let each = |escape: fn(char) -> String| {
        secret
            .chars()
            .map(|c| if c.is_ascii_alphanumeric() { c.into() } else { escape(c) })
            .collect()
    };
    let json = serde_json::to_string(secret).unwrap();
    let json = &json[1..json.len() - 1];
    vec![
        secret.into(),
        json.into(),
        json.replace('/', "\\/"),
        form_urlencoded::byte_serialize(secret.as_bytes()).collect(),
        percent_encoding::utf8_percent_encode(secret, percent_encoding::NON_ALPHANUMERIC)
            .to_string(),
        secret.replace('&', "&amp;").replace('<', "&lt;").replace('"', "&quot;"),
        each(|c| format!("\\u{:04X}", c as u32)),
        each(|c| format!("&#x{:X};", c as u32)),
    ]
}

#[test]
fn a_finished_event_is_not_held_back() {
    let mut guard = guard(&["data-secret"], "identity");
    assert_eq!(guard.push("data: 1\n\n".into(), false).unwrap(), "data: 1\n\n");
    assert_eq!(guard.push("x: data".into(), false).unwrap(), "x: ");
    assert_eq!(guard.push("!\n\n".into(), false).unwrap(), "data!\n\n");
}

#[test]
fn base64_and_hex_are_masked_at_every_alignment() {
    use base64::prelude::*;
    const SECRET: &str = "pa55?>w~rd-of-mine";
    let masked = |text: &str, size| {
        String::from_utf8(feed(guard(&[SECRET], "identity"), text.as_bytes().chunks(size)).0)
            .unwrap()
    };
    for before in ["", "a", "ab"] {
        let text = format!("{before}{SECRET}.");
        let standard = BASE64_STANDARD.encode(&text);
        let spellings = [standard.replace('/', "\\/"), standard, BASE64_URL_SAFE.encode(&text)];
        for echo in spellings.into_iter().chain([hex::encode_upper(&text)]) {
            // When the text arrives byte by byte, the first characters of the encoded secret are
            // sent unmasked before the match is recognised. So fewer stars are expected.
            for (size, least) in [(100, 22), (1, 20)] {
                assert_has_stars(&masked(&echo, size), least);
            }
        }
    }
    assert_has_stars(&masked(&SECRET.to_uppercase(), 100), SECRET.len());
}

#[track_caller]
fn assert_has_stars(text: &str, least: usize) {
    assert!(text.contains(&"*".repeat(least)), "{text}");
}

#[test]
fn utf_16_and_32_are_masked_at_every_split_and_stay_valid() {
    let encodings: [fn(&str) -> Vec<u8>; 4] = [
        |text| text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
        |text| text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
        |text| text.chars().flat_map(|char| u32::from(char).to_le_bytes()).collect(),
        |text| text.chars().flat_map(|char| u32::from(char).to_be_bytes()).collect(),
    ];
    for encode in encodings {
        let text = encode("a pä\\/ssword b");
        for (a, b) in (0..text.len()).map(|at| text.split_at(at)) {
            assert_eq!(feed(guard(&["pä/ssword"], "identity"), [a, b]).0, encode("a ********** b"));
        }
    }
}

#[test]
fn a_secret_is_masked_in_the_charsets_of_its_script() {
    for (secret, echo) in [
        ("pässword-1", &b"p\x84ssword-1"[..]),
        ("пароль-123", b"\xef\xe0\xf0\xee\xeb\xfc-123"),
        ("비밀-secret", b"\xba\xf1\xb9\xd0-secret"),
        ("pässword-1", b"p%E4ssword-1"),
    ] {
        for size in [1, 100] {
            assert_eq!(
                feed(guard(&[secret], "identity"), echo.chunks(size)).0,
                vec![b'*'; echo.len()]
            );
        }
    }
}

#[test]
fn a_list_of_the_secrets_bytes_is_masked_at_every_split() {
    const SECRET: &str = "FwoGZXIv/session+token";
    let hex = |separator| {
        SECRET.bytes().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(separator)
    };
    let decimal = SECRET.bytes().map(|byte| byte.to_string()).collect::<Vec<_>>().join(", ");
    for echo in [hex(" ").to_lowercase(), hex(":"), hex(", 0x"), hex("\\x"), hex("%"), decimal] {
        let text = format!("<3a {echo} 0a>");
        for (a, b) in (0..text.len()).map(|at| text.as_bytes().split_at(at)) {
            let out = String::from_utf8(feed(guard(&[SECRET], "identity"), [a, b]).0).unwrap();
            // Part of the first two numbers may be sent unmasked before the match is recognised.
            assert!(out.ends_with(&format!("{} 0a>", "*".repeat(echo.len() - 7))), "{out}");
        }
    }
}

#[test]
fn a_secret_without_letters_is_found_too() {
    assert_eq!(
        feed(guard(&["!@#$^&()"], "identity"), [&b"a!@#$^&amp;()b"[..]]).0,
        b"a************b"
    );
}

#[test]
fn reads_both_kinds_of_deflate_and_every_gzip_member() {
    let mut zlib = ZlibEncoder::new(Vec::new(), Compression::fast());
    let mut raw = DeflateEncoder::new(Vec::new(), Compression::fast());
    zlib.write_all(b"the password").unwrap();
    raw.write_all(b"the password").unwrap();
    let members = [gzip(b"the pass", 6), gzip(b"word", 6), vec![0; 512]].concat();
    for (coding, body) in
        [("deflate", zlib.finish().unwrap()), ("deflate", raw.finish().unwrap()), ("gzip", members)]
    {
        assert_eq!(
            feed(guard(&["password"], coding), [&body[..]]),
            (vec![], Some(Withheld::Match))
        );
        assert_eq!(feed(guard(&["absent"], coding), [&body[..]]), (body.clone(), None));
    }
}

#[test]
fn a_decompression_bomb_and_invalid_gzip_are_withheld() {
    let bomb = gzip(&vec![0; 1 << 20], 9).repeat(64);
    assert_eq!(feed(guard(&["password"], "gzip"), [&bomb[..]]).1, Some(Withheld::TooLarge));
    assert_eq!(
        feed(guard(&["password"], "gzip"), [&b"this is not gzip"[..]]),
        (vec![], Some(Withheld::Unreadable))
    );
}

fn compress(coding: &str, text: &[u8]) -> Vec<u8> {
    if coding == "zstd" {
        return zstd::encode_all(text, 1).unwrap();
    }
    let mut encoder = brotli::CompressorWriter::new(Vec::new(), 4096, 2, 22);
    encoder.write_all(text).unwrap();
    encoder.into_inner()
}

#[test]
fn brotli_and_zstd_pass_only_whole_clean_and_within_the_limits() {
    let text: String = (0..40_000).map(|number| format!("{number},")).collect();
    for coding in ["br", "zstd"] {
        let read = |body: &[u8], size| feed(guard(&["SECRET-42"], coding), body.chunks(size));
        let clean = compress(coding, text.as_bytes());
        let echo = compress(coding, format!("{text}SECRET-42{text}").as_bytes());
        for size in [7, 5000, 1 << 20] {
            assert!(read(&clean, size) == (clean.clone(), None), "{coding}");
            assert_eq!(read(&echo, size).1, Some(Withheld::Match));
            assert_eq!(read(&clean[..clean.len() - 9], size).1, Some(Withheld::Unreadable));
        }
        let zeros = |size| compress(coding, &vec![0; size]);
        assert_eq!(read(&zeros(20 << 20), 100).1, Some(Withheld::TooLarge));
        let low_memory = message_guard(200, &[("Content-Encoding", coding)]);
        assert_eq!(feed(low_memory, [&zeros(2 << 20)[..]]).1, Some(Withheld::NoMemory));
        let binary = [("Content-Encoding", coding), ("Content-Type", "application/wasm")];
        assert_eq!(feed(message_guard(200, &binary), echo.chunks(999)).1, Some(Withheld::Match));
    }
}

#[test]
fn a_binary_file_in_zstd_with_too_large_a_window_is_withheld() {
    let mut encoder = zstd::Encoder::new(Vec::new(), 1).unwrap();
    encoder.window_log(27).unwrap();
    encoder.write_all(b"text").unwrap();
    let guard = message_guard(200, &[("Content-Encoding", "zstd"), ("Content-Type", "font/ttf")]);
    assert_eq!(feed(guard, [&encoder.finish().unwrap()[..]]), (vec![], Some(Withheld::Unreadable)));
}

#[test]
fn no_byte_of_a_zstd_block_is_released_before_the_block_is_searched() {
    let echo = compress("zstd", &[&b"SECRET-42"[..], &b" and more".repeat(99)].concat());
    assert_eq!(
        feed(guard(&["SECRET-42"], "zstd"), echo.chunks(3)),
        (vec![], Some(Withheld::Match))
    );
}

fn message_guard(status: u16, headers: &[(&'static str, &'static str)]) -> BodyGuard {
    let mut response = ResponseHeader::build(status, None).unwrap();
    headers.iter().for_each(|(name, value)| response.set_text(*name, value));
    let scanner = Arc::new(Scanner::new(["SECRET-42"]).unwrap());
    BodyGuard::new(&scanner, &response, &BodyMemory::new(1 << 20)).unwrap()
}

fn grpc_message(flags: u8, payload: &[u8]) -> Vec<u8> {
    [&[flags][..], &(payload.len() as u32).to_be_bytes(), payload].concat()
}

#[test]
fn a_grpc_message_never_waits_for_the_next() {
    let mut guard = message_guard(
        200,
        &[("Content-Type", "application/grpc+proto"), ("grpc-encoding", "gzip")],
    );
    let mut push = |message: &[u8]| guard.push(Bytes::copy_from_slice(message), false);
    for clean in
        [grpc_message(0, b"SECRET"), grpc_message(0, b""), grpc_message(1, &gzip(b"SECRET", 6))]
    {
        assert_eq!(push(&clean).unwrap(), clean);
    }
    assert_eq!(push(&grpc_message(0, b"SECRET-42")).unwrap(), grpc_message(0, b"*********"));
    assert_eq!(push(&grpc_message(1, &gzip(b"SECRET-42", 6))), Err(Withheld::Match));
}

#[test]
fn a_body_with_invalid_framing_is_still_masked() {
    for guard in
        [message_guard(101, &[]), message_guard(200, &[("Content-Type", "application/grpc")])]
    {
        assert_eq!(feed(guard, b"SECRET-42 S".chunks(2)), (b"********* S".into(), None));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, ..crate::seeded() })]

    #[test]
    fn every_escaping_is_masked_at_every_split(secret in "[ab/+&<\"\\\\% é]{4,8}[XY/]") {
        for echo in escapings(&secret) {
            let text = format!("--{echo}--");
            let expected = format!("--{}--", "*".repeat(echo.len())).into_bytes();
            for at in 0..text.len() {
                let (a, b) = text.as_bytes().split_at(at);
                prop_assert_eq!(&feed(guard(&[&secret], "identity"), [a, b]).0, &expected);
            }
        }
    }

    #[test]
    fn a_websocket_message_is_masked_across_fragments_and_pings(
        padding in 0usize..300,
        fragment in 1usize..200,
        size in 1usize..50,
    ) {
        let frames = |secret: &str| {
            let text = format!("{}{secret} SE", ".".repeat(padding));
            let mut out = Vec::new();
            for (index, piece) in text.as_bytes().chunks(fragment).enumerate() {
                let is_last = (index + 1) * fragment >= text.len();
                out.push(u8::from(is_last) << 7 | u8::from(index == 0));
                match piece.len() as u8 {
                    length @ ..126 => out.push(length),
                    length => out.extend([126, 0, length]),
                }
                out.extend([piece, &[0x89, 9], secret.as_bytes()].concat());
            }
            out
        };
        let mut guard = message_guard(101, &[]);
        let sent = frames("SECRET-42");
        let out = sent.chunks(size).flat_map(|chunk| guard.push(chunk.to_vec().into(), false).unwrap());
        prop_assert_eq!(out.collect::<Vec<_>>(), frames("*********"));
    }

    #[test]
    fn overlapping_secrets_are_masked_as_a_plain_search_would(
        secrets in prop::collection::vec("[ab]{3,6}", 1..3),
        text in "[abc]{0,60}",
        size in 1usize..9,
    ) {
        let mut expected = text.clone().into_bytes();
        for secret in &secrets {
            for at in (0..text.len()).filter(|at| text[*at..].starts_with(secret)) {
                expected[at..at + secret.len()].fill(b'*');
            }
        }
        let secrets: Vec<&str> = secrets.iter().map(String::as_str).collect();
        prop_assert_eq!(feed(guard(&secrets, "identity"), text.as_bytes().chunks(size)).0, expected);
    }

    #[test]
    fn pass_if_clean_gives_the_same_output_as_push(
        chunks in prop::collection::vec(
            ("(ret-of-mine|-of-mine|mine)?", 0usize..700, "(sec|secret|secret-of-|s| )?"),
            1..6,
        ),
    ) {
        let scanner = Arc::new(Scanner::new(["secret-of-mine"]).unwrap());
        let (mut copying, mut in_place) = (Masker::new(scanner.clone()), Masker::new(scanner));
        for (index, (start, padding, end)) in chunks.iter().enumerate() {
            let chunk = Bytes::from(format!("{start}{}{end}", ".".repeat(*padding)));
            let last = index + 1 == chunks.len();
            let out = match in_place.pass_if_clean(&chunk, last) {
                Some((held_back, length)) => [&held_back, &chunk[..length]].concat().into(),
                None => in_place.push(chunk.clone(), last),
            };
            prop_assert_eq!(out, copying.push(chunk, last));
        }
    }

    #[test]
    fn what_is_held_back_does_not_confirm_a_guess(
        secret in "[ab/]{8}",
        other in "[ab/]{8}",
        guess in "(pw|a|b|/|%2F| ){1,8}",
    ) {
        let released = |rest: &str| {
            let secret = format!("pw{rest}/");
            guard(&[&secret], "identity").push(guess.clone().into(), false).unwrap()
        };
        prop_assert_eq!(released(&secret), released(&other));
    }

    #[test]
    fn no_byte_of_a_compressed_echo_is_released(
        before in "[a-c]{0,200}",
        size in 1usize..40,
        level in 0u32..3,
    ) {
        let body = gzip(format!("{before}SECRET-42 and more").as_bytes(), level);
        let (released, why) = feed(guard(&["SECRET-42"], "gzip"), body.chunks(size));
        prop_assert_eq!(why, Some(Withheld::Match));
        let mut client = MultiGzDecoder::new(Vec::new());
        client.write_all(&released).and_then(|()| client.flush()).unwrap();
        prop_assert!(before.as_bytes().starts_with(client.get_ref()));

        let clean = gzip(format!("{before}SECRET-4").as_bytes(), level);
        prop_assert_eq!(feed(guard(&["SECRET-42"], "gzip"), clean.chunks(size)), (clean, None));
    }
}
