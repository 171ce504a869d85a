//! Obtains and renews a certificate by ACME (RFC 8555), with the TLS-ALPN-01 challenge.

use std::collections::HashMap;
use std::error::Error;
use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwapOption;
use instant_acme::{
    Account, AuthorizationStatus, ChallengeType, Identifier, NewAccount, NewOrder, Order,
    OrderStatus, RetryPolicy,
};
use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::sign::CertifiedKey;
use tokio::time::sleep;

use super::Certificate;
use super::transport::AcmeHttpClient;
use crate::clock::{self, Millis};
use crate::process::atomic_file::AtomicFile;
use crate::secret::Digest;
use crate::telemetry::attention;
use crate::telemetry::metrics::METRICS;
use crate::upstream::endpoint::ConnectOptions;
use crate::upstream::tls::provider;

/// The delay before the first retry of a failed order. Each further delay is four times as long,
/// which stays close to Let's Encrypt's limit of five failures an hour.
const FIRST_RETRY_DELAY: Duration = Duration::from_secs(10);
/// The longest delay between retries, and between checks of whether renewal is due.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

/// How long to poll while the CA validates the hosts, and again while it signs the certificate.
const POLLING: RetryPolicy = RetryPolicy::new().timeout(Duration::from_secs(120));

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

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

/// One ACME certificate, and the state that is needed to renew it.
pub struct Acme {
    pub settings: AcmeSettings,
    connect: ConnectOptions,
    current: ArcSwapOption<Certificate>,
    /// The challenge certificate for each host. The map is empty unless an order is in progress.
    challenges: Mutex<HashMap<String, Arc<CertifiedKey>>>,
}

/// Parses PEM text that contains both a private key and its certificate chain.
fn parse_certificate(pem: &[u8]) -> Option<Certificate> {
    let chain = CertificateDer::pem_slice_iter(pem).collect::<std::result::Result<_, _>>().ok()?;
    let key = PrivateKeyDer::from_pem_slice(pem).ok()?;
    Certificate::new(CertifiedKey::from_der(chain, key, &provider()).ok()?)
}

/// Opens `path` for an atomic write, and creates its folder if that is missing.
fn create_file(path: &Path) -> Result<AtomicFile> {
    let folder = path.parent().unwrap_or(Path::new("."));
    let created = DirBuilder::new().recursive(true).mode(0o700).create(folder);
    created.and_then(|()| AtomicFile::create(path)).map_err(|why| {
        format!("cannot write in {}: {why}; set acme.folder", folder.display()).into()
    })
}

impl Acme {
    pub fn new(settings: AcmeSettings, connect: ConnectOptions) -> Self {
        Self { settings, connect, current: <_>::default(), challenges: <_>::default() }
    }

    /// Loads the certificate that an earlier run saved, if there is one.
    pub fn load(&self) {
        let pem = std::fs::read(self.certificate_path()).unwrap_or_default();
        self.current.store(parse_certificate(&pem).map(Arc::new));
    }

    pub(super) fn current(&self) -> Option<Arc<Certificate>> {
        self.current.load_full()
    }

    pub(super) fn challenge(&self, host: &str) -> Option<Arc<CertifiedKey>> {
        self.challenges.lock().get(host).cloned()
    }

    /// Returns the path of the file `name` in this CA's subfolder. Each CA has its own subfolder,
    /// so that a certificate from a staging CA is never mistaken for a production certificate.
    fn path(&self, name: &str) -> PathBuf {
        let ca = hex::encode(&Digest::of(self.settings.directory.as_bytes()).0[..4]);
        self.settings.folder.join(ca).join(name)
    }

    fn certificate_path(&self) -> PathBuf {
        let hosts_digest =
            hex::encode(&Digest::of(self.settings.hosts.join(" ").as_bytes()).0[..4]);
        self.path(&format!("{}-{hosts_digest}.pem", self.settings.hosts[0]))
    }

    /// Returns the time at which renewal is due, which is two thirds of the way through the
    /// certificate's lifetime. Returns 0 if there is no certificate yet.
    fn renews_at(&self) -> Millis {
        self.current().map_or(0, |current| {
            current.ends_at - current.ends_at.saturating_sub(current.starts_at) / 3
        })
    }

    /// Obtains a certificate whenever one is due, and retries failures with backoff. Never returns.
    pub async fn keep_renewing(&self) {
        let host = &self.settings.hosts[0];
        let topic = format!("acme {host}");
        let failing = METRICS.acme_failing.with_label_values(&[host]);
        let mut retry_delay = FIRST_RETRY_DELAY;
        loop {
            let ends_at = self.current().map(|current| current.ends_at);
            if let Some(ends_at) = ends_at {
                METRICS.certificate_expiry.with_label_values(&[host]).set(ends_at as i64 / 1000);
            }
            let until_renewal =
                Duration::from_millis(self.renews_at().saturating_sub(clock::now()));
            if !until_renewal.is_zero() {
                sleep(until_renewal.min(LONGEST_WAIT)).await;
                continue;
            }
            let obtained = self.obtain().await;
            self.challenges.lock().clear();
            failing.set(obtained.is_err().into());
            let Err(why) = obtained else {
                log::info!("obtained a certificate for {host}");
                attention::clear(&topic);
                retry_delay = FIRST_RETRY_DELAY;
                continue;
            };
            let meanwhile = ends_at.map_or("The host has no certificate yet".into(), |at| {
                format!("The old certificate stays in use, and expires at {}", clock::rfc3339(at))
            });
            let sentence = format!("Cannot get a certificate for {host}: {why}. {meanwhile}.");
            log::error!(
                "{sentence} The next try is in {}.",
                humantime::format_duration(retry_delay)
            );
            attention::note(topic.clone(), sentence);
            sleep(retry_delay).await;
            retry_delay = (retry_delay * 4).min(LONGEST_WAIT);
        }
    }

