//! The `check` command, which validates the config and can send a test request to each upstream.

use std::collections::BTreeSet;

use serde::Serialize;

use super::output;
use super::output::{print, table_with_titles};
use crate::config::Config;
use crate::credential::probe::probe;
use crate::process::failure::{Failure, Result};
use crate::route::template::Template;
use crate::route::{Forward, Route};
use crate::store::{Store, StoreLocation};
use crate::upstream::Backend;
use crate::upstream::client::CallError;
use crate::{clock, store};

/// The longest wait for an upstream's response. A slower upstream is reported as failed, even if
/// the route's own timeouts would allow it.
const TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10);

/// The result of a test request to one backend of one route.
#[derive(Default, Serialize)]
struct UpstreamCheck {
    route: String,
    upstream: String,
    address: Option<String>,
    dns: Option<&'static str>,
    tls: Option<&'static str>,
    status: Option<u16>,
    credential: Option<&'static str>,
    error: Option<String>,
}

impl UpstreamCheck {
    fn token_fetch_failed(self, why: &str) -> Self {
        Self { credential: Some("failed"), error: Some(format!("token endpoint: {why}")), ..self }
    }
}

pub fn run(mut config: Config, upstreams: bool, json: bool) -> Result<()> {
    // Opening a missing SQLite store would create it, and only `run` should do that.
    if !matches!(&config.store, StoreLocation::Sqlite(path) if !path.exists()) {
        let mut store = super::open_store(&config)?;
        let warnings = [store.warnings(), missing_route_warnings(&mut *store, &config)?];
        config.warnings.extend(warnings.concat());
    }
    let config: &'static Config = Box::leak(config.into());
    let checks = if upstreams { super::block_on(check_upstreams(config))? } else { Vec::new() };
    let failed = checks.iter().filter(|check| check.error.is_some()).count();
    if json {
        output::json(
            &serde_json::json!({"ok": failed == 0, "warnings": config.warnings, "upstreams": checks}),
        )?;
    } else {
        output::warn(&config.warnings);
        let routes = config.routes.all.len();
        print(format!(
            "The config is valid: {routes} route{}.",
            if routes == 1 { "" } else { "s" }
        ))?;
        if upstreams {
            table_with_titles(
                ["ROUTE", "UPSTREAM", "DNS", "TLS", "STATUS", "CREDENTIAL", "RESULT"],
                checks.iter().map(row),
            )?;
        }
    }
    if failed == 0 {
        Ok(())
    } else {
        Err(Failure::new(format!("{failed} of {} upstreams failed", checks.len())))
    }
}

/// Returns a warning for each route that a live grant names but the config lacks. Grants refer to
/// routes by name, so renaming a route takes away their access to it.
fn missing_route_warnings(store: &mut dyn Store, config: &Config) -> Result<Vec<String>> {
    let mut named = BTreeSet::new();
    let now = clock::now();
    store::each(
        |after, limit| store.grants(after, limit),
        |grant| {
            if grant.ended(None, now).is_none() {
                named.extend(grant.terms.routes);
            }
        },
    )?;
    let missing =
        named.iter().filter(|name| !config.routes.all.iter().any(|route| route.name == **name));
    Ok(missing
        .map(|name| format!("live grants name the route {name}, which the config does not have"))
        .collect())
}

fn row(check: &UpstreamCheck) -> [String; 7] {
    let cell = |value: Option<&str>| value.unwrap_or("-").to_owned();
    [
        check.route.clone(),
        check.upstream.clone(),
        cell(check.address.as_deref().or(check.dns)),
        cell(check.tls),
        cell(check.status.map(|status| status.to_string()).as_deref()),
        cell(check.credential),
        check.error.clone().unwrap_or_else(|| "ok".into()),
    ]
}

/// Checks all backends of all routes concurrently.
async fn check_upstreams(config: &'static Config) -> Result<Vec<UpstreamCheck>> {
    config.attach_store_to_credentials(|| super::open_store(config))?;
    let spawn = |(route, forward): (&'static Route, &'static Forward)| {
        forward.backends().map(move |(backend, template)| {
            tokio::spawn(check_backend(route, forward, backend, template))
        })
    };
    let mut checks = Vec::new();
    for check in config.routes.forwarding().flat_map(spawn).collect::<Vec<_>>() {
        checks.push(check.await?);
    }
    for credential in config.credentials() {
        credential.close().await;
    }
    Ok(checks)
}

async fn check_backend(
    route: &Route,
    forward: &Forward,
    backend: &Backend,
    template: &Template,
) -> UpstreamCheck {
    let origin = &backend.endpoint.origin;
    let mut check = UpstreamCheck {
        route: route.name.clone(),
        upstream: origin.to_string(),
        ..UpstreamCheck::default()
    };
    let auth = match forward.credential.auth().await {
        Ok(auth) => auth,
        Err(why) => return check.token_fetch_failed(&why),
    };
    let path = forward.upstream.health.path.as_deref().unwrap_or(template.leading_path());
    let timeout = TIMEOUT.min(forward.timeouts.connect + forward.timeouts.read);
    let mut response = probe(backend, path, &auth, timeout).await;
    // An access token that was cached in the store may have been revoked before its expiry. After a
    // 401, retry once with a new token.
    if forward.credential.refresh().is_some()
        && response.as_ref().is_ok_and(|response| response.status == 401)
    {
        forward.credential.refused(&auth);
        match forward.credential.auth().await {
            Ok(new) => response = probe(backend, path, &new, timeout).await,
            Err(why) => return check.token_fetch_failed(&why),
        }
    }
    let (address, tls) = match &response {
        Ok(response) => (Some(response.address), Some("ok")),
        Err(CallError::Response(address, _)) => (Some(*address), Some("ok")),
        Err(CallError::Tls(address, _)) => (Some(*address), Some("failed")),
        Err(CallError::Connect(address, _)) => (Some(*address), None),
        Err(_) => (None, None),
    };
    check.dns =
        address.map(|_| "ok").or(matches!(response, Err(CallError::Dns(_))).then_some("failed"));
    check.address = address.map(|address| address.ip().to_string());
    check.tls = tls.filter(|_| origin.tls);
    match response {
        Err(error) => check.error = Some(error.to_string()),
        Ok(response) => {
            let refused = auth.is_some() && matches!(response.status, 401 | 403);
            check.status = Some(response.status);
            check.credential =
                auth.is_some().then_some(if refused { "refused" } else { "not refused" });
            let broken = (response.status >= 500).then(|| "the upstream reports an error".into());
            check.error =
                refused.then(|| format!("the credential was refused at {path}")).or(broken);
        }
    }
    check
}
