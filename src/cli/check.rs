//! `check`, and its trial of the upstreams.

use std::collections::BTreeSet;

use serde::Serialize;

use super::output;
use super::output::{print, titled};
use crate::config::Config;
use crate::credential::probe::probe;
use crate::process::failure::{Failure, Result};
use crate::route::template::Template;
use crate::route::{Forward, Route};
use crate::store::{Store, StoreLocation};
use crate::upstream::Backend;
use crate::upstream::client::CallError;
use crate::{clock, store};

/// A slower answer than this is worth a look, whatever the route's own timeouts allow.
const TIMEOUT: std::time::Duration = std::time::Duration::from_secs(10);

#[derive(Default, Serialize)]
struct Trial {
    route: String,
    upstream: String,
    address: Option<String>,
    dns: Option<&'static str>,
    tls: Option<&'static str>,
    status: Option<u16>,
    credential: Option<&'static str>,
    error: Option<String>,
}

impl Trial {
    fn without_token(self, why: &str) -> Self {
        Self { credential: Some("failed"), error: Some(format!("token endpoint: {why}")), ..self }
    }
}

pub fn run(mut config: Config, upstreams: bool, json: bool) -> Result<()> {
    // A store that does not exist yet is for `run` to create.
    if !matches!(&config.store, StoreLocation::Sqlite(path) if !path.exists()) {
        let mut store = super::open_store(&config)?;
        let warnings = [store.warnings(), lost_routes(&mut *store, &config)?];
        config.warnings.extend(warnings.concat());
    }
    let config: &'static Config = Box::leak(config.into());
    let trials = if upstreams { super::block_on(try_all(config))? } else { Vec::new() };
    let failed = trials.iter().filter(|trial| trial.error.is_some()).count();
    if json {
        output::json(
            &serde_json::json!({"ok": failed == 0, "warnings": config.warnings, "upstreams": trials}),
        )?;
    } else {
        output::warn(&config.warnings);
        let routes = config.routes.all.len();
        print(format!(
            "The config is valid: {routes} route{}.",
            if routes == 1 { "" } else { "s" }
        ))?;
        if upstreams {
            titled(
                ["ROUTE", "UPSTREAM", "DNS", "TLS", "STATUS", "CREDENTIAL", "RESULT"],
                trials.iter().map(row),
            )?;
        }
    }
    if failed == 0 {
        Ok(())
    } else {
        Err(Failure::new(format!("{failed} of {} upstreams failed", trials.len())))
    }
}

/// Grants name their routes, so renaming one cuts them off.
fn lost_routes(store: &mut dyn Store, config: &Config) -> Result<Vec<String>> {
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
    let lost =
        named.iter().filter(|name| !config.routes.all.iter().any(|route| route.name == **name));
    Ok(lost
        .map(|name| format!("live grants name the route {name}, which the config does not have"))
        .collect())
}

fn row(trial: &Trial) -> [String; 7] {
    let cell = |value: Option<&str>| value.unwrap_or("-").to_owned();
    [
        trial.route.clone(),
        trial.upstream.clone(),
        cell(trial.address.as_deref().or(trial.dns)),
        cell(trial.tls),
        cell(trial.status.map(|status| status.to_string()).as_deref()),
        cell(trial.credential),
        trial.error.clone().unwrap_or_else(|| "ok".into()),
    ]
}

async fn try_all(config: &'static Config) -> Result<Vec<Trial>> {
    config.lend_store(|| super::open_store(config))?;
    let spawn = |(route, forward): (&'static Route, &'static Forward)| {
        forward.backends().map(move |(backend, template)| {
            tokio::spawn(try_one(route, forward, backend, template))
        })
    };
    let mut trials = Vec::new();
    for trial in config.routes.forwarding().flat_map(spawn).collect::<Vec<_>>() {
        trials.push(trial.await?);
    }
    for credential in config.credentials() {
        credential.close().await;
    }
    Ok(trials)
}

async fn try_one(
    route: &Route,
    forward: &Forward,
    backend: &Backend,
    template: &Template,
) -> Trial {
    let origin = &backend.endpoint.origin;
    let mut trial =
        Trial { route: route.name.clone(), upstream: origin.to_string(), ..Trial::default() };
    let auth = match forward.credential.auth().await {
        Ok(auth) => auth,
        Err(why) => return trial.without_token(&why),
    };
    let path = forward.upstream.health.path.as_deref().unwrap_or(template.leading_path());
    let within = TIMEOUT.min(forward.timeouts.connect + forward.timeouts.read);
    let mut answer = probe(backend, path, &auth, within).await;
    // A token that was taken from the store may have been ended early.
    if forward.credential.refresh().is_some()
        && answer.as_ref().is_ok_and(|answer| answer.status == 401)
    {
        forward.credential.refused(&auth);
        match forward.credential.auth().await {
            Ok(new) => answer = probe(backend, path, &new, within).await,
            Err(why) => return trial.without_token(&why),
        }
    }
    let (address, tls) = match &answer {
        Ok(answer) => (Some(answer.address), Some("ok")),
        Err(CallError::Response(address, _)) => (Some(*address), Some("ok")),
        Err(CallError::Tls(address, _)) => (Some(*address), Some("failed")),
        Err(CallError::Connect(address, _)) => (Some(*address), None),
        Err(_) => (None, None),
    };
    trial.dns =
        address.map(|_| "ok").or(matches!(answer, Err(CallError::Dns(_))).then_some("failed"));
    trial.address = address.map(|address| address.ip().to_string());
    trial.tls = tls.filter(|_| origin.tls);
    match answer {
        Err(error) => trial.error = Some(error.to_string()),
        Ok(answer) => {
            let refused = auth.is_some() && matches!(answer.status, 401 | 403);
            trial.status = Some(answer.status);
            trial.credential =
                auth.is_some().then_some(if refused { "refused" } else { "not refused" });
            let broken = (answer.status >= 500).then(|| "the upstream reports an error".into());
            trial.error =
                refused.then(|| format!("the credential was refused at {path}")).or(broken);
        }
    }
    trial
}
