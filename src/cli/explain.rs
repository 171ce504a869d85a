//! `explain`: a request taken through the code that serves it, up to the point of sending.

use http::{HeaderValue, Version};
use pingora_http::RequestHeader;
use serde::Serialize;

use super::args::Explain;
use super::output;
use super::output::print;
use crate::access::check_terms;
use crate::access::mirror::LiveGrant;
use crate::access::operations::find_grant;
use crate::clock;
use crate::config::Config;
use crate::failure::{Failure, Result};
use crate::hooks::{Hooks, Request};
use crate::message::headers::{Head, Name};
use crate::message::origin::Origin;
use crate::message::{headers, request_line};
use crate::proxy::decision;
use crate::proxy::decision::{Destination, Local, Matched, Plan};
use crate::proxy::rewrite::Rewriter;
use crate::refusal::Refusal;
use crate::route::forwarded;
use crate::route::forwarded::Peer;
use crate::route::readings::Denial;
use crate::secret::redact;
use crate::store::Grant;

#[derive(Serialize)]
struct Explanation {
    route: Option<String>,
    decision: &'static str,
    status: Option<u16>,
    code: Option<&'static str>,
    detail: &'static str,
    /// The way of understanding the request for which it is refused.
    reading: Option<String>,
    /// One for each upstream that the request could go to.
    requests: Vec<UpstreamRequest>,
}

#[derive(Serialize)]
struct UpstreamRequest {
    method: String,
    url: String,
    /// Its URL is a secret, which `explain` does not read.
    egress_proxy: bool,
    headers: Vec<(String, String)>,
}

fn parse_request(config: &Config, args: &Explain) -> Result<(RequestHeader, Peer)> {
    let url = if args.url.starts_with('/') {
        format!("{}{}", config.public_url.origin, args.url)
    } else {
        args.url.clone()
    };
    let (origin, target) =
        Origin::parse(&url).map_err(|why| Failure::usage(format!("URL: {why}, or a path")))?;
    let mut target = format!("/{}", target.strip_prefix('/').unwrap_or(target)).as_bytes().into();
    request_line::encode(&mut target);
    let mut head = RequestHeader::build(&*args.method.to_uppercase(), &target, None)
        .map_err(|_| Failure::usage("the method or the URL could not be sent in a request"))?;
    head.set_version(Version::HTTP_11);
    for header in &args.headers {
        let parsed =
            header.split_once(':').and_then(|(name, value)| Some((Name::parse(name).ok()?, value)));
        let (name, value) =
            parsed.ok_or_else(|| Failure::usage("--header: write 'Name: value'"))?;
        head.add(name.written(), headers::value(value.trim().to_owned()));
    }
    if !head.headers.contains_key(http::header::HOST) {
        head.set("Host", headers::value(origin.authority()));
    }
    Ok((head, Peer::new(args.from, origin.port, origin.tls, &config.trusted_proxies)))
}

struct Explainer<'a> {
    config: &'a Config,
    hooks: Option<&'a dyn Hooks>,
    head: &'a RequestHeader,
    peer: &'a Peer,
    grant: Option<&'a Grant>,
}

