//! The state that all requests in a worker share.

pub mod hooks;
mod service_secret;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use self::hooks::Hooks;
use crate::access;
use crate::access::Gate;
use crate::config::Config;
use crate::message::body_memory::BodyMemory;
use crate::message::refusal::Refusal;
use crate::meter::ledger::Ledger;
use crate::route::Route;
use crate::route::cookies::Cookies;
use crate::secret::Cipher;
use crate::telemetry::access_log::AccessLog;
use crate::telemetry::metrics::{METRICS, RouteMetrics};

pub struct App {
    pub config: Config,
    pub gate: Gate,
    pub hooks: Option<&'static dyn Hooks>,
    pub access_log: Option<Arc<AccessLog>>,
    pub body_memory: BodyMemory,
    /// The key for sealed cookies. It is `None` unless a route has `cookies: seal`.
    pub cookie_cipher: Option<Cipher>,
    /// The metrics of each route, indexed by route id. The last entry is for unmatched requests.
    metrics: Vec<RouteMetrics>,
    /// Set once another worker has taken over, or the service is stopping.
    pub draining: AtomicBool,
    /// Set when the drain time is up, to end every request that is still open.
    pub out_of_time: AtomicBool,
}

impl App {
    /// Opens the store and the access log, and builds the `App`. The `App` is leaked, so that
    /// requests can borrow from it without reference counting.
    pub fn open(
        config: Config,
        hooks: Option<&'static dyn Hooks>,
    ) -> crate::process::failure::Result<&'static Self> {
        let gate = Gate::open(access::GateSettings {
            store: &config.store,
            grace: config.store_grace,
            issue_rate: config.limits.issue_rate,
            failure_rate: config.limits.failure_rate,
            routes: &config.routes,
            ledger: config.counts_usage.then(|| {
                Ledger::new(
                    config.threads,
                    config.routes.all.iter().map(|route| route.name.clone()).collect(),
                )
            }),
        })?;
        config.attach_store_to_credentials(|| Ok(config.store.open()?))?;
        let seals_cookies = config
            .routes
            .forwarding()
            .any(|(_, forward)| matches!(forward.cookies, Cookies::Seal(_)));
        let secret = seals_cookies.then(|| service_secret::load(&config)).transpose()?;
        let access_log = AccessLog::start(&config.access_log, config.threads)?;
        let metrics = (0..=config.routes.all.len()).map(|_| RouteMetrics::default()).collect();
        Ok(Box::leak(Box::new(Self {
            body_memory: BodyMemory::new(config.limits.checked_bodies),
            cookie_cipher: secret.map(|secret| Cipher::new(&secret, "keyward cookies")),
            config,
            gate,
            hooks,
            access_log,
            metrics,
            draining: false.into(),
            out_of_time: false.into(),
        })))
    }

    /// Adds a finished request to the metrics.
    pub fn count(
        &self,
        route: Option<&Route>,
        status: u16,
        refusal: Option<Refusal>,
        took: Duration,
    ) {
        let id = route.map_or(self.config.routes.all.len(), |route| route.id);
        let name = route.map_or("", |route| &route.name);
        self.metrics[id].record(name, status, took);
        if let Some(refusal) = refusal {
            METRICS.refusals.with_label_values(&[refusal.code]).inc();
        }
    }
}
