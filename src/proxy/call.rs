//! A request that has passed the access check, with the state that its attempts share.

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::HeaderMap;
use pingora_http::RequestHeader;
use pingora_proxy::Session;

use super::decision::Plan;
use super::inspect::{self, Inspection};
use super::token_form;
use crate::access::body_rules::CheckedValues;
use crate::access::mirror::LiveGrant;
use crate::access::sources::CheckedFields;
use crate::access::{Permit, check_terms};
use crate::app::hooks::Request;
use crate::credential::account::Turn;
use crate::credential::digest::DigestHandshake;
use crate::credential::{AuthRef, Credential};
use crate::downstream::exchange::Exchange;
use crate::downstream::progress::Event;
use crate::guard::Scanner;
use crate::guard::range::Widening;
use crate::message::refusal::Refusal;
use crate::message::request::is_websocket;
use crate::secret::{Digest, Secret};
use crate::telemetry::metrics::METRICS;
use crate::telemetry::{OncePerSecond, attention};
use crate::upstream::endpoint::HttpVersion;
use crate::upstream::{Backend, Choice, Upstream};

/// The state of a call whose credential is a Digest login.
pub struct DigestCall {
    pub handshake: DigestHandshake,
    /// The address that issued the nonce, to which the next attempt must go.
    pub challenger: Option<Choice>,
}

pub struct Call {
    pub permit: Permit<'static>,
    pub plan: Box<Plan<'static>>,
    pub auth: AuthRef<'static>,
    /// The SHA-256 of the body, if the body was buffered for an AWS signature.
    pub body_hash: Option<Digest>,
    /// The values that body rules read, kept to recheck the call if its grant changes. `None` if
    /// the request has no body and is not a WebSocket.
    checked_values: Option<CheckedValues>,
    /// The body fields that the checks read, or `None` if they read no field.
    checked: Option<Box<CheckedFields>>,
    pub history: RetryState,
    /// The state of a Digest login, from the first attempt until the final response.
    pub digest: Option<Box<DigestCall>>,
    own_secrets: Option<Box<CallSecrets>>,
    /// Held until the response shows whether the credential works. See `Account::admit`.
    pub turn: Option<Turn<'static>>,
}

/// The secrets that belong to one call alone, such as its signature.
struct CallSecrets {
    secrets: Vec<Secret>,
    /// Searches for `secrets` and for the route's credential.
    scanner: Option<Arc<Scanner>>,
}

pub struct RetryState {
    /// The addresses that must not be tried again.
    pub failed: Vec<Choice>,
    /// Why the last attempt failed.
    pub failure: Refusal,
    /// The address to which the last attempt could not connect. `Call::choose` reports it to the
    /// `Upstream`.
    pub unreachable: Option<Choice>,
    /// How many times the request has been resent after a failure.
    pub replays: u8,
    /// The HTTP version for retries, once an attempt has failed with an HTTP/2 error.
    pub downgrade: Option<HttpVersion>,
    pub widening: Widening,
    pub has_replaced_token: bool,
    /// Whether the upstream may accept the last attempt without testing the credential, because the
    /// attempt has a session cookie or lacks a Digest login.
    pub may_skip_login: bool,
}

/// Returns the view of the request that is passed to an embedding program's hooks.
pub fn hook_request<'a>(
    plan: &'a Plan,
    exchange: &'a Exchange,
    head: &'a RequestHeader,
) -> Request<'a> {
    Request {
        head,
        target: plan.target(head),
        route: plan.route,
        grant: exchange.record.grant.as_deref(),
        remote_ip: exchange.remote_ip,
    }
}

