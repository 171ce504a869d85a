//! Performs the server side of a listener's TLS handshakes.
//!
//! If P-384 is enabled, rustls chooses it whenever a client lists it, as nearly every client does.
//! The client has usually sent a key share for another group, so that choice costs an extra round
//! trip and several times the CPU. P-384 is therefore enabled only for a client that prefers it.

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
    /// Builds the TLS configurations. `protocols` are the ALPN protocols, in order of preference.
    pub fn new(
        certificates: Arc<dyn ResolvesServerCert>,
        protocols: Vec<Vec<u8>>,
    ) -> Result<Self, rustls::Error> {
        // Sessions are resumed by ticket, because rustls's default cache holds only 256 sessions
        // and a few clients can fill it. The ticket key is rotated every six hours, and is lost
        // when the worker exits.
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
