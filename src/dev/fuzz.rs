//! What `make fuzz` feeds bytes to: each parser and scanner of ours, with what must hold of it.
//!
//! An input is lines. Those in `tests/fuzz/TARGET` start the fuzzer off, hold what it has found,
//! and are run by `cargo test`. Not part of the library's interface.

use std::io::Write;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use pingora_http::{RequestHeader, ResponseHeader};
use sha2::Digest;

use crate::access::scope::Scope;
use crate::access::validate;
use crate::config::{Config, Files, Need};
use crate::credential::auth::TokenFields;
use crate::guard::{BodyGuard, Scanner, parts, range};
use crate::message::body_memory::BodyMemory;
use crate::message::headers::{CasedName, Head};
use crate::message::target::{Target, below, decode};
use crate::message::{headers, path, request};
use crate::proxy::decision;
use crate::proxy::decision::{Destination, Matched};
use crate::route::links::{BodyLinks, Format, Links};
use crate::route::pattern::Pattern;
use crate::route::template::Template;
use crate::store::archive;

pub type Check = fn(&[u8]) -> Option<()>;

pub const TARGETS: [(&str, Check); 7] = [
    ("targets", targets),
    ("scopes", scopes),
    ("templates", templates),
    ("links", links),
    ("guard", guard),
    ("archive", archive),
    ("yaml", yaml),
];

/// The first lines of `input` as text, and the rest.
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

/// The segments at which a standard URL parser arrives, after each number of decodings.
fn landings(path: &[u8]) -> impl Iterator<Item = Vec<Vec<u8>>> {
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
    let files: Files = serde_json::from_value(serde_json::json!({"fuzz.yaml": yaml})).ok()?;
    Config::load(Path::new("fuzz.yaml"), &files, Need::Routes).ok()
}

/// A method, a target, and headers. Nothing that the public route takes lands outside it.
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
        for landed in
            landings(Target::new(&template.render(target, &TokenFields::new(), None)).path)
        {
            assert_eq!(landed[0], b"v");
            assert!(
                !plan.forward.public
                    || landed.get(1).is_none_or(|next| !next.eq_ignore_ascii_case(b"p"))
            );
        }
    }
    Some(())
}

/// A rule and a path. What `/a/*` allows lands on two segments, and no rule panics.
fn scopes(input: &[u8]) -> Option<()> {
    let ([rule, sent], _) = split(input)?;
    let paths =
        path::readings(Some(sent).filter(|sent| sent.starts_with('/'))?.as_bytes(), false).ok()?;
    let allows = |rule: &str| {
        Scope::new(&[rule.into()]).first_outside(&[http::Method::GET], &paths).is_none()
    };
    allows(rule);
    if allows("GET /a/*") {
        landings(sent.as_bytes())
            .for_each(|landed| assert!(landed.len() == 2 && landed[0] == b"a"));
    }
    Some(())
}

/// A route's path, its upstream's template, and a target. Whatever is forwarded stays in the base.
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
        landings(Target::new(&target).path).for_each(|landed| assert_eq!(landed[0], b"base"));
    }
    Some(())
}

/// A base, and a link, a header or a body. A link stays on the proxy, and no split changes a body.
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
    for format in [Format::AnyJson, Format::Json, Format::Html, Format::Xml] {
        let new = || BodyLinks::new(Links::sample(base, prefix), format);
        let mut rewriter = new();
        let mut bytewise: Vec<u8> =
            text.chunks(1).flat_map(|byte| rewriter.push(byte, false)).collect();
        bytewise.extend(rewriter.push(b"", true));
        assert_eq!(bytewise, new().push(text, true));
    }
    Some(())
}

/// A credential, a `Range`, a status with headers between bars, and a body. However the body is
/// cut, its length stays, and a plain one comes out with no secret in it.
fn guard(input: &[u8]) -> Option<()> {
    let ([credential, asked, head], body) = split(input)?;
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
    request.set("Range", headers::value(asked.to_owned()));
    let mut trimmer =
        range::Trimmer::new(&range::widen(&mut request, true, 4, <_>::default()), 4, &mut response)
            .ok()??;
    let trimmed = trimmer.push(out.into(), true).ok()?;
    assert_eq!(response.headers["content-length"], trimmed.len().to_string());
    Some(())
}

/// An archive without its checksum, which is added. What is accepted can be shown.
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

/// A config file. No route that loads takes the token path.
fn yaml(input: &[u8]) -> Option<()> {
    let config = load(input)?;
    let is_free = |text: &str| below(text.as_bytes(), config.token_path.as_bytes()).is_none();
    assert!(config.routes.all.iter().all(|route| is_free(&route.pattern.text)));
    Some(())
}

#[cfg(test)]
mod tests {
    #[test]
    fn every_kept_input_passes_and_some_go_all_the_way() {
        for (name, check) in super::TARGETS {
            let folder = format!("{}/tests/fuzz/{name}", env!("CARGO_MANIFEST_DIR"));
            let inputs = std::fs::read_dir(folder)
                .unwrap()
                .map(|entry| std::fs::read(entry.unwrap().path()).unwrap());
            assert!(inputs.filter_map(|input| check(&input)).count() > 0, "{name}");
        }
    }
}
