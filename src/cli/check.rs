//! The `check` command, which validates the config and can send a test request to each upstream.

use std::collections::BTreeSet;

use super::check_upstreams::{self, TITLES, UpstreamCheck};
use super::output::{self, print, table_with_titles};
use crate::config::Config;
use crate::process::failure::{Failure, Result};
use crate::store::{Store, StoreLocation};
use crate::{clock, store};

pub fn run(mut config: Config, upstreams: bool, json: bool) -> Result<()> {
    // Opening a missing SQLite store would create it, and only `run` should do that.
    if !matches!(&config.store, StoreLocation::Sqlite(path) if !path.exists()) {
        let mut store = super::open_store(&config)?;
        let warnings = [store.warnings(), missing_route_warnings(&mut *store, &config)?];
        config.warnings.extend(warnings.concat());
    }
    let config: &'static Config = Box::leak(config.into());
    let mut checks = Vec::new();
    if upstreams {
        config.attach_store_to_credentials(|| super::open_store(config))?;
        checks = super::block_on(check_upstreams::run(config))?;
    }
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
            table_with_titles(TITLES, checks.iter().map(UpstreamCheck::row))?;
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
