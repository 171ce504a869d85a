//! `check --upstreams`, which sends a test request to each upstream and explains any failure.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use http::{HeaderMap, header};
use serde::Serialize;
use url::Url;

use crate::config::Config;
use crate::credential::account::Verdict;
use crate::credential::auth::{Auth, TokenFields};
use crate::credential::digest;
use crate::credential::probe::{self, ProbeError};
use crate::message::headers::items;
use crate::message::target::{Target, below};
use crate::message::{path, query};
use crate::process::failure::Result;
use crate::route::links::Site;
use crate::route::template::Template;
use crate::route::{Forward, Route};
use crate::upstream::Backend;
use crate::upstream::client::{CallError, ServiceResponse};

/// The longest wait for an upstream's response. A slower upstream is reported as failed, even if
/// the route's own timeouts would allow it.
const TIMEOUT: Duration = Duration::from_secs(10);

const MAX_REDIRECTS: usize = 5;

pub const TITLES: [&str; 7] = ["ROUTE", "UPSTREAM", "DNS", "TLS", "STATUS", "CREDENTIAL", "RESULT"];

/// The result of a test request to one backend of one route.
#[derive(Default, Serialize)]
pub struct UpstreamCheck {
    route: String,
    upstream: String,
    address: Option<String>,
    dns: Option<&'static str>,
    tls: Option<&'static str>,
    status: Option<u16>,
    credential: Option<&'static str>,
    pub error: Option<String>,
    /// Something that the operator should know, although the check has not failed.
    note: Option<&'static str>,
}

impl UpstreamCheck {
    pub fn row(&self) -> [String; 7] {
        let cell = |value: Option<&str>| value.unwrap_or("-").to_owned();
        let ok = || self.note.map_or("ok".into(), |note| format!("ok, but {note}"));
        [
            self.route.clone(),
            self.upstream.clone(),
            cell(self.address.as_deref().or(self.dns)),
            cell(self.tls),
            cell(self.status.map(|status| status.to_string()).as_deref()),
            cell(self.credential),
            self.error.clone().unwrap_or_else(ok),
        ]
    }

    /// Fills in how far the request came.
    fn set_progress(
        &mut self,
        response: std::result::Result<&ServiceResponse, &CallError>,
        has_tls: bool,
    ) {
        let (address, tls) = match response {
            Ok(response) => (Some(response.address), Some("ok")),
            Err(CallError::Response(address, _)) => (Some(*address), Some("ok")),
            Err(CallError::Tls(address, _)) => (Some(*address), Some("failed")),
            Err(CallError::Connect(address, _)) => (Some(*address), None),
            Err(_) => (None, None),
        };
        self.dns = address
            .map(|_| "ok")
            .or(matches!(response, Err(CallError::Dns(_))).then_some("failed"));
        self.address = address.map(|address| address.ip().to_string());
        self.tls = tls.filter(|_| has_tls);
        self.status = response.ok().map(|response| response.status);
        self.error = response.err().map(CallError::to_string);
    }
}

/// One backend of one route.
#[derive(Clone, Copy)]
struct Subject {
    route: &'static Route,
    forward: &'static Forward,
    backend: &'static Backend,
    template: &'static Template,
}

/// Checks all backends of all routes. The checks that send the same credential to the same server
/// run one after another, and all others run concurrently.
pub async fn run(config: &'static Config) -> Result<Vec<UpstreamCheck>> {
    let subjects = config.routes.forwarding().flat_map(|(route, forward)| {
        forward.backends().map(move |(backend, template)| Subject {
            route,
            forward,
            backend,
            template,
        })
    });
    let mut groups = HashMap::<_, Vec<_>>::new();
    for (position, subject) in subjects.enumerate() {
        let has_login = subject.forward.credential.fixed().is_some_and(Auth::is_some);
        let account = if has_login {
            Ok(Arc::as_ptr(&subject.forward.account).addr())
        } else {
            Err(position)
        };
        groups.entry(account).or_default().push((position, subject));
    }
    let mut checks = Vec::new();
    for group in groups.into_values().map(check_in_turn).map(tokio::spawn).collect::<Vec<_>>() {
        checks.extend(group.await?);
    }
    for credential in config.credentials() {
        credential.close().await;
    }
    checks.sort_by_key(|(position, _)| *position);
    Ok(checks.into_iter().map(|(_, check)| check).collect())
}