impl Explainer<'_> {
    async fn forward(&self, plan: &Plan<'_>) -> std::result::Result<Vec<UpstreamRequest>, Denial> {
        let Self { config, hooks, head, peer, .. } = *self;
        let grant = self.grant.filter(|_| !plan.forward.public);
        if grant.is_some_and(|grant| grant.ended(None, clock::now()).is_some()) {
            return Err(Refusal::BAD_TOKEN.into());
        }
        plan.check_head(head)?;
        let grant = grant.map(|grant| LiveGrant::new(grant, None));
        let target = plan.target(head);
        let remote_ip = peer.client_ip(&head.headers, &config.trusted_proxies);
        grant
            .as_ref()
            .map_or(Ok(()), |grant| check_terms(grant, plan.route, &plan.readings, remote_ip))?;
        let request = Request { head, target, route: plan.route, grant: grant.as_ref(), remote_ip };
        if let Some(hooks) = hooks {
            hooks.admit(&request).await?;
        }
        let auth = &plan.forward.upstream.credential.sample();
        let request_id = &forwarded::request_id(
            config.request_id.as_ref().and_then(|name| head.headers.get(&name.key)),
        );
        let backends = plan.forward.backends().map(|(backend, template)| {
            let mut out = head.clone();
            let Plan { forward, readings, .. } = plan;
            Rewriter {
                config,
                hooks,
                peer,
                request,
                readings,
                request_id,
                forward,
                backend,
                template,
                auth,
                widening: <_>::default(),
            }
            .request(&mut out)?;
            if let Some(signature) = auth.sign(&mut out, None)? {
                out.rewrite(&http::header::AUTHORIZATION, |value| {
                    Some([value.strip_suffix(signature.expose().as_bytes())?, b"***"].concat())
                });
            }
            let text = |bytes: &[u8]| redact(&String::from_utf8_lossy(bytes)).into_owned();
            let shown = |value: &HeaderValue| text(value.as_bytes());
            Ok(UpstreamRequest {
                method: out.method.to_string(),
                url: format!("{}{}", backend.endpoint.origin, text(out.raw_path())),
                egress_proxy: backend.endpoint.has_egress_proxy(),
                headers: out
                    .case_header_iter()
                    .map(|(name, value)| (text(name.as_slice()), shown(value)))
                    .collect(),
            })
        });
        backends.collect()
    }
}

pub fn run(config: &Config, hooks: Option<&dyn Hooks>, args: &Explain, json: bool) -> Result<()> {
    let (head, peer) = parse_request(config, args)?;
    let grant = match &args.grant {
        Some(id) => Some(find_grant(&mut *super::open_store(config)?, id)?),
        None => None,
    };
    let explainer = Explainer { config, hooks, head: &head, peer: &peer, grant: grant.as_ref() };
    let mut matched = Matched::default();
    let outcome = match decision::decide(config, &head, peer.tls, &mut matched) {
        Ok(Destination::Upstream(plan)) => {
            let detail = match (plan.forward.public, &grant) {
                (true, _) => "The route is public.",
                (false, Some(_)) => "The grant allows it, if its limits are not used up.",
                (false, None) => "It needs a token for this route; pass --grant ID to try one.",
            };
            super::block_on(async { Ok(explainer.forward(&plan).await) })?
                .map(|requests| ("forward", detail, requests))
        }
        Ok(Destination::Local(Local::Preflight(_))) => {
            Ok(("local", "Keyward allows this CORS preflight itself.", vec![]))
        }
        Ok(Destination::Local(Local::Metadata(_))) => {
            Ok(("local", "This is OAuth's metadata, which Keyward serves itself.", vec![]))
        }
        Ok(_) => Ok(("local", "This is the token path, which Keyward serves itself.", vec![])),
        Err(refusal) => Err(refusal),
    };
    let denial = outcome.as_ref().err();
    let refusal = denial.map(|denial| denial.refusal);
    let reading =
        denial.and_then(|denial| denial.reading.as_deref()).map(|text| redact(text).into());
    let (decision, detail, requests) =
        outcome.unwrap_or_else(|denial| ("refuse", denial.refusal.detail, vec![]));
    let (status, code) = refusal.map(|refusal| (refusal.status, refusal.code)).unzip();
    let explanation = Explanation {
        route: matched.route.map(|route| route.name.clone()),
        decision,
        status,
        code,
        detail,
        reading,
        requests,
    };
    if json { output::json(&explanation) } else { show(&explanation) }
}

fn show(explanation: &Explanation) -> Result<()> {
    let refusal = explanation
        .status
        .zip(explanation.code)
        .map(|(status, code)| format!(" with {status} {code}"));
    print(format!("route:    {}", explanation.route.as_deref().unwrap_or("none")))?;
    print(format!(
        "decision: {}{}. {}",
        explanation.decision,
        refusal.unwrap_or_default(),
        explanation.detail
    ))?;
    if let Some(reading) = &explanation.reading {
        print(format!("reading:  {}", reading.replace('\n', "%0A")))?;
    }
    for request in &explanation.requests {
        let via = if request.egress_proxy { " (through the egress proxy)" } else { "" };
        print(format!("\n{} {}{via}", request.method, request.url))?;
        request.headers.iter().try_for_each(|(name, value)| print(format!("{name}: {value}")))?;
    }
    Ok(())
}