impl Call {
    /// Runs the access check: the token, the grant's terms, the hooks, and then the limits. Returns
    /// the call, and the result of inspecting the body if that was needed.
    pub async fn admit(
        exchange: &mut Exchange,
        session: &mut Session,
        mut plan: Box<Plan<'static>>,
    ) -> Result<(Box<Self>, Option<Box<Inspection>>), Refusal> {
        let app = exchange.app;
        let has_no_content = session.is_body_empty();
        let head = session.req_header();
        let has_no_content = has_no_content && !is_websocket(head);
        let mut identity = None;
        let mut form = None;
        if !plan.forward.public {
            let mut presented = plan.token(head, &exchange.watch.connection.last_token);
            if presented.is_err() && plan.forward.token_form.is_some() {
                form = Box::pin(token_form::read_for_token(exchange, session, &mut plan)).await?;
                presented = plan.token(session.req_header(), &exchange.watch.connection.last_token);
            }
            let known = identity.insert(app.gate.identify(presented, exchange.remote_ip).await?);
            exchange.record.grant = Some(known.token.grant.clone());
        }
        exchange.watch.connection.is_authorized.store(true, Relaxed);
        plan.check_head(session.req_header())?;
        let mut limit_statuses = Vec::new();
        let mut turn = None;
        let is_inspected = inspect::is_needed(&plan, exchange.record.grant.as_ref());
        let last_checks = async {
            if let Some(hooks) = app.hooks {
                hooks.admit(&hook_request(&plan, exchange, session.req_header())).await?;
            }
            let mut inspection = None;
            if is_inspected {
                inspection =
                    Some(Box::pin(inspect::inspect(exchange, session, &plan, form)).await?);
                // Reading the body can take long, and the token may have ended meanwhile.
                identity.as_ref().map_or(Ok(()), |identity| app.gate.recheck(&identity.digest))?;
            }
            if let Some(limit) = plan.forward.upstream.health.refusals {
                turn = Box::pin(plan.forward.account.admit(limit)).await?;
            }
            let auth = plan.forward.credential.auth().await;
            auth.map(|auth| (auth, inspection)).map_err(|_| {
                let refusal = Refusal::CREDENTIAL_UNAVAILABLE;
                METRICS.upstream_errors.with_label_values(&[&plan.route.name, refusal.code]).inc();
                refusal
            })
        };
        let permitted = app
            .gate
            .permit(
                identity.as_ref(),
                plan.route,
                &plan.readings,
                last_checks,
                is_inspected,
                &mut limit_statuses,
            )
            .await;
        exchange.limit_statuses = limit_statuses;
        let (permit, (auth, mut inspection)) = permitted?;
        exchange.record.is_admitted = true;
        let token = identity.map(|identity| identity.digest);
        exchange.watch.report(Event::Admitted { token, timeouts: plan.forward.timeouts });
        let history = RetryState {
            failed: Vec::new(),
            failure: Refusal::UPSTREAM_FAILED,
            unreachable: None,
            replays: 0,
            downgrade: None,
            widening: Widening::Margins,
            has_replaced_token: false,
            may_skip_login: false,
        };
        let checked_values =
            inspection.as_mut().map(|inspection| std::mem::take(&mut inspection.checked_values));
        let checked_values = (!has_no_content).then(|| checked_values.unwrap_or_default());
        let checked = inspection.as_mut().filter(|inspection| !inspection.checked.is_empty());
        let checked = checked.map(|inspection| std::mem::take(&mut inspection.checked).into());
        Ok((
            Box::new(Self {
                permit,
                plan,
                auth,
                body_hash: None,
                checked_values,
                checked,
                history,
                digest: None,
                own_secrets: None,
                turn,
            }),
            inspection,
        ))
    }

    /// Checks the call against a newer revision of its grant. Limits are not checked again.
    pub fn is_allowed_by(&self, grant: &LiveGrant, from: IpAddr) -> Result<(), Refusal> {
        check_terms(grant, self.plan.route, &self.plan.readings, from)?;
        grant
            .body_rules
            .as_ref()
            .zip(self.checked_values.as_ref())
            .map_or(Ok(()), |(rules, checked_values)| rules.check_values(checked_values))
    }

