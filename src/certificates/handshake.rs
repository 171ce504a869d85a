//! A listener's side of a TLS handshake.
//!
//! rustls chooses P-384 whenever a client lists it at all, as nearly every client does. The client
//! has sent a key for another group, so that costs a further round trip, and several times the CPU.
//! So P-384 is on offer only to a client that prefers it.

use std::io;
use std::sync::Arc;

use rustls::server::{Acceptor, ResolvesServerCert};
use rustls::{NamedGroup, ServerConfig};
use tokio::net::TcpStream;
use tokio_rustls::LazyConfigAcceptor;
use tokio_rustls::server::TlsStream;

use crate::upstream::tls::{provider, ticketer};

pub struct Handshaker {
    without_p384: Arc<ServerConfig>,
    with_p384: Arc<ServerConfig>,
}

impl Handshaker {
    /// `protocols` are those for ALPN, the preferred one first.
    pub fn new(
        certificates: Arc<dyn ResolvesServerCert>,
        protocols: Vec<Vec<u8>>,
    ) -> Result<Self, rustls::Error> {
        // The default is a cache of 256 sessions, which a few clients fill. A ticket's key is replaced
        // every six hours, and dies with the worker.
        let ticketer = ticketer()?;
        let config = |has_p384: bool| {
            let mut provider = provider();
            provider.kx_groups.retain(|group| has_p384 || group.name() != NamedGroup::secp384r1);
            let mut config = ServerConfig::builder_with_provider(provider.into())
                .with_safe_default_protocol_versions()?
                .with_no_client_auth()
                .with_cert_resolver(certificates.clone());
            config.ticketer = ticketer.clone();
            config.alpn_protocols = protocols.clone();
            Ok::<_, rustls::Error>(Arc::new(config))
        };
        Ok(Self { without_p384: config(false)?, with_p384: config(true)? })
    }

    pub async fn accept(&self, tcp: TcpStream) -> io::Result<TlsStream<TcpStream>> {
        let started = LazyConfigAcceptor::new(Acceptor::default(), tcp).await?;
        let is_known = |listed: &&NamedGroup| {
            self.with_p384.crypto_provider().kx_groups.iter().any(|group| group.name() == **listed)
        };
        let preferred =
            started.client_hello().named_groups().unwrap_or_default().iter().find(is_known);
        let config = match preferred {
            Some(NamedGroup::secp384r1) => &self.with_p384,
            _ => &self.without_p384,
        };
        started.into_stream(config.clone()).await
    }
}
