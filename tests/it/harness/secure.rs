//! Certificates, and an upstream and a client that speak TLS and HTTP/2 (hyper and rustls).

use std::convert::Infallible;
use std::net::SocketAddr;
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{Request, Response};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, StreamBody};
use hyper::body::{Frame, Incoming};
use hyper::client::conn::http2::SendRequest;
use hyper_util::rt::{TokioExecutor, TokioIo};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, IsCa, KeyPair};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use tokio::net::{TcpListener, TcpStream};

use super::{Keyward, Message, PATIENCE, free_address, json};

pub type Body = UnsyncBoxBody<Bytes, std::io::Error>;

static RUNTIME: LazyLock<tokio::runtime::Runtime> =
    LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());

pub fn block_on<T>(work: impl Future<Output = T>) -> T {
    RUNTIME.block_on(async { tokio::time::timeout(PATIENCE, work).await.expect("it hangs") })
}

#[allow(deprecated, reason = "any provider will do for a peer")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

pub struct Authority(CertifiedIssuer<'static, KeyPair>);

pub struct Identity {
    pub cert: String,
    pub key: String,
}

impl Authority {
    pub fn new() -> Self {
        let mut params = CertificateParams::default();
        params.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        params
            .distinguished_name
            .push(rcgen::DnType::CommonName, format!("test root {}", fastrand::u32(..)));
        Self(CertifiedIssuer::self_signed(params, KeyPair::generate().unwrap()).unwrap())
    }

    pub fn pem(&self) -> String {
        self.0.pem()
    }

    pub fn issue(&self, name: &str) -> Identity {
        let key = KeyPair::generate().unwrap();
        let cert = CertificateParams::new([name.into()]).unwrap().signed_by(&key, &self.0).unwrap();
        Identity { cert: cert.pem(), key: key.serialize_pem() }
    }

    fn roots(&self) -> Arc<rustls::RootCertStore> {
        let mut roots = rustls::RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        roots.into()
    }

    /// Writes this CA's certificate to `ca.pem`. Also issues a certificate for `localhost`, and
    /// writes it to `cert.pem` and `key.pem`.
    pub fn equip(&self, keyward: &Keyward) {
        let identity = self.issue("localhost");
        keyward.write("ca.pem", self.pem());
        keyward.write("cert.pem", identity.cert);
        keyward.write("key.pem", identity.key);
    }
}

pub fn body(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(|never| match never {}).boxed_unsync()
}

/// Returns a body that waits `gap` milliseconds before each piece. The piece `!` aborts the body.
/// The piece `trailer VALUE` sends `Warning` and `Set-Cookie` trailers with the given value.
pub fn paced(pieces: Vec<String>, gap: u64) -> Body {
    let frame = move |piece: String| async move {
        tokio::time::sleep(Duration::from_millis(gap)).await;
        match piece.strip_prefix("trailer ") {
            Some(value) => Ok(Frame::trailers(
                [http::header::WARNING, http::header::SET_COOKIE]
                    .into_iter()
                    .map(|name| (name, value.parse().unwrap()))
                    .collect(),
            )),
            None if piece == "!" => Err(std::io::Error::other("broken off")),
            None => Ok(Frame::data(Bytes::from(piece))),
        }
    };
    BodyExt::boxed_unsync(StreamBody::new(stream::iter(pieces).then(frame)))
}

/// Responds with a JSON description of the request. If the request has `x-pieces: a|b`, the
/// response streams those pieces instead, `x-gap` milliseconds apart.
async fn describe(
    request: Request<Incoming>,
    sni: Option<String>,
) -> Result<Response<Body>, Infallible> {
    let (head, content) = request.into_parts();
    let header =
        |name: &str| head.headers.get(name).map(|value| value.to_str().unwrap().to_owned());
    if let Some(pieces) = header("x-pieces") {
        let pieces = pieces.replace("$AUTH", &header("authorization").unwrap_or_default());
        let stream = paced(
            pieces.split('|').map(String::from).collect(),
            header("x-gap").map_or(20, |gap| gap.parse().unwrap()),
        );
        let media = header("x-type").unwrap_or_else(|| "text/plain".into());
        return Ok(Response::builder().header("content-type", media).body(stream).unwrap());
    }
    let description = json!({
        "version": format!("{:?}", head.version),
        "target": head.uri.path_and_query().unwrap().as_str(),
        "host": head.uri.authority().map(ToString::to_string).or(header("host")),
        "sni": sni,
        "names": head.headers.keys().map(|name| name.as_str()).collect::<Vec<_>>(),
        "signed": header("authorization") == Some(format!("Basic {}", super::BASIC)),
        "length": content.collect().await.map(|all| all.to_bytes().len()).ok(),
    });
    Ok(Response::new(body(description.to_string())))
}

pub struct SecureUpstream {
    pub port: u16,
    task: tokio::task::JoinHandle<()>,
}

impl SecureUpstream {
    /// Starts a server that offers `protocols` in ALPN. If `clients` is set, the server requires a
    /// client certificate issued by that CA.
    pub fn start(identity: &Identity, protocols: &[&str], clients: Option<&Authority>) -> Self {
        let verifier = match clients {
            Some(authority) => {
                WebPkiClientVerifier::builder_with_provider(authority.roots(), provider())
                    .build()
                    .unwrap()
            }
            None => WebPkiClientVerifier::no_client_auth(),
        };
        let chain = vec![CertificateDer::from_pem_slice(identity.cert.as_bytes()).unwrap()];
        let builder = rustls::ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .unwrap();
        let key = PrivateKeyDer::from_pem_slice(identity.key.as_bytes()).unwrap();
        let mut config =
            builder.with_client_cert_verifier(verifier).with_single_cert(chain, key).unwrap();
        config.alpn_protocols = protocols.iter().map(|name| name.as_bytes().into()).collect();
        let (tls, address) = (tokio_rustls::TlsAcceptor::from(Arc::new(config)), free_address());
        let listener = block_on(TcpListener::bind(address)).unwrap();
        let task = RUNTIME.spawn(async move {
            while let Ok((tcp, _)) = listener.accept().await {
                let handshake = tls.accept(tcp);
                tokio::spawn(async move {
                    let Ok(stream) = handshake.await else { return };
                    let sni = stream.get_ref().1.server_name().map(String::from);
                    let service =
                        hyper::service::service_fn(|request| describe(request, sni.clone()));
                    let server = hyper_util::server::conn::auto::Builder::new(TokioExecutor::new());
                    let _ = server.serve_connection(TokioIo::new(stream), service).await;
                });
            }
        });
        Self { port: address.port(), task }
    }

    pub fn url(&self) -> String {
        format!("https://localhost:{}/v1", self.port)
    }
}

impl Drop for SecureUpstream {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub struct Http2(SendRequest<Body>);

impl Http2 {
    /// Connects with TLS, using the server name `localhost`, if `authority` is set. Otherwise uses
    /// cleartext HTTP/2 with prior knowledge.
    pub fn connect(address: SocketAddr, authority: Option<&Authority>) -> std::io::Result<Self> {
        async fn over(
            io: impl tokio::io::AsyncRead + tokio::io::AsyncWrite + Unpin + Send + 'static,
        ) -> Http2 {
            let (sender, connection) =
                hyper::client::conn::http2::handshake(TokioExecutor::new(), TokioIo::new(io))
                    .await
                    .unwrap();
            tokio::spawn(connection);
            Http2(sender)
        }
        block_on(async {
            let tcp = TcpStream::connect(address).await?;
            let Some(authority) = authority else { return Ok(over(tcp).await) };
            let builder = rustls::ClientConfig::builder_with_provider(provider())
                .with_safe_default_protocol_versions()
                .unwrap();
            let mut config =
                builder.with_root_certificates(authority.roots()).with_no_client_auth();
            config.alpn_protocols = vec![b"h2".into()];
            let tls = tokio_rustls::TlsConnector::from(Arc::new(config));
            Ok(over(tls.connect("localhost".try_into().unwrap(), tcp).await?).await)
        })
    }

    pub fn open(
        &mut self,
        line: &str,
        headers: &[&str],
        content: Body,
    ) -> hyper::Result<Response<Incoming>> {
        let (method, target) = line.split_once(' ').unwrap();
        let request = Request::builder().method(method).uri(format!("https://proxy.test{target}"));
        let request = headers
            .iter()
            .filter_map(|line| line.split_once(": "))
            .fold(request, |request, (name, value)| request.header(name, value));
        block_on(self.0.send_request(request.body(content).unwrap()))
    }

    /// Reads the rest of the response. Any trailers are added to the returned message's headers.
    pub fn finish(reply: Response<Incoming>) -> Message {
        let (mut head, content) = reply.into_parts();
        let content = block_on(content.collect()).ok();
        head.headers
            .extend(content.as_ref().and_then(|all| all.trailers().cloned()).unwrap_or_default());
        Message {
            line: format!("HTTP/2 {}", head.status.as_u16()),
            headers: head
                .headers
                .iter()
                .map(|(name, value)| (name.to_string(), value.to_str().unwrap().into()))
                .collect(),
            whole: content.is_some(),
            body: content.map(|all| all.to_bytes().into()).unwrap_or_default(),
        }
    }

    pub fn send(&mut self, line: &str, headers: &[&str], content: Body) -> Message {
        Self::finish(self.open(line, headers, content).unwrap())
    }

    pub fn is_closed(&self) -> bool {
        self.0.is_closed()
    }
}
