//! The targets of `make fuzz`. Each feeds bytes to one of Keyward's parsers or scanners, and
//! asserts its invariants. This is not part of the library's interface.
//!
//! An input consists of lines. The files in `tests/fuzz/TARGET` are the seed corpus and the inputs
//! that the fuzzer has found. `cargo test` runs them too.

mod inputs;

use std::io::Write;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use pingora_http::{RequestHeader, ResponseHeader};
use sha2::Digest;

use crate::access::scope::Scope;
use crate::access::validate;
use crate::config::{Config, ConfigScope, ConfigSnapshot};
use crate::credential::auth::TokenFields;
use crate::guard::{BodyGuard, Scanner, parts, range};
use crate::message::body_memory::BodyMemory;
use crate::message::headers::{CasedName, Head};
use crate::message::target::{Target, below, decode};
use crate::message::{headers, path, request};
use crate::proxy::decision;
use crate::proxy::decision::{Destination, Matched};
use crate::route::links::{BodyLinks, FieldRule, Format, LinkFields, Links};
use crate::route::pattern::Pattern;
use crate::route::template::Template;
use crate::store::archive;

/// A fuzz target. It panics if an invariant is broken, and returns `None` if it stops early because
/// the input was rejected.
pub type Check = fn(&[u8]) -> Option<()>;

pub const TARGETS: [(&str, Check); 13] = [
    ("targets", targets),
    ("scopes", scopes),
    ("templates", templates),
    ("links", links),
    ("guard", guard),
    ("archive", archive),
    ("yaml", yaml),
    ("cookies", inputs::cookies),
    ("forms", inputs::forms),
    ("origins", inputs::origins),
    ("services", inputs::services),
    ("usage", inputs::usage),
    ("values", inputs::values),
];

/// Splits `input` into its first `N` lines, as text, and the remaining bytes.
fn split<const N: usize>(input: &[u8]) -> Option<([&str; N], &[u8])> {
    let mut lines = input.splitn(N + 1, |byte| *byte == b'\n');
    let first: Vec<_> =
        lines.by_ref().take(N).map(|line| str::from_utf8(line).ok()).collect::<Option<_>>()?;
    Some((first.try_into().ok()?, lines.next().unwrap_or_default()))
}

fn add_headers<'a>(head: &mut impl Head, lines: impl Iterator<Item = &'a str>) {
    for (name, value) in lines.filter_map(|line| line.split_once(": ")) {
        if let Ok(name) = CasedName::parse(name) {
            head.add(name.written(), headers::value(value.to_owned()));
        }
    }
}

/// Returns the segments to which a standard URL parser resolves `path`, after zero to three rounds
/// of percent-decoding.
fn resolved_segments(path: &[u8]) -> impl Iterator<Item = Vec<Vec<u8>>> {
    let decodings = std::iter::successors(Some(path.to_vec()), |path| Some(decode(path).into()));
    decodings.take(4).filter_map(|path| {
        let url = url::Url::parse(&format!("http://up{}", str::from_utf8(&path).ok()?)).ok()?;
        let stem = |segment: &str| {
            decode(segment.split(';').next().unwrap_or_default().as_bytes()).into_owned()
        };
        Some(url.path_segments()?.map(stem).filter(|segment| !segment.is_empty()).collect())
    })
}

fn load(yaml: &[u8]) -> Option<Config> {
    let files: ConfigSnapshot =
        serde_json::from_value(serde_json::json!({"fuzz.yaml": yaml})).ok()?;
    Config::load(Path::new("fuzz.yaml"), &files, ConfigScope::Routes).ok()
}

