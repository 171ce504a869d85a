//! Obtains and renews a certificate by ACME (RFC 8555).
//!
//! A saved certificate serves its hosts until a better one arrives, even if the config now lists
//! other hosts or another CA.

mod authority;
mod folder;
mod renewal;
mod transport;

use std::cmp::Reverse;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use rustls::sign::CertifiedKey;
use smallvec::SmallVec;
use tokio::time::sleep;

use self::authority::{Authority, OrderError};
use self::folder::{CaFolder, OrderProgress, certificate_name, parse_certificate};
use self::renewal::{DEFAULT_CHECK_INTERVAL, Renewal};
use super::Certificate;
use crate::clock;
use crate::telemetry::attention;
use crate::telemetry::metrics::METRICS;
use crate::upstream::endpoint::ConnectOptions;
use crate::upstream::retry::{Backoff, Schedule, ServiceError};

/// These delays stay below Let's Encrypt's limit of five failed validations an hour.
const RETRIES: Schedule = Schedule {
    passing: Duration::from_secs(2),
    lasting: Duration::from_secs(60),
    factor: 4,
    longest: Duration::from_secs(4 * 3600),
};

/// An operator reloads after fixing a failure, so a reload retries at once. From this many lasting
/// failures on, the retry still comes `DELAY_DESPITE_RELOAD` after the last failure.
const FREE_RETRIES: u32 = 3;
const DELAY_DESPITE_RELOAD: Duration = Duration::from_secs(15 * 60);

/// The longest sleep before the wall clock is read again, in case it has jumped.
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

#[derive(PartialEq)]
pub struct AcmeSettings {
    /// The host names that the certificate covers. The first host identifies the certificate in
    /// logs, metrics and file names.
    pub hosts: Vec<String>,
    /// The URL of the CA's ACME directory.
    pub directory: String,
    pub email: Option<String>,
    /// The folder in which account keys and certificates are saved.
    pub folder: PathBuf,
}

#[derive(Clone)]
struct HeldCertificate {
    certificate: Arc<Certificate>,
    is_from_this_ca: bool,
}

/// The certificates for one list of hosts, and the state that is needed to renew them.
pub struct Acme {
    pub settings: AcmeSettings,
    authority: Authority,
    /// The certificates that cover at least one of the hosts, with the most preferred first.
    held: ArcSwap<Vec<HeldCertificate>>,
}

impl Acme {
    pub fn new(settings: AcmeSettings, connect: ConnectOptions) -> Self {
        let authority = Authority {
            directory: settings.directory.clone(),
            email: settings.email.clone(),
            connect,
            folder: CaFolder::new(&settings.folder, &settings.directory),
            challenges: <_>::default(),
        };
        Self { settings, authority, held: <_>::default() }
    }

    /// Loads the certificates that earlier runs saved.
    pub fn load(&self) {
        let saved = self.authority.folder.certificates().into_iter();
        self.hold(saved.map(|(certificate, is_from_this_ca)| HeldCertificate {
            certificate: certificate.into(),
            is_from_this_ca,
        }));
    }

    /// Keeps the best of `candidates` for each host, and for all hosts together.
    fn hold(&self, candidates: impl Iterator<Item = HeldCertificate>) {
        let now = clock::now();
        let mut candidates: Vec<_> = candidates.collect();
        candidates.sort_by_key(|HeldCertificate { certificate, is_from_this_ca }| {
            Reverse((now < certificate.ends_at, *is_from_this_ca, certificate.starts_at))
        });
        let hosts = &self.settings.hosts;
        let best =
            |hosts: &[String]| candidates.iter().position(|held| held.certificate.covers(hosts));
        let mut kept: Vec<_> = hosts.chunks(1).chain([&hosts[..]]).filter_map(best).collect();
        kept.sort_unstable();
        kept.dedup();
        self.held
            .store(Arc::new(kept.into_iter().map(|index| candidates[index].clone()).collect()));
    }

    /// Returns the certificates to serve, with the most preferred first.
    pub(super) fn serving(&self) -> SmallVec<[Arc<Certificate>; 1]> {
        self.held.load().iter().map(|held| held.certificate.clone()).collect()
    }