/// Checks subjects that share a credential. If the credential is refused before it has been
/// accepted anywhere, it is not sent again, because a few bad logins can lock the account.
async fn check_in_turn(subjects: Vec<(usize, Subject)>) -> Vec<(usize, UpstreamCheck)> {
    let mut checks = Vec::new();
    let mut first_verdict = None;
    for (position, subject) in subjects {
        let mut check = UpstreamCheck {
            route: subject.route.name.clone(),
            upstream: subject.backend.endpoint.origin.to_string(),
            ..UpstreamCheck::default()
        };
        if let Some((Verdict::Refused, route)) = first_verdict {
            subject.check_connection(&mut check).await;
            check.credential = Some("not sent");
            let skipped =
                format!("the same credential was refused on the route {route}; correct it first");
            check.error.get_or_insert(skipped);
        } else if let Some(verdict @ (Verdict::Accepted | Verdict::Refused)) =
            subject.check(&mut check).await
        {
            first_verdict = first_verdict.or(Some((verdict, &subject.route.name)));
        }
        checks.push((position, check));
    }
    checks
}

impl Subject {
    fn first_target(&self, fields: &TokenFields) -> Vec<u8> {
        self.forward.health_target.as_ref().unwrap_or(self.template).known_target(fields)
    }

    fn timeout(&self) -> Duration {
        TIMEOUT.min(self.forward.timeouts.connect + self.forward.timeouts.read)
    }

    /// Tests DNS, the connection and TLS, with a request that has no credential.
    async fn check_connection(&self, check: &mut UpstreamCheck) {
        let target = self.template.leading_path().into();
        let response =
            probe::send(self.backend, probe::draft(self.backend, target), self.timeout()).await;
        check.set_progress(response.as_ref(), self.backend.endpoint.origin.tls);
    }

    /// Sends the test request, follows redirects, and describes the outcome in `check`.
    async fn check(&self, check: &mut UpstreamCheck) -> Option<Verdict> {
        let Self { forward, backend, .. } = *self;
        let timeout = self.timeout();
        let has_tls = backend.endpoint.origin.tls;
        let mut redirects: Vec<Vec<u8>> = Vec::new();
        let (response, verdict) = loop {
            let target = |fields: &TokenFields| {
                redirects.last().cloned().unwrap_or_else(|| self.first_target(fields))
            };
            let (response, verdict) =
                match probe::probe(backend, &forward.credential, &target, timeout).await {
                    Ok(probed) => probed,
                    Err(ProbeError::Call(error)) => {
                        check.set_progress(Err(&error), has_tls);
                        return None;
                    }
                    Err(ProbeError::Token(why)) => {
                        (check.credential, check.error) =
                            (Some("failed"), Some(format!("token endpoint: {why}")));
                        return None;
                    }
                };
            let auth = forward.credential.auth().await.ok();
            match auth.and_then(|auth| self.redirect(&response, &target(&auth.fields), &auth)) {
                Some(next) if redirects.len() < MAX_REDIRECTS => redirects.push(next),
                _ => break (response, verdict),
            }
        };
        check.set_progress(Ok(&response), has_tls);
        let has_credential = forward.credential.fixed().is_none_or(Auth::is_some);
        let is_redirect =
            response.headers.contains_key(header::LOCATION) && response.status / 100 == 3;
        if matches!(verdict, Verdict::Refused | Verdict::Forbidden) {
            check.credential = Some("refused");
            check.error = Some(self.describe_refusal(&response, verdict));
        } else if response.status >= 500 {
            check.credential = has_credential.then_some("not refused");
            check.error = Some("the upstream reports an error".into());
        } else if is_redirect && has_credential {
            check.credential = Some("unknown");
            check.note = Some(
                "it redirects out of the base, perhaps to a login page; check the URL, or set health.path",
            );
        } else {
            check.credential = has_credential.then_some("not refused");
        }
        Some(verdict)
    }

