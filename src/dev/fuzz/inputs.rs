//! The fuzz targets for the smaller parsers: of cookies, forms, a connection's origin, outside
//! services' responses, usage reports and the values that an operator types.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::UNIX_EPOCH;

use bytes::Bytes;
use http::Method;
use pingora_http::{RequestHeader, ResponseHeader};

use super::{add_headers, split};
use crate::clock;
use crate::credential::digest::{DigestHandshake, DigestLogin};
use crate::credential::oauth::response::TokenResponse;
use crate::credential::rejection;
use crate::message::draft::Draft;
use crate::message::form::FormEncoding;
use crate::message::headers::{self, Head};
use crate::message::json;
use crate::message::multipart;
use crate::meter::endpoint::ApiPath;
use crate::meter::request::MeteredRequest;
use crate::meter::response::UsageReader;
use crate::meter::{Meter, PriceList, UsageSource};
use crate::quantity::{Limit, Money, Spend};
use crate::route::caching::make_private;
use crate::route::cookies::CookieSeal;
use crate::route::forwarded::{Peer, parse_network};
use crate::route::links::FieldRule;
use crate::secret::{Cipher, Secret};
use crate::server::worker::proxy_protocol;
use crate::trace::context::TraceContext;
use crate::upstream::egress::EgressProxy;
use crate::upstream::retry::retry_after;

/// Builds a response head from header lines that are separated by `|`.
fn response(lines: &str) -> Option<ResponseHeader> {
    let mut head = ResponseHeader::build(200, None).ok()?;
    add_headers(&mut head, lines.split('|'));
    Some(head)
}

/// Checks that a sealed cookie opens for its own grant and for no other. The input is a
/// `Set-Cookie` value, and then the client's other cookies.
pub fn cookies(input: &[u8]) -> Option<()> {
    let ([set_cookie], others) = split(input)?;
    let (cipher, names) = (Cipher::new(&Secret::new("secret"), "fuzz"), <_>::default());
    let seal = |grant| CookieSeal::new(&cipher, &names, "route", grant);
    let mut head = response("")?;
    head.add("Set-Cookie", headers::value(set_cookie.to_owned()));
    let secrets = seal("own").seal(&mut head);
    let sealed = head.headers.get("set-cookie")?.as_bytes().split(|byte| *byte == b';').next()?;
    let open = |grant| {
        let mut request = RequestHeader::build("GET", b"/", None).ok()?;
        for line in [others, sealed] {
            request.add("Cookie", headers::value(line.to_vec()));
        }
        Some(seal(grant).open(&mut request).len())
    };
    assert_eq!([open("own")?, open("other")?], [secrets.len(), 0]);
    Some(())
}

/// Checks that a form is changed only if it has the field, and has no such field afterwards. The
/// input is a `Content-Type` value and a body.
pub fn forms(input: &[u8]) -> Option<()> {
    let ([media], sent) = split(input)?;
    if let Ok(fields) = multipart::fields_as_json(sent, "b") {
        assert!(json::parse(&fields).is_ok());
    }
    let encoding = FormEncoding::of(&response(&format!("Content-Type: {media}"))?.headers)?;
    let take = |body: &mut Vec<u8>| encoding.take_field(body, "t", |value| value.starts_with(b"k"));
    let mut body = sent.to_vec();
    assert_eq!(take(&mut body).is_some(), body != sent);
    assert_eq!(take(&mut body), None);
    Some(())
}

/// Checks the parsers of what a request says about where it comes from. The input is header lines,
/// and then a PROXY protocol header.
pub fn origins(input: &[u8]) -> Option<()> {
    let ([lines], preamble) = split(input)?;
    proxy_protocol::parse(preamble);
    let headers = response(lines)?.headers.clone();
    let (proxy, trusted) = (IpAddr::from([10, 0, 0, 1]), [parse_network("10.0.0.0/8").ok()?]);
    Peer::new(proxy, 80, false, &trusted).client_ip(&headers, &trusted);
    assert_eq!(Peer::new(proxy, 80, false, &[]).client_ip(&headers, &[]), proxy);
    let context = TraceContext::from_headers(&headers)?;
    let written = response(&format!("traceparent: {}", context.header().to_str().ok()?))?;
    assert_eq!(TraceContext::from_headers(&written.headers), Some(context));
    Some(())
}

