//! Sends seeded random requests with several features combined. A request that one feature refuses
//! on its own must also be refused in every combination.

use fastrand::Rng;

use crate::harness::*;

const TERMS: [&str; 4] =
    ["--allow=POST /in/**", "--require=model=small", "--tool=search_*", "--spend=1000/day"];

/// The routes, each named after its credential. `basic` signs nothing. `execute-api` hashes the
/// body for its signature. `s3` signs the request but streams the body.
const ROUTES: [&str; 3] = ["basic", "execute-api", "s3"];

/// The first entry of `TARGETS`, `HEADERS` and `BODIES` passes every check.
const TARGETS: [&str; 9] = [
    "/in/a",
    "/in/b?page=2",
    "/out",
    "/in/%2e%2e/out",
    "/in/a?Model=big",
    "/in/a?model[]=big",
    "/in/a?params.name=delete",
    "/in/a?_method=DELETE",
    "/in/a?max_tokens=9",
];
const HEADERS: [&str; 7] = [
    "Accept: */*",
    "Mcp-Name: search_a",
    "Mcp_Name: delete",
    "Content_Type: text/xml",
    "Content-Encoding: br",
    "X-HTTP-Method-Override: PUT",
    "Destination: /v1/out",
];
const BODIES: [&str; 6] = [
    r#"{"model":"small","max_tokens":1,"method":"tools/call","params":{"name":"search_a"}}"#,
    r#"{"model":"big","max_tokens":1,"method":"tools/call","params":{"name":"search_a"}}"#,
    r#"{"model":"small","max_tokens":1,"method":"tools/call","params":{"name":"delete"}}"#,
    r#"{"model":"small","Model":"big"}"#,
    r#"{"model":"unpriced"}"#,
    "",
];

fn config(upstream: &Upstream) -> String {
    let route = |name: &str| {
        let keys = format!(
            "access_key_id: AKID, secret_access_key: {{file: password}}, region: r, service: {name}"
        );
        let credential = if name == "basic" {
            "bearer: {file: password}".into()
        } else {
            format!("aws: {{{keys}}}")
        };
        let meter = "meter: openai, prices: {small: {input: 1}, big: {input: 2}}";
        format!(
            "  {name}: {{path: /{name}, upstream: '{}', credential: {{{credential}}}, {meter}}}\n",
            upstream.url()
        )
    };
    format!("routes:\n{}", ROUTES.map(route).concat())
}

#[derive(Clone, Copy, Debug, Default)]
struct Features {
    /// One bit for each of `TERMS`.
    terms: usize,
    route: usize,
    /// Whether the target is sent in `X-Original-URL`, while the request line has an allowed
    /// target.
    second_path: bool,
    http2: bool,
}

#[test]
fn a_request_is_admitted_exactly_if_each_feature_admits_it_alone() {
    let upstream = Upstream::start(|_, wire| {
        wire.reply(200, &["Content-Type: application/json"], r#"{"usage":{"prompt_tokens":1}}"#);
    });
    let keyward = Keyward::start(&config(&upstream));
    let routes = ROUTES.map(|name| format!("--route={name}"));
    let grant = |bits: usize| {
        let terms =
            TERMS.iter().enumerate().filter(|(at, _)| bits >> at & 1 == 1).map(|(_, flag)| *flag);
        keyward.auth(&terms.chain(routes.iter().map(String::as_str)).collect::<Vec<_>>())
    };
    let tokens: Vec<_> = (0..1 << TERMS.len()).map(grant).collect();
    let mut http2 = Http2::connect(keyward.address, None).unwrap();
    let mut random = Rng::with_seed(1);
    let mut admitted_counts = [0; 2];
    for _ in 0..150 {
        let mut pick =
            |all: &[&'static str]| all[if random.bool() { 0 } else { random.usize(..all.len()) }];
        let (target, header, content) = (pick(&TARGETS), pick(&HEADERS), pick(&BODIES));
        let mut is_admitted = |features: Features| {
            let route = ROUTES[features.route];
            let second = format!("X-Original-URL: /{route}{target}");
            let mut headers =
                vec![&*tokens[features.terms], "Content-Type: application/json", header];
            headers.extend(features.second_path.then_some(&*second));
            let line =
                format!("POST /{route}{}", if features.second_path { TARGETS[0] } else { target });
            let before = upstream.seen().len();
            match features.http2 {
                true => http2.send(&line, &headers, body(content)),
                false => send(keyward.address, &line, &headers, content.as_bytes()),
            };
            upstream.seen().len() > before
        };
        let alone =
            [0, 1, 2, 3].map(|at| is_admitted(Features { terms: 1 << at, ..Features::default() }));
        for _ in 0..5 {
            let features = Features {
                terms: random.usize(1..tokens.len()),
                route: random.usize(..ROUTES.len()),
                second_path: random.bool(),
                http2: random.bool(),
            };
            let wanted = (0..TERMS.len()).all(|at| alone[at] || features.terms >> at & 1 == 0);
            assert_eq!(is_admitted(features), wanted, "{features:?} {target} {header} {content}");
            admitted_counts[usize::from(wanted)] += 1;
        }
    }
    assert!(admitted_counts.iter().all(|count| *count > 150), "{admitted_counts:?}");
}
