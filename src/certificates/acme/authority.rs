//! Talks to an ACME certificate authority (CA): the account, an order with its TLS-ALPN-01
//! challenges, and renewal information.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use instant_acme::{
    Account, AuthorizationStatus, CertificateIdentifier, ChallengeStatus, ChallengeType, Error,
    Identifier, NewAccount, NewOrder, Order, OrderStatus, Problem, RetryPolicy,
};
use parking_lot::Mutex;
use rcgen::{CertificateParams, CustomExtension, DistinguishedName, KeyPair};
use rustls::pki_types::PrivateKeyDer;
use rustls::sign::CertifiedKey;
use x509_parser::extensions::ParsedExtension;

use super::folder::{ACCOUNT, CaFolder, OpenOrder, OrderProgress};
use super::transport::AcmeHttpClient;
use crate::certificates::Certificate;
use crate::clock::Millis;
use crate::upstream::endpoint::ConnectOptions;
use crate::upstream::retry::ServiceError;
use crate::upstream::tls::provider;

/// How long to poll while the CA validates the hosts, and again while it signs the certificate.
const POLLING: RetryPolicy = RetryPolicy::new().timeout(Duration::from_secs(120));

pub struct OrderError {
    pub error: ServiceError,
    /// The hosts that the CA refused or could not validate.
    pub failed_hosts: Vec<String>,
}

type Result<T> = std::result::Result<T, OrderError>;

impl From<ServiceError> for OrderError {
    fn from(error: ServiceError) -> Self {
        Self { error, failed_hosts: Vec::new() }
    }
}

impl From<rcgen::Error> for OrderError {
    fn from(error: rcgen::Error) -> Self {
        ServiceError::lasting(error.to_string()).into()
    }
}

impl From<Error> for OrderError {
    fn from(error: Error) -> Self {
        let error = match error {
            Error::Api(problem) => {
                let hosts = problem.subproblems.iter().filter_map(|part| match &part.identifier {
                    Some(Identifier::Dns(host)) => Some(host.clone()),
                    _ => None,
                });
                let is_lasting = !matches!(kind_of(&problem), "badNonce" | "serverInternal");
                let error =
                    ServiceError { is_lasting, ..ServiceError::passing(problem.to_string()) };
                return Self { error, failed_hosts: hosts.collect() };
            }
            Error::Timeout(next) => ServiceError {
                retry_after: next.map(|at| at.saturating_duration_since(Instant::now())),
                ..ServiceError::passing("the CA is still working on the order")
            },
            Error::Other(other) => match other.downcast::<ServiceError>() {
                Ok(error) => *error,
                Err(other) => ServiceError::lasting(other.to_string()),
            },
            Error::Json(_) => {
                ServiceError::passing("the CA's response is not ACME; check acme.directory")
            }
            other => ServiceError::lasting(other.to_string()),
        };
        error.into()
    }
}

/// Returns the last part of a problem's type, such as `rateLimited`.
fn kind_of(problem: &Problem) -> &str {
    problem.r#type.as_deref().and_then(|urn| urn.rsplit(':').next()).unwrap_or_default()
}

/// Returns the id by which the CA knows `certificate` (RFC 9773, section 4.1).
fn id_of(certificate: &Certificate) -> Option<CertificateIdentifier<'static>> {
    let (_, parsed) = x509_parser::parse_x509_certificate(certificate.key.cert.first()?).ok()?;
    let issuer_key =
        parsed.iter_extensions().find_map(|extension| match extension.parsed_extension() {
            ParsedExtension::AuthorityKeyIdentifier(id) => id.key_identifier.as_ref(),
            _ => None,
        })?;
    Some(CertificateIdentifier::new(issuer_key.0.into(), parsed.raw_serial().into()))
}

pub struct Authority {
    /// The URL of the CA's ACME directory.
    pub directory: String,
    pub email: Option<String>,
    pub connect: ConnectOptions,
    pub folder: CaFolder,
    /// The challenge certificate for each host whose validation may be in progress.
    pub challenges: Mutex<HashMap<String, Arc<CertifiedKey>>>,
}

impl Authority {
    /// Returns the saved ACME account, or else registers and saves a new account.
    async fn account(&self) -> Result<Account> {
        let builder = Account::builder_with_http(Box::new(AcmeHttpClient(self.connect.clone())));
        if let Some(credentials) = self.folder.read(ACCOUNT) {
            return Ok(builder.from_credentials(credentials).await?);
        }
        let contact = self.email.as_ref().map(|email| format!("mailto:{email}"));
        let contact = Vec::from_iter(contact.as_deref());
        let new = NewAccount {
            contact: &contact,
            terms_of_service_agreed: true,
            only_return_existing: false,
        };
        let (account, credentials) = builder.create(&new, self.directory.clone(), None).await?;
        self.folder.save(ACCOUNT, &serde_json::to_vec(&credentials).map_err(Error::from)?)?;
        Ok(account)
    }

    /// Returns the window in which the CA suggests renewing `certificate`, and how long to wait
    /// before asking again.
    pub async fn renewal_window(
        &self,
        certificate: &Certificate,
    ) -> Result<(Range<Millis>, Duration)> {
        let id = id_of(certificate)
            .ok_or(ServiceError::lasting("the certificate names no issuer key"))?;
        let (info, interval) = self.account().await?.renewal_info(&id).await?;
        let window = [info.suggested_window.start, info.suggested_window.end];
        let [start, end] = window.map(|time| time.unix_timestamp().max(0) as Millis * 1000);
        Ok((start..end, interval))
    }