/// Checks the parsers of an outside service's or an upstream's response. The input is header lines
/// and a body.
pub fn services(input: &[u8]) -> Option<()> {
    const PASSWORD: &str = "tR7q-Xw2-mK9z-Pd4v-never-in-the-corpus";
    let ([lines], body) = split(input)?;
    let headers = response(lines)?.headers.clone();
    assert!(retry_after(&headers, UNIX_EPOCH).is_none_or(|wait| wait.as_secs() <= 7 * 86_400));
    rejection::in_head(403, &headers);
    rejection::in_body(body, rejection::is_gzipped(&headers));
    make_private(headers.get_all("cache-control").iter());
    match TokenResponse::read(200, body, 0) {
        Ok(tokens) => {
            assert!((1000..=clock::DAY).contains(&tokens.keep_alive_at()));
            assert!(tokens.issued(&[]).ok().is_none_or(|token| token.renew_at() < token.ends_at));
        }
        Err(error) => assert!(error.explain("", &[]).is_ascii()),
    }
    let login = Arc::new(DigestLogin::new(Secret::new("user"), Secret::new(PASSWORD)));
    let mut handshake = DigestHandshake::new(&login, 0);
    handshake.answer_challenge(&headers).then_some(())?;
    let mut out = Draft::new(Method::GET, [b"/", body].concat());
    // The proof must be found whatever the challenge and the target hold, or it would not be
    // masked.
    let proof = handshake.sign(&mut out).ok()?.expect("a proof");
    assert!(
        proof.expose().len() >= 32 && proof.expose().bytes().all(|byte| byte.is_ascii_hexdigit())
    );
    Some(())
}

/// Checks that the cost of a response does not depend on how it is split into chunks. The input is
/// header lines and a body, which is also read as a request.
pub fn usage(input: &[u8]) -> Option<()> {
    static SOURCES: [UsageSource; 3] =
        [UsageSource::OpenAi, UsageSource::Anthropic, UsageSource::Gemini];
    let ([lines], body) = split(input)?;
    let headers = response(lines)?.headers.clone();
    let api_path = ApiPath::of([&b"/v1/chat/completions"[..]].into_iter());
    let meter = Meter {
        source: UsageSource::OpenAi,
        max_cost: None,
        prices: <_>::default(),
        max_output: Some(9),
        ask_usage: true,
        on_hangup: <_>::default(),
    };
    for source in &SOURCES {
        let cost = |size: usize| {
            let mut reader = UsageReader::begin(source, &headers, true);
            if lines.contains("Upgrade") {
                reader.upgrade();
            }
            body.chunks(size).for_each(|chunk| reader.push(&Bytes::copy_from_slice(chunk), false));
            reader.push(&Bytes::new(), true);
            format!("{:?}", reader.reported())
        };
        assert_eq!(cost(1 + lines.len() % 7), cost(usize::MAX));
        let mut request = body.to_vec();
        if MeteredRequest::read(&meter, &api_path, &mut request).is_ok() && request != body {
            assert!(json::parse(&request).is_ok());
        }
    }
    let _ = PriceList::parse(body);
    Some(())
}

/// Checks that a limit, an amount or a duration reads back as it is displayed. The input is one
/// line.
pub fn values(input: &[u8]) -> Option<()> {
    fn reads_back<T: std::str::FromStr + ToString>(text: &str) {
        if let Ok(shown) = text.parse::<T>().map(|value| value.to_string()) {
            assert_eq!(shown.parse::<T>().ok().map(|value| value.to_string()), Some(shown));
        }
    }
    let ([text], _) = split(input)?;
    reads_back::<Limit>(text);
    reads_back::<Spend>(text);
    reads_back::<Money>(text);
    let _ = (clock::parse_since(text), EgressProxy::parse(text), FieldRule::parse(text));
    let span = clock::millis(clock::parse_duration(text).ok()?);
    assert_eq!(clock::parse_duration(&clock::format_duration(span)).map(clock::millis), Ok(span));
    Some(())
}