    /// Returns the saved ACME account, or else registers and saves a new account.
    async fn account(&self) -> Result<Account> {
        let builder = Account::builder_with_http(Box::new(AcmeHttpClient(self.connect.clone())));
        let path = self.path("account.json");
        let saved = std::fs::read(&path).ok().and_then(|json| serde_json::from_slice(&json).ok());
        if let Some(credentials) = saved {
            return Ok(builder.from_credentials(credentials).await?);
        }
        let file = create_file(&path)?;
        let contact = self.settings.email.as_ref().map(|email| format!("mailto:{email}"));
        let contact = Vec::from_iter(contact.as_deref());
        let new = NewAccount {
            contact: &contact,
            terms_of_service_agreed: true,
            only_return_existing: false,
        };
        let (account, credentials) =
            builder.create(&new, self.settings.directory.clone(), None).await?;
        file.save(&serde_json::to_vec(&credentials)?)?;
        Ok(account)
    }

    /// Starts an order. If the CA no longer knows the saved account, registers a new account first.
    async fn new_order(&self) -> Result<Order> {
        let hosts: Vec<_> = self.settings.hosts.iter().cloned().map(Identifier::Dns).collect();
        match self.account().await?.new_order(&NewOrder::new(&hosts)).await {
            Err(instant_acme::Error::Api(problem))
                if problem
                    .r#type
                    .as_ref()
                    .is_some_and(|kind| kind.ends_with("accountDoesNotExist")) =>
            {
                std::fs::remove_file(self.path("account.json"))?;
                Ok(self.account().await?.new_order(&NewOrder::new(&hosts)).await?)
            }
            order => Ok(order?),
        }
    }

    async fn obtain(&self) -> Result<()> {
        // A CA issues only a few certificates a week for a name, so check that the certificate can
        // be saved before ordering it.
        drop(create_file(&self.certificate_path())?);
        let mut order = self.new_order().await?;
        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            if authorization.status == AuthorizationStatus::Valid {
                continue;
            }
            let mut challenge = authorization
                .challenge(ChallengeType::TlsAlpn01)
                .ok_or("the CA does not offer the TLS-ALPN-01 challenge")?;
            let host = challenge.identifier().to_string();
            let proof =
                challenge_certificate(&host, challenge.key_authorization().digest().as_ref())?;
            self.challenges.lock().insert(host, proof.into());
            challenge.set_ready().await?;
        }
        if !matches!(order.poll_ready(&POLLING).await, Ok(OrderStatus::Ready)) {
            let cause = validation_error(&mut order)
                .await
                .unwrap_or("the CA did not validate the name".into());
            return Err(format!("{cause}; port 443 of each host must lead to this listener").into());
        }
        let pem = order.finalize().await? + &order.poll_certificate(&POLLING).await?;
        let new = parse_certificate(pem.as_bytes())
            .ok_or("the CA sent a certificate that cannot be used")?;
        self.current.store(Some(new.into()));
        if let Err(why) =
            create_file(&self.certificate_path()).and_then(|file| Ok(file.save(pem.as_bytes())?))
        {
            log::error!("the new certificate is in use, but will be lost at a restart: {why}");
        }
        if self.renews_at() <= clock::now() {
            return Err("the new certificate is already due for renewal; check this machine's \
             clock"
                .into());
        }
        Ok(())
    }
}

/// Builds the self-signed TLS-ALPN-01 certificate that proves control of `host`.
fn challenge_certificate(host: &str, digest: &[u8]) -> Result<CertifiedKey> {
    let key = rcgen::KeyPair::generate()?;
    let mut params = rcgen::CertificateParams::new([host.to_owned()])?;
    params.custom_extensions.push(rcgen::CustomExtension::new_acme_identifier(digest));
    let chain = vec![params.self_signed(&key)?.into()];
    let key = PrivateKeyDer::Pkcs8(key.serialize_der().into());
    Ok(CertifiedKey::new(chain, provider().key_provider.load_private_key(key)?))
}

/// Returns the CA's own explanation of why it did not validate a host.
async fn validation_error(order: &mut Order) -> Option<String> {
    let mut authorizations = order.authorizations();
    loop {
        let mut authorization = authorizations.next().await?.ok()?;
        let challenges = &authorization.refresh().await.ok()?.challenges;
        if let Some(detail) =
            challenges.iter().find_map(|challenge| challenge.error.as_ref()?.detail.clone())
        {
            return Some(detail);
        }
    }
}