    /// Returns the target to which `response` redirects a request for `current`, if the credential
    /// may be sent there. That target must be on the same server, below the base or the health
    /// path.
    fn redirect(&self, response: &ServiceResponse, current: &[u8], auth: &Auth) -> Option<Vec<u8>> {
        let location =
            response.headers.get(header::LOCATION).filter(|_| response.status / 100 == 3)?;
        let origin = &self.backend.endpoint.host_origin;
        let current = Url::parse(&format!("{origin}{}", str::from_utf8(current).ok()?)).ok()?;
        let next = current.join(location.to_str().ok()?).ok()?;
        let (site, _) = Site::split(next.as_str().as_bytes(), origin.tls)?;
        let is_below = |base: Vec<u8>| {
            let base = Target::new(&base).path;
            below(next.path().as_bytes(), base.strip_suffix(b"/").unwrap_or(base)).is_some()
        };
        let is_inside = site.is_spelling_of(&origin.into(), false)
            && path::is_safe(next.path().as_bytes())
            && (is_below(self.template.known_target(&auth.fields))
                || is_below(self.first_target(&auth.fields)));
        // The probe adds the credential's parameter itself.
        let is_credential = |pair: &[u8]| {
            auth.query_pair().is_some_and(|own| query::loose_name(own) == query::loose_name(pair))
        };
        let query = next.query().and_then(|query| query::without(query.as_bytes(), is_credential));
        let query = query.map(|query| [b"?", &query[..]].concat()).unwrap_or_default();
        is_inside.then(|| [next.path().as_bytes(), &query].concat())
    }

    fn describe_refusal(&self, response: &ServiceResponse, verdict: Verdict) -> String {
        let sample = self.forward.credential.sample();
        let target = self.first_target(&sample.fields);
        let path = String::from_utf8_lossy(Target::new(&target).path);
        let asked = asked_schemes(&response.headers);
        let is_sent = |(name, _): &(&str, _)| sample.scheme().is_some_and(|sent| sent == *name);
        let advice = match asked.iter().find(|(_, keys)| keys.is_some()).or(asked.first()) {
            Some((name, keys)) if !asked.iter().any(is_sent) => match keys {
                Some(keys) => format!("the upstream asks for {name}, which needs {keys}"),
                None => format!("the upstream asks for {name}, which Keyward does not support"),
            },
            _ if sample.scheme() == Some("Digest")
                && response.status == 401
                && digest::challenge(&response.headers).is_none() =>
            {
                "the upstream offers no Digest challenge with qop=auth and a known algorithm".into()
            }
            _ if verdict == Verdict::Forbidden => {
                "check the secret, and the account's rights to this path".into()
            }
            _ => "check the secret, and whether the account is locked or the secret has expired"
                .into(),
        };
        format!("the credential was refused at {path}; {advice}")
    }
}

/// Returns the known schemes that a response's challenges ask for, each with the config keys that
/// provide it. Other text is not quoted, because it could be an echo of the credential.
fn asked_schemes(headers: &HeaderMap) -> Vec<(&'static str, Option<&'static str>)> {
    let known = [
        ("Basic", Some("credential.basic")),
        ("Bearer", Some("credential.bearer, oauth2 or jwt_bearer")),
        ("Digest", Some("credential.digest")),
        ("Negotiate", None),
        ("NTLM", None),
    ];
    let words = items(headers, &header::WWW_AUTHENTICATE)
        .filter_map(|item| item.split(|byte| *byte == b' ').next());
    let find = |word: &[u8]| {
        known.into_iter().find(|(name, _)| word.eq_ignore_ascii_case(name.as_bytes()))
    };
    words.filter_map(find).collect()
}