    /// Returns the best certificate from the configured CA that covers all of `hosts`.
    fn covering(&self, hosts: &[String]) -> Option<Arc<Certificate>> {
        let held = self.held.load();
        let found = held.iter().find(|held| held.is_from_this_ca && held.certificate.covers(hosts));
        found.map(|held| held.certificate.clone())
    }

    pub(super) fn challenge(&self, host: &str) -> Option<Arc<CertifiedKey>> {
        self.authority.challenges.lock().get(host).cloned()
    }

    /// Obtains a certificate whenever one is due, and retries failures with backoff. Never returns.
    /// `is_reload` is true if this worker was started by a reload.
    pub async fn keep_renewing(&self, is_reload: bool) {
        let (hosts, folder) = (&self.settings.hosts, &self.authority.folder);
        let mut progress = {
            // The previous worker may have finished an order since this worker loaded its config.
            let _lock = folder.lock().await;
            self.load();
            folder.progress(hosts)
        };
        if is_reload {
            let is_free = progress.backoff.lasting_failures() < FREE_RETRIES;
            progress.backoff.shorten(if is_free { Duration::ZERO } else { DELAY_DESPITE_RELOAD });
        }
        // This backoff prevents a loop if the CA asks for the renewal of every new certificate.
        let mut early_renewals = Backoff::default();
        loop {
            self.report(&Backoff::default());
            let mut replaces = None;
            if let Some(current) = self.covering(hosts) {
                let renewal = self.wait_until_due(&current).await;
                if renewal.is_early(clock::now()) {
                    sleep(early_renewals.remaining(clock::monotonic())).await;
                    early_renewals.failed(
                        &RETRIES,
                        &ServiceError::lasting("early"),
                        clock::monotonic(),
                    );
                } else {
                    early_renewals.reset();
                }
                replaces = renewal.is_suggested().then_some(current);
            }
            loop {
                self.report(&progress.backoff);
                sleep(progress.backoff.remaining(clock::now())).await;
                let _lock = folder.lock().await;
                match self.obtain(hosts, replaces.as_deref(), &mut progress).await {
                    Ok(()) => break,
                    Err(failed_hosts) => self.renew_without(&failed_hosts).await,
                }
            }
        }
    }

    /// Waits until `current` is due for renewal, and meanwhile asks the CA when it should be
    /// renewed.
    async fn wait_until_due(&self, current: &Certificate) -> Renewal {
        let mut renewal = Renewal::new(current.starts_at..current.ends_at);
        let mut backoff = Backoff::default();
        loop {
            if renewal.check_at <= clock::now() {
                let interval = match self.authority.renewal_window(current).await {
                    Ok((window, interval)) => {
                        backoff.reset();
                        renewal.suggest(window);
                        interval
                    }
                    // Most lasting failures mean that the CA does not offer renewal information.
                    Err(OrderError { error, .. }) if error.is_lasting => DEFAULT_CHECK_INTERVAL,
                    Err(OrderError { error, .. }) => backoff.failed(&RETRIES, &error, clock::now()),
                };
                renewal.check_again_after(interval, clock::now());
            }
            let now = clock::now();
            if renewal.due_at <= now {
                return renewal;
            }
            let wait = renewal.due_at.min(renewal.check_at).saturating_sub(now);
            sleep(Duration::from_millis(wait).min(LONGEST_SLEEP)).await;
        }
    }

    /// Obtains a certificate for the hosts other than `failed_hosts`, if those need one. Otherwise
    /// one host that cannot be validated would make the certificate of all the others expire.
    async fn renew_without(&self, failed_hosts: &[String]) {
        let mut others = self.settings.hosts.clone();
        others.retain(|host| !failed_hosts.contains(host));
        if others.is_empty() || others.len() == self.settings.hosts.len() {
            return;
        }
        let now = clock::now();
        let is_due = self.covering(&others).is_none_or(|held| held.is_due_by_age(now));
        let mut progress = self.authority.folder.progress(&others);
        if is_due && progress.backoff.check(now).is_ok() {
            let _ = self.obtain(&others, None, &mut progress).await;
        }
    }