    /// Returns a new certificate for `hosts` with its private key, in PEM form. An order that
    /// `progress` holds is resumed, and a new order is recorded there.
    pub async fn order(
        &self,
        hosts: &[String],
        replaces: Option<&Certificate>,
        progress: &mut OrderProgress,
    ) -> Result<String> {
        // A CA issues only a few certificates a week for a name, so check that the certificate can
        // be saved before ordering it.
        self.folder.check_writable()?;
        let account = self.account().await?;
        let (mut order, key) = match resume(&account, progress.open.as_ref()).await? {
            Some(resumed) => resumed,
            None => {
                progress.open = None;
                let order = self.new_order(account, hosts, replaces.and_then(id_of)).await?;
                let key = KeyPair::generate()?;
                progress.open =
                    Some(OpenOrder { url: order.url().into(), key: key.serialize_pem() });
                self.folder.save_progress(hosts, progress);
                (order, key)
            }
        };
        if order.state().status == OrderStatus::Pending {
            self.validate(&mut order).await?;
        }
        self.challenges.lock().clear();
        if order.state().status == OrderStatus::Ready {
            let mut request = CertificateParams::new(hosts)?;
            request.distinguished_name = DistinguishedName::new();
            order.finalize_csr(request.serialize_request(&key)?.der()).await?;
        }
        Ok(key.serialize_pem() + &order.poll_certificate(&POLLING).await?)
    }

    async fn new_order(
        &self,
        account: Account,
        hosts: &[String],
        replaces: Option<CertificateIdentifier<'static>>,
    ) -> Result<Order> {
        let hosts: Vec<_> = hosts.iter().cloned().map(Identifier::Dns).collect();
        if let Some(id) = replaces {
            match account
                .new_order(&NewOrder::new(&hosts).replaces(id))
                .await
                .map_err(OrderError::from)
            {
                // The CA refuses `replaces` if another order has already replaced the certificate.
                Err(OrderError { error, .. })
                    if error.is_lasting && error.retry_after.is_none() => {}
                order => return order,
            }
        }
        match account.new_order(&NewOrder::new(&hosts)).await {
            Err(Error::Api(problem)) if kind_of(&problem) == "accountDoesNotExist" => {
                self.folder.remove(ACCOUNT);
                Ok(self.account().await?.new_order(&NewOrder::new(&hosts)).await?)
            }
            order => Ok(order?),
        }
    }

    /// Answers the challenge for each host, and waits until the CA has validated all of them.
    async fn validate(&self, order: &mut Order) -> Result<()> {
        let mut authorizations = order.authorizations();
        while let Some(mut authorization) = authorizations.next().await.transpose()? {
            if authorization.status != AuthorizationStatus::Pending {
                continue;
            }
            let mut challenge = authorization
                .challenge(ChallengeType::TlsAlpn01)
                .ok_or(ServiceError::lasting("the CA does not offer the TLS-ALPN-01 challenge"))?;
            let host = challenge.identifier().to_string();
            let proof =
                challenge_certificate(&host, challenge.key_authorization().digest().as_ref())?;
            self.challenges.lock().insert(host, proof.into());
            if challenge.status == ChallengeStatus::Pending {
                challenge.set_ready().await?;
            }
        }
        match order.poll_ready(&POLLING).await {
            Ok(OrderStatus::Ready) => Ok(()),
            Err(error) if order.state().status != OrderStatus::Invalid => Err(error.into()),
            _ => {
                self.challenges.lock().clear();
                Err(validation_error(order).await?)
            }
        }
    }
}

/// Returns the open order and its key, unless the order has failed or the CA no longer knows it.
async fn resume(account: &Account, open: Option<&OpenOrder>) -> Result<Option<(Order, KeyPair)>> {
    let Some(open) = open else { return Ok(None) };
    let mut order = match account.order(open.url.clone()).await {
        Err(Error::Api(problem)) if kind_of(&problem) != "badNonce" => return Ok(None),
        order => order?,
    };
    let is_alive = order.state().status != OrderStatus::Invalid;
    Ok(KeyPair::from_pem(&open.key).ok().filter(|_| is_alive).map(|key| (order, key)))
}

/// Builds the self-signed TLS-ALPN-01 certificate that proves control of `host`.
fn challenge_certificate(host: &str, digest: &[u8]) -> Result<CertifiedKey> {
    let key = KeyPair::generate()?;
    let mut params = CertificateParams::new([host.to_owned()])?;
    params.custom_extensions.push(CustomExtension::new_acme_identifier(digest));
    let chain = vec![params.self_signed(&key)?.into()];
    let key =
        provider().key_provider.load_private_key(PrivateKeyDer::Pkcs8(key.serialize_der().into()));
    Ok(CertifiedKey::new(chain, key.map_err(|why| ServiceError::lasting(why.to_string()))?))
}

/// Describes an order that has failed, with the CA's own explanation for each host.
async fn validation_error(order: &mut Order) -> Result<OrderError> {
    let (mut causes, mut failed_hosts) = (Vec::new(), Vec::new());
    let mut authorizations = order.authorizations();
    while let Some(mut authorization) = authorizations.next().await.transpose()? {
        let state = authorization.refresh().await?;
        let Some(problem) = state.challenges.iter().find_map(|challenge| challenge.error.as_ref())
        else {
            continue;
        };
        let advice = match kind_of(problem) {
            "connection" | "tls" | "unauthorized" | "incorrectResponse" => {
                "; port 443 of each host must lead to this listener"
            }
            "dns" => "; check this host's DNS records",
            _ => "",
        };
        let host = state.identifier().to_string();
        causes.push(format!(
            "{host}: {}{advice}",
            problem.detail.as_deref().unwrap_or("not validated")
        ));
        failed_hosts.push(host);
    }
    let cause = if causes.is_empty() { "the CA ended the order".into() } else { causes.join(". ") };
    Ok(OrderError { error: ServiceError::lasting(cause), failed_hosts })
}
