//! Reads the YAML config file into the types that the rest of Keyward uses. No other module knows
//! the file's format.
//!
//! `check`, `run` and `reload` all call `Config::load`, so they accept exactly the same configs.

mod acme;
mod cors;
mod credential;
mod files;
mod limits;
mod listeners;
mod meter;
mod oauth;
mod reader;
mod routes;
mod secrets;
mod store;
mod text;
mod tls;
mod tracing;
mod upstream;
mod values;
mod vault;
mod warnings;
mod yaml;

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use ipnet::IpNet;

pub use self::files::ConfigSnapshot;
pub use self::limits::Limits;
pub use self::listeners::Listener;
use self::reader::{Field, ReadContext, Section};
use crate::access::Retention;
use crate::certificates::acme::Acme;
use crate::clock::{Millis, parse_duration};
use crate::credential::Credential;
use crate::credential::vault::Vault;
use crate::message::headers::CasedName;
use crate::process::failure;
use crate::process::failure::Failure;
use crate::quantity::LARGEST_COUNT;
use crate::route::Routes;
use crate::route::cors::Cors;
use crate::route::forwarded::parse_network;
use crate::route::public::{PublicUrl, PublicUrls};
use crate::secret::{AdminToken, Secret};
use crate::store::{Store, StoreLocation, Writer};
use crate::telemetry::access_log::LogDestination;
use crate::trace::Tracing;

/// The default time limit for a new worker to start serving. A worker that exceeds the limit is
/// killed. The limit is generous, because a worker loads even a million tokens in a few seconds.
pub const START_TIMEOUT: Duration = Duration::from_secs(30);

/// The top-level keys of the config file.
const KEYS: &[&str] = &[
    "listen",
    "public_url",
    "store",
    "store_grace",
    "redis",
    "secret",
    "token_path",
    "token_cors",
    "threads",
    "access_log",
    "admin",
    "limits",
    "reload",
    "audit",
    "usage",
    "trusted_proxies",
    "request_id",
    "resolvers",
    "egress_proxy",
    "vault",
    "tracing",
    "routes",
];

/// A validated config. `docs/configuration.md` describes the keys that the fields come from.
pub struct Config {
    pub listeners: Vec<Listener>,
    /// The certificates that Keyward obtains and renews by ACME.
    pub acme: Vec<Arc<Acme>>,
    pub admin_token: Option<AdminToken>,
    pub public_url: PublicUrl,
    pub store: StoreLocation,
    /// How long known tokens keep working while the store cannot be read.
    pub store_grace: Duration,
    /// The top-level `secret`, from which encryption keys are derived.
    pub secret: Option<Secret>,
    pub retention: Retention,
    /// Whether each client's usage is recorded. `usage: off` makes this false.
    pub counts_usage: bool,
    pub token_path: String,
    pub token_cors: Option<Cors>,
    pub threads: usize,
    pub access_log: LogDestination,
    pub tracing: Option<Tracing>,
    pub limits: Limits,
    /// How long an old worker may take to finish its requests after a reload.
    pub drain: Duration,
    /// How long a new worker may take to start serving.
    pub start_timeout: Duration,
    /// Whether Keyward reloads when a file that the config was read from changes.
    pub watches_files: bool,
    pub vault: Option<Arc<Vault>>,
    pub trusted_proxies: Vec<IpNet>,
    /// The header that carries the correlation id.
    pub request_id: Option<CasedName>,
    pub routes: Routes,
    /// The config key and the expiry time of each certificate that Keyward presents and that was
    /// read from a file. ACME certificates are not listed.
    pub certificates: Vec<(String, Millis)>,
    pub warnings: Vec<String>,
}

/// The part of the config that a command depends on.
#[derive(Clone, Copy, PartialEq)]
pub enum ConfigScope {
    /// The whole config, including every secret and private key.
    All,
    /// The routes, but not their credentials or any private key. The user who runs the command may
    /// not have access to those secrets.
    Routes,
    /// Only the store. Secrets are skipped as for `Routes`, and errors in the `routes` section are
    /// ignored, so that a typo in a route never prevents a revocation.
    Store,
}

/// An error or a warning about one place in the config file.
#[derive(Debug, PartialEq)]
struct ConfigProblem {
    /// The line number, counted from 1. It is 0 if the problem concerns the whole file.
    line: usize,
    key: String,
    message: String,
    /// Whether the cause is an outage of the vault, rather than a mistake in the config.
    is_passing: bool,
}

/// All the errors in a config file.
#[derive(Debug, thiserror::Error)]
pub struct ConfigError {
    lines: Vec<String>,
    /// Whether the config may load without any change, once the vault is available.
    is_passing: bool,
}

impl ConfigError {
    fn new(file: &Path, problems: Vec<ConfigProblem>) -> Self {
        let is_passing = problems.iter().all(|problem| problem.is_passing);
        Self { lines: format_problems(file, problems), is_passing }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.lines.join("\n"))
    }
}

impl From<ConfigError> for Failure {
    fn from(error: ConfigError) -> Self {
        // systemd does not restart a service that exits with the code for a bad config.
        if error.is_passing {
            Self::new(error.to_string())
        } else {
            Self::bad_config(error.to_string())
        }
    }
}