    /// Refuses the call if rewriting has changed the headers in a way that invalidates the checks
    /// of the body.
    pub fn check_outgoing(&self, headers: &HeaderMap, has_body: bool) -> Result<(), Refusal> {
        self.checked.as_ref().map_or(Ok(()), |checked| checked.check_headers(headers, has_body))
    }

    /// Checks the grant's scope again, now that the body shows which AWS action is requested.
    pub fn check_signed_body(
        &mut self,
        exchange: &Exchange,
        head: &RequestHeader,
        body: &[u8],
    ) -> Result<(), Refusal> {
        let scoped = exchange.record.grant.as_ref().filter(|grant| !grant.terms.allow.is_empty());
        let Some((grant, signer)) = scoped.zip(self.auth.signer.as_ref()) else { return Ok(()) };
        self.plan.read_rights(signer, head, body);
        Ok(grant.scope.check(&self.plan.readings)?)
    }

    /// Returns the echo guard's scanner for this call, or `None` if there is nothing to search for.
    #[inline]
    pub fn scanner(&self) -> Option<&Arc<Scanner>> {
        self.own_secrets.as_ref().map_or(&self.auth.scanner, |own| &own.scanner).as_ref()
    }

    /// Makes the echo guard search this call's response for `secrets` too, such as its signature.
    pub fn guard_also(&mut self, secrets: impl IntoIterator<Item = Secret>) {
        let mut all = self.own_secrets.take().map(|own| own.secrets).unwrap_or_default();
        all.extend(secrets);
        if all.is_empty() || !self.plan.forward.has_echo_guard {
            return;
        }
        let texts = all.iter().map(Secret::expose);
        let scanner = match &self.auth.scanner {
            Some(scanner) => scanner.with(texts),
            None => Scanner::new(texts),
        };
        let scanner = scanner.map(Arc::new).or_else(|| self.auth.scanner.clone());
        self.own_secrets = Some(Box::new(CallSecrets { secrets: all, scanner }));
    }

    pub fn upstream(&self) -> &'static Upstream {
        &self.permit.forward().upstream
    }

    pub fn credential(&self) -> &'static Credential {
        &self.permit.forward().credential
    }

    /// Chooses the backend and the address for the next attempt. Once every address has been tried,
    /// this fails with the refusal of the last attempt.
    pub async fn choose(&mut self) -> Result<Choice, Refusal> {
        if let Some(choice) = self.digest.as_mut().and_then(|digest| digest.challenger.take()) {
            return Ok(choice);
        }
        if let Some(choice) = self.history.unreachable.take() {
            Box::pin(self.upstream().could_not_connect(choice, &self.history.failed)).await;
        }
        let chosen = self.upstream().choose(&self.history.failed).await;
        chosen
            .inspect_err(|refusal| {
                self.report(&self.upstream().backends[0], refusal.code, "no address")
            })?
            .ok_or(self.history.failure)
    }

    /// Replaces an OAuth access token that the upstream rejected before its expiry. This is tried
    /// only once for each call. Returns whether the call now has a new token.
    pub async fn replace_token(&mut self) -> bool {
        if std::mem::replace(&mut self.history.has_replaced_token, true) {
            return false;
        }
        let Some(new) = self.credential().replacement(&self.auth).await else { return false };
        self.auth = new;
        // The call's own scanner must now include the new token.
        self.guard_also([]);
        true
    }

    pub fn needs_attention(&self, topic: &str, what: &str) {
        let route = &self.permit.route().name;
        attention::note(format!("{topic} {route}"), format!("Route {route}: {what}."));
    }

    /// Counts and logs a failure at `backend`.
    pub fn report(&self, backend: &Backend, kind: &str, why: &str) {
        static LOG_LIMIT: OncePerSecond = OncePerSecond::new();
        let route = &self.permit.route().name;
        METRICS.upstream_errors.with_label_values(&[route, kind]).inc();
        if LOG_LIMIT.is_due() {
            log::warn!("route {route}: {kind}: {}: {why}", backend.endpoint.origin);
        }
    }
}
