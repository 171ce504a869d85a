//! Implements `keyward explain`. It runs a request through the proxy's own routing, access and
//! rewriting code, and stops before anything is sent.

use http::{HeaderValue, Version};
use pingora_http::RequestHeader;
use serde::Serialize;

use super::decision;
use super::decision::{Destination, Local, Matched, Plan};
use super::rewrite::Rewriter;
use crate::access::check_terms;
use crate::access::mirror::LiveGrant;
use crate::access::own_secrets::OwnSecrets;
use crate::app::hooks::{Hooks, Request};
use crate::clock;
use crate::config::Config;
use crate::message::headers::{CasedName, Head};
use crate::message::origin::Origin;
use crate::message::refusal::Refusal;
use crate::message::{headers, request_line};
use crate::process::failure::{Failure, Result};
use crate::route::forwarded;
use crate::route::forwarded::Peer;
use crate::route::readings::Denial;
use crate::secret::redact;
use crate::store::Grant;

#[derive(clap::Args)]
pub struct Explain {
    /// The request's method, such as GET
    pub method: String,
    /// A URL on the proxy, or just its path and query
    pub url: String,
    /// A header of the request; repeatable
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE")]
    pub headers: Vec<String>,
    /// Judge the request as sent with a token of this grant
    #[arg(long, value_name = "ID")]
    pub grant: Option<String>,
    /// The address that the request comes from
    #[arg(long, value_name = "IP", default_value = "127.0.0.1")]
    pub from: std::net::IpAddr,
}

#[derive(Serialize)]
pub struct Explanation {
    pub route: Option<String>,
    pub decision: &'static str,
    pub status: Option<u16>,
    pub code: Option<&'static str>,
    pub detail: &'static str,
    /// The interpretation of the request that caused the refusal, if there is one.
    pub reading: Option<String>,
    /// The request that would be sent, for each upstream that could receive it.
    pub requests: Vec<UpstreamRequest>,
}

#[derive(Serialize)]
pub struct UpstreamRequest {
    pub method: String,
    pub url: String,
    /// Whether an egress proxy is used. The proxy's URL is a secret, so it is not shown.
    pub egress_proxy: bool,
    pub headers: Vec<(String, String)>,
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
        let parsed = header
            .split_once(':')
            .and_then(|(name, value)| Some((CasedName::parse(name).ok()?, value)));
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
        let auth = &plan.forward.credential.sample();
        let request_id = &forwarded::request_id(
            config.request_id.as_ref().and_then(|name| head.headers.get(&name.key)),
        );
        let backends = plan.forward.backends().map(|(backend, template)| {
            let Plan { forward, readings, secrets, .. } = plan;
            let rewriter = Rewriter {
                config,
                hooks,
                peer,
                request,
                readings,
                secrets,
                request_id,
                forward,
                backend,
                template,
                auth,
                scanner: auth.scanner.as_ref(),
                widening: <_>::default(),
            };
            let mut out = rewriter.draft(head.version)?;
            rewriter.request(&mut out)?;
            if let Some(signature) = auth.sign(&mut out, None)? {
                out.rewrite(&http::header::AUTHORIZATION, |value| {
                    Some([value.strip_suffix(signature.expose().as_bytes())?, b"***"].concat())
                });
            }
            let out = out.into_cased().ok_or(Refusal::UNSAFE_TARGET)?;
            let text = |bytes: &[u8]| redact(&String::from_utf8_lossy(bytes)).into_owned();
            let display_value = |name: &[u8], value: &HeaderValue| {
                let mut secret = forward.request_headers.secret_names();
                let is_secret =
                    secret.any(|secret_name| name.eq_ignore_ascii_case(secret_name.as_ref()));
                text(if is_secret { b"***" } else { value.as_bytes() })
            };
            Ok(UpstreamRequest {
                method: out.method.to_string(),
                url: format!("{}{}", backend.endpoint.origin, text(out.raw_path())),
                egress_proxy: backend.endpoint.has_egress_proxy(),
                headers: out
                    .case_header_iter()
                    .map(|(name, value)| {
                        (text(name.as_slice()), display_value(name.as_slice(), value))
                    })
                    .collect(),
            })
        });
        backends.collect()
    }
}

/// A parsed request to explain, with the peer that it is assumed to come from.
pub struct ExplainRequest(RequestHeader, Peer);

impl ExplainRequest {
    pub fn parse(config: &Config, args: &Explain) -> Result<Self> {
        parse_request(config, args).map(|(head, peer)| Self(head, peer))
    }

    pub async fn answer(
        &self,
        config: &Config,
        hooks: Option<&dyn Hooks>,
        grant: Option<&Grant>,
    ) -> Explanation {
        let Self(head, peer) = self;
        let explainer = Explainer { config, hooks, head, peer, grant };
        let mut matched = Matched::default();
        let outcome = match decision::decide(
            config,
            head,
            peer.tls,
            OwnSecrets::guessed_in(head),
            &mut matched,
        ) {
            Ok(Destination::Upstream(plan)) => {
                let detail = match (plan.forward.public, &grant) {
                    (true, _) => "The route is public.",
                    (false, Some(_)) => "The grant allows it, if its limits are not used up.",
                    (false, None) => "It needs a token for this route; name a grant to try one.",
                };
                explainer.forward(&plan).await.map(|requests| ("forward", detail, requests))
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
        Explanation {
            route: matched.route.map(|route| route.name.clone()),
            decision,
            status,
            code,
            detail,
            reading,
            requests,
        }
    }
}