/// Formats each problem as `file:line: key: message`, sorted by line.
fn format_problems(file: &Path, mut problems: Vec<ConfigProblem>) -> Vec<String> {
    problems.sort_by_key(|problem| problem.line);
    problems.dedup();
    let line = |ConfigProblem { line, key, message, .. }| match (line, key.as_str()) {
        (0, _) => format!("{}: {message}", file.display()),
        (_, "") => format!("{}:{line}: {message}", file.display()),
        _ => format!("{}:{line}: {key}: {message}", file.display()),
    };
    problems.into_iter().map(line).collect()
}

impl Config {
    /// Reads and validates the config in `file`. Every file is read through `files`.
    pub fn load(
        file: &Path,
        files: &ConfigSnapshot,
        need: ConfigScope,
    ) -> Result<Self, ConfigError> {
        let config = Self::read(file, files, need, false)?;
        config.vault.iter().for_each(|vault| vault.log_out_blocking());
        Ok(config)
    }

    /// Like `load`, but keeps the vault's token. The worker must call `Vault::log_out` when it is
    /// done.
    pub fn load_for_worker(file: &Path, files: &ConfigSnapshot) -> Result<Self, ConfigError> {
        Self::read(file, files, ConfigScope::All, true)
    }

    fn read(
        file: &Path,
        files: &ConfigSnapshot,
        need: ConfigScope,
        is_worker: bool,
    ) -> Result<Self, ConfigError> {
        let fail = |(line, message)| {
            ConfigError::new(
                file,
                vec![ConfigProblem { line, key: String::new(), message, is_passing: false }],
            )
        };
        let bytes = files.read(file).map_err(|why| {
            fail((0, format!("cannot be read: {why}; --config says where the file is")))
        })?;
        let text = text::decode(&bytes).map_err(|line| {
            fail((line, "this is not UTF-8 or UTF-16; save the file as UTF-8".into()))
        })?;
        let root = yaml::parse(&text).map_err(fail)?;

        let folder = std::path::absolute(file)
            .ok()
            .and_then(|file| file.parent().map(PathBuf::from))
            .unwrap_or_default();
        let context = ReadContext {
            folder: &folder,
            files,
            need,
            is_worker,
            vault: <_>::default(),
            problems: <_>::default(),
            warnings: <_>::default(),
            certificates: <_>::default(),
            shared: <_>::default(),
        };
        let top = Field::root(&context, &root).section(KEYS);
        let config = compile(&top);
        if let Some(routes) = top.get("routes").filter(|_| context.problems.borrow().is_empty()) {
            warnings::warn_of_routes(routes, &config);
            if top.get("egress_proxy").is_none() {
                warnings::warn_of_unused_proxy(routes);
            }
        }
        let mut problems = context.problems.take();
        problems
            .retain(|problem| need != ConfigScope::Store || !problem.key.starts_with("routes."));
        match problems {
            problems if problems.is_empty() => {
                let certificates = context.certificates.take();
                Ok(Self {
                    warnings: format_problems(file, context.warnings.take()),
                    certificates,
                    ..config
                })
            }
            problems => {
                config.vault.inspect(|vault| vault.log_out_blocking());
                Err(ConfigError::new(file, problems))
            }
        }
    }

    pub fn credentials(&self) -> impl Iterator<Item = &Credential> {
        self.routes.forwarding().map(|(_, forward)| &forward.credential)
    }

    /// Gives store access to the credentials that save a refresh token in the store. Calls `open`
    /// only if there is such a credential.
    pub fn attach_store_to_credentials(
        &self,
        open: impl FnOnce() -> failure::Result<Box<dyn Store>>,
    ) -> failure::Result<()> {
        let mut refreshes = self.credentials().filter_map(Credential::refresh).peekable();
        if refreshes.peek().is_some() {
            let writer = Writer::start(open()?)?;
            refreshes.for_each(|refresh| refresh.use_store(writer.clone()));
        }
        Ok(())
    }

    /// Returns Keyward's public addresses, as seen by a client that sent its request to `host`.
    /// `host` is empty if there is no request, as in a CLI command.
    pub fn public<'a>(&'a self, host: &'a [u8], tls: bool) -> PublicUrls<'a> {
        PublicUrls {
            url: &self.public_url,
            token_path: &self.token_path,
            routes: &self.routes,
            host,
            tls,
        }
    }
}