/// Checks that a forwarded request stays below the upstream's base, and that the public route never
/// reaches the private route's path. The input is a method, a target and headers.
fn targets(input: &[u8]) -> Option<()> {
    static CONFIG: LazyLock<Config> = LazyLock::new(|| {
        let routes = "routes:
          api: {path: /a, access: public, upstream: 'http://up/v'}
          private: {path: /a/p, upstream: 'http://up/v/p'}
          fetch: {path: /f, fetch: {param: u, via: api}}";
        load(routes.as_bytes()).expect("a valid config")
    });
    let ([method, target], rest) = split(input)?;
    let mut head = RequestHeader::build(method, target.as_bytes(), None).ok()?;
    head.set_text("Host", "h");
    add_headers(&mut head, str::from_utf8(rest).ok()?.lines());
    let Ok(Destination::Upstream(plan)) =
        decision::decide(&CONFIG, &head, false, <_>::default(), &mut Matched::default())
    else {
        return None;
    };
    let template = &plan.forward.templates[0];
    for target in
        plan.readings.second_paths().map(|second| second.target()).chain([plan.target(&head)])
    {
        for segments in
            resolved_segments(Target::new(&template.render(target, &TokenFields::new(), None)).path)
        {
            assert_eq!(segments[0], b"v");
            assert!(
                !plan.forward.public
                    || segments.get(1).is_none_or(|next| !next.eq_ignore_ascii_case(b"p"))
            );
        }
    }
    Some(())
}

/// Checks that no scope rule panics, and that a path which `/a/*` allows resolves to two segments.
/// The input is a rule and a path.
fn scopes(input: &[u8]) -> Option<()> {
    let ([rule, sent], _) = split(input)?;
    let paths =
        path::readings(Some(sent).filter(|sent| sent.starts_with('/'))?.as_bytes(), false).ok()?;
    let allows = |rule: &str| {
        Scope::new(&[rule.into()]).first_out_of_scope(&[http::Method::GET], &paths).is_none()
    };
    allows(rule);
    if allows("GET /a/*") {
        resolved_segments(sent.as_bytes())
            .for_each(|segments| assert!(segments.len() == 2 && segments[0] == b"a"));
    }
    Some(())
}

/// Checks that every forwarded target stays below the upstream's base. The input is a route's path,
/// its upstream template and a target.
fn templates(input: &[u8]) -> Option<()> {
    let ([pattern, template, sent], _) = split(input)?;
    let pattern = Pattern::parse(pattern).ok()?;
    let template = Template::parse(&format!("/base/{template}"), &pattern).ok()?;
    let head = RequestHeader::build("GET", sent.as_bytes(), None).ok()?;
    let sent = request::sent_target(&head);
    if sent.path.starts_with(b"/")
        && pattern.matches(sent.path)
        && path::is_safe(sent.path)
        && template.confines(sent.path)
    {
        let target = template.render(sent, &TokenFields::new(), Some(b"key=1"));
        resolved_segments(Target::new(&target).path)
            .for_each(|segments| assert_eq!(segments[0], b"base"));
    }
    Some(())
}

/// Checks that a rewritten link points at the proxy, and that a rewritten body does not depend on
/// how it is split into chunks. The input is a line that selects the base, and then a link, a
/// header value or a body.
fn links(input: &[u8]) -> Option<()> {
    let ([base], text) = split(input)?;
    let (base, prefix) = [("/v1", "/x"), ("/v1", ""), ("", "/x"), ("", "")][base.len() % 4];
    let links = Links::sample(base, prefix);
    links.link_header(text);
    links.cookie(text);
    links.refresh(text);
    if let Some(public) = links.url(text).and_then(|url| String::from_utf8(url).ok()) {
        let page = url::Url::parse("https://pub/x/page").ok()?;
        assert!(page.join(&public).is_ok_and(|followed| followed.origin() == page.origin()));
    }
    let fields = LinkFields::select(&[FieldRule::parse("$.a.*").ok()?], b"");
    let formats =
        [Format::AnyJson, Format::Json, Format::Html, Format::Xml].map(|format| (format, None));
    for (format, fields) in formats.into_iter().chain([(Format::Json, fields)]) {
        let new = || BodyLinks::new(Links::sample(base, prefix), format, fields.clone());
        let mut rewriter = new();
        let mut bytewise: Vec<u8> =
            text.chunks(1).flat_map(|byte| rewriter.push(byte, false)).collect();
        bytewise.extend(rewriter.push(b"", true));
        assert_eq!(bytewise, new().push(text, true));
    }
    Some(())
}