    /// Makes one attempt to get a certificate for `hosts`, and records the outcome in `progress`.
    /// An error lists the hosts that were the cause, if any were.
    async fn obtain(
        &self,
        hosts: &[String],
        replaces: Option<&Certificate>,
        progress: &mut OrderProgress,
    ) -> Result<(), Vec<String>> {
        let outcome = self.authority.order(hosts, replaces, progress).await.and_then(|pem| {
            progress.open = None;
            Ok(self.install(hosts, &pem)?)
        });
        match &outcome {
            Ok(()) => {
                log::info!("obtained a certificate for {}", hosts.join(", "));
                progress.backoff.reset();
            }
            Err(OrderError { error, .. }) => {
                let delay = progress.backoff.failed(&RETRIES, error, clock::now());
                // An order that keeps failing for a lasting reason is given up.
                if error.is_lasting && progress.backoff.lasting_failures() >= FREE_RETRIES {
                    progress.open = None;
                }
                log::error!(
                    "{} The next try is in {}.",
                    self.describe(error),
                    clock::roughly(delay)
                );
            }
        }
        self.authority.folder.save_progress(hosts, progress);
        outcome.map_err(|OrderError { error, mut failed_hosts }| {
            // If Let's Encrypt refuses just one host, it names the host only in its message.
            if failed_hosts.is_empty() && error.is_lasting {
                let words = error
                    .cause
                    .split(|char: char| !char.is_ascii_alphanumeric() && !"-._".contains(char));
                failed_hosts = words.map(|word| word.trim_end_matches('.').to_owned()).collect();
                failed_hosts.retain(|word| hosts.contains(word));
            }
            failed_hosts
        })
    }

    /// Starts to serve a new certificate, and saves it.
    fn install(&self, hosts: &[String], pem: &str) -> Result<(), ServiceError> {
        let new = parse_certificate(pem.as_bytes()).filter(|new| new.covers(hosts));
        let certificate = Arc::new(
            new.ok_or(ServiceError::lasting("the CA sent a certificate that cannot be used"))?,
        );
        let new = HeldCertificate { certificate: certificate.clone(), is_from_this_ca: true };
        // The new certificate replaces every certificate that covers no further host.
        let covers_more = |held: &&HeldCertificate| {
            self.settings
                .hosts
                .chunks(1)
                .any(|host| held.certificate.covers(host) && !certificate.covers(host))
        };
        self.hold([new].into_iter().chain(self.held.load().iter().filter(covers_more).cloned()));
        if let Err(why) = self.authority.folder.save(&certificate_name(hosts), pem.as_bytes()) {
            log::error!("the new certificate is in use, but will be lost at a restart: {why}");
        }
        match certificate.is_due_by_age(clock::now()) {
            true => Err(ServiceError::lasting(
                "the new certificate is already due for renewal; check this machine's clock",
            )),
            false => Ok(()),
        }
    }

    /// Returns when the first of the certificates that are being served expires.
    fn first_expiry(&self) -> Option<clock::Millis> {
        self.serving().iter().map(|certificate| certificate.ends_at).min()
    }

    fn describe(&self, error: &ServiceError) -> String {
        let meanwhile = self.first_expiry().map_or("There is no certificate yet".into(), |at| {
            format!("The old certificate stays in use, and expires at {}", clock::rfc3339(at))
        });
        format!("Cannot get a certificate for {}: {error}. {meanwhile}.", self.settings.hosts[0])
    }

    /// Shows the certificate's expiry and the last failure in the metrics and the console.
    fn report(&self, backoff: &Backoff) {
        let host = &self.settings.hosts[0];
        if let Some(ends_at) = self.first_expiry() {
            METRICS.certificate_expiry.with_label_values(&[host]).set(ends_at as i64 / 1000);
        }
        METRICS.acme_failing.with_label_values(&[host]).set(backoff.last_error().is_some().into());
        let topic = format!("acme {host}");
        match backoff.last_error() {
            Some(error) => attention::note(topic, self.describe(error)),
            None => attention::clear(&topic),
        }
    }
}

impl Certificate {
    fn covers(&self, hosts: &[String]) -> bool {
        hosts.iter().all(|host| self.names.contains(host))
    }

    fn is_due_by_age(&self, now: clock::Millis) -> bool {
        Renewal::new(self.starts_at..self.ends_at).due_at <= now
    }
}