/// Builds a `Config` from the top-level section. An invalid value is reported and replaced by its
/// default, so that one pass finds all the errors.
fn compile(top: &Section) -> Config {
    // The vault comes first, because secrets in the other sections may be fetched from it.
    if let Some(field) = top.get("vault").filter(|_| vault::is_needed(top)) {
        let section = field.section(vault::KEYS);
        let connect = upstream::direct_network(top)
            .service_options(section.get("ca").and_then(tls::roots_for_any_command));
        vault::read(top, &section, connect).map(|fetcher| field.context.vault.set(fetcher));
    }
    let network = upstream::network(top);
    let store = store::read(top);
    let mut registry = acme::AcmeRegistry { network: &network, store: &store, all: Vec::new() };
    let (listeners, admin_token) = listeners::read(top, &mut registry);
    let acme = registry.all;
    let mut limits = limits::read(top);
    let token_path = top.parse("token_path", |text| match listeners::plain_path(text)? {
        root if root.is_empty() => Err("write a path below the root, such as /token"),
        path => Ok(path),
    });
    let token_path = token_path.unwrap_or_else(|| "/token".into());
    let has_secret = top.get("secret").is_some() || store.file().is_some();
    let inherited = routes::Inherited {
        token_path: &token_path,
        network,
        max_body: limits.max_body,
        has_secret,
    };
    let routes =
        top.require("routes").map(|field| routes::read(field, &inherited)).unwrap_or_default();
    limits::raise_memory_for_signing(top, &mut limits, &routes);
    let reload = top.section("reload", &["drain", "timeout", "watch"]);
    let audit = top.section("audit", &["keep", "max_entries"]);
    let usage = top.enabled("usage").map(|field| field.section(&["keep", "hourly"]));
    let usage_retention = |key, days: u64| {
        usage
            .as_ref()
            .and_then(|usage| usage.parse(key, parse_duration))
            .unwrap_or(Duration::from_secs(days * 86_400))
    };
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    Config {
        public_url: listeners::public_url(top, &listeners),
        listeners,
        admin_token,
        acme,
        store,
        secret: top.get("secret").and_then(secret),
        store_grace: top.parse("store_grace", store_grace).unwrap_or(Duration::from_secs(60)),
        retention: Retention {
            age: audit.parse("keep", parse_duration).unwrap_or(Duration::from_secs(90 * 86_400)),
            entries: audit
                .parse("max_entries", values::number(1..=LARGEST_COUNT))
                .unwrap_or(1_000_000),
            usage_hours: usage_retention("hourly", 8),
            usage_days: usage_retention("keep", 400),
        },
        counts_usage: !top.get("usage").is_some_and(Field::is_off),
        token_cors: match top.get("token_cors") {
            Some(field) => (!field.is_off()).then(|| cors::read(field)),
            None => cors::default_for_token_path(&routes),
        },
        token_path,
        threads: top
            .parse("threads", values::number(1..=1024))
            .map_or(cores, |count| count as usize),
        access_log: top.get("access_log").and_then(access_log).unwrap_or(LogDestination::Stdout),
        tracing: top
            .enabled("tracing")
            .and_then(|field| tracing::read(field, &upstream::direct_network(top))),
        limits,
        drain: reload.parse("drain", parse_duration).unwrap_or(Duration::from_secs(3600)),
        watches_files: reload.parse("watch", values::flag).unwrap_or(false),
        vault: top.field.context.vault.get().map(|fetcher| fetcher.vault.clone()),
        start_timeout: reload.parse("timeout", parse_duration).unwrap_or(START_TIMEOUT),
        trusted_proxies: top.list("trusted_proxies", parse_network),
        request_id: match top.get("request_id") {
            Some(field) => (!field.is_off()).then(|| field.parse(request_id)).flatten(),
            None => CasedName::parse("X-Request-Id").ok(),
        },
        routes,
        certificates: Vec::new(),
        warnings: Vec::new(),
    }
}

fn secret(field: &Field) -> Option<Secret> {
    let secret = field.secret()?;
    // A client holds ciphertexts, and could use them to guess a short secret.
    let is_long = secret.expose().len() >= 16 || !field.reads_secrets();
    field.check(is_long, "use 16 random characters or more, as from `openssl rand -hex 32`");
    Some(secret)
}

fn store_grace(text: &str) -> Result<Duration, &'static str> {
    match parse_duration(text)? {
        span if span < Duration::from_millis(500) => {
            Err("write 500ms or more: the store is read every 100ms")
        }
        span => Ok(span),
    }
}

/// Parses the name of the request id header. The id is logged and returned to the client, so a
/// header that carries a secret is rejected.
fn request_id(text: &str) -> Result<CasedName, &'static str> {
    match CasedName::editable(text)? {
        name if ["authorization", "auth-token", "cookie"].contains(&name.key.as_str()) => {
            Err("choose a header that carries no secret")
        }
        name => Ok(name),
    }
}

fn access_log(field: &Field) -> Option<LogDestination> {
    Some(match &*field.text()?.to_ascii_lowercase() {
        _ if field.is_off() => LogDestination::Off,
        "stdout" => LogDestination::Stdout,
        "stderr" | "on" | "true" | "yes" => {
            return field.fail("write stdout, off, or a file's path");
        }
        _ => LogDestination::File(field.path().inspect(|path| check_folder(field, path))?),
    })
}

/// Reports an error if the folder of `file` is missing or if `file` is itself a folder. The check
/// runs only for `ConfigScope::All`.
fn check_folder(field: &Field, file: &Path) {
    if let Some(folder) = file.parent().filter(|_| field.reads_secrets()) {
        field.check(
            folder.is_dir(),
            format!("the folder {} does not exist; create it", folder.display()),
        );
        field.check(!file.is_dir(), "this is a folder; name a file in it");
    }
}