/// Checks that the echo guard preserves a body's length however it is split into chunks, and leaves
/// no secret in a plain body. The input is a credential, a `Range` value, a status and headers
/// separated by `|`, and a body.
fn guard(input: &[u8]) -> Option<()> {
    let ([credential, requested_range, head], body) = split(input)?;
    let credential =
        Some(credential).filter(|text| text.len() < 80 && !text.contains(['*', '\0']))?;
    let secrets = parts::of_value(credential, true);
    let scanner = Arc::new(Scanner::new(secrets.iter().map(|secret| secret.expose()))?);
    let mut response = ResponseHeader::build(head.get(..3)?, None).ok()?;
    add_headers(&mut response, head.split('|'));
    let mut body = body.to_vec();
    if head.contains("|deflated") {
        let mut encoder = flate2::write::ZlibEncoder::new(Vec::new(), flate2::Compression::fast());
        encoder.write_all(&body).ok()?;
        body = encoder.finish().ok()?;
    }
    let mut guard = BodyGuard::new(&scanner, &response, &BodyMemory::new(1 << 30)).ok()?;
    let mut out = Vec::new();
    for chunk in body.chunks(1 + head.len() % 17) {
        out.extend(guard.push(Bytes::copy_from_slice(chunk), false).ok()?);
    }
    out.extend(guard.push(Bytes::new(), true).ok()?);
    assert_eq!(out.len(), body.len());
    if matches!(guard, BodyGuard::Plain(_)) {
        assert!(
            secrets
                .iter()
                .all(|secret| memchr::memmem::find(&out, secret.expose().as_bytes()).is_none())
        );
    }

    let mut request = RequestHeader::build("GET", b"/", None).ok()?;
    request.set("Range", headers::value(requested_range.to_owned()));
    let mut trimmer =
        range::Trimmer::new(&range::widen(&mut request, true, 4, <_>::default()), 4, &mut response)
            .ok()??;
    let trimmed = trimmer.push(out.into(), true).ok()?;
    assert_eq!(response.headers["content-length"], trimmed.len().to_string());
    Some(())
}

/// Checks that every record of an accepted archive can be serialised and displayed. The input is an
/// archive without its checksum, which is appended here.
fn archive(input: &[u8]) -> Option<()> {
    let lines: Vec<_> = input.split(|byte| *byte == b'\n').map(<[u8]>::trim_ascii_end).collect();
    let checksum =
        format!("\n{{\"sha256\":\"{}\"}}", hex::encode(sha2::Sha256::digest(lines.concat())));
    let whole = [input, checksum.as_bytes()].concat();
    for record in
        archive::read(&whole[..], |record| validate::record(record).map_err(|(_, why)| why)).ok()?
    {
        let text = serde_json::to_string(&record).ok()?;
        assert_eq!(
            serde_json::from_str::<crate::store::Record>(&text).ok().as_ref(),
            Some(&record)
        );
        if let crate::store::Record::Grant(grant) = record {
            crate::access::mirror::LiveGrant::new(&grant, None);
            serde_json::to_string(&crate::access::views::GrantView::from(*grant)).ok()?;
        }
    }
    Some(())
}

/// Checks that no route of a valid config is at or below the token path. The input is a config
/// file.
fn yaml(input: &[u8]) -> Option<()> {
    let config = load(input)?;
    let is_free = |text: &str| below(text.as_bytes(), config.token_path.as_bytes()).is_none();
    assert!(config.routes.all.iter().all(|route| is_free(&route.pattern.text)));
    Some(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_corpus_input_passes_and_some_reach_the_end_of_their_target() {
        for (name, check) in super::TARGETS {
            let folder = format!("{}/tests/fuzz/{name}", env!("CARGO_MANIFEST_DIR"));
            let inputs = std::fs::read_dir(folder)
                .unwrap()
                .map(|entry| std::fs::read(entry.unwrap().path()).unwrap());
            assert!(inputs.filter_map(|input| check(&input)).count() > 0, "{name}");
        }
    }
}
