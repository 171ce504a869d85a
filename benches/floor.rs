//! The benchmark's baseline: Pingora's stock server with a minimal `ProxyHttp`, which checks a
//! fixed token and adds Basic auth. It uses the same allocator and build settings as Keyward.
//!
//! Usage: `floor LISTEN UPSTREAM TOKEN AUTHORIZATION [CA_FILE]`. To add a TLS listener, set
//! `TLS_LISTEN`, `TLS_CERT` and `TLS_KEY` in the environment.

use std::net::SocketAddr;

use async_trait::async_trait;
use pingora_core::Result;
use pingora_core::listeners::tls::TlsSettings;
use pingora_core::modules::http::HttpModules;
use pingora_core::server::Server;
use pingora_core::server::configuration::ServerConf;
use pingora_core::upstreams::peer::HttpPeer;
use pingora_http::RequestHeader;
use pingora_proxy::{ProxyHttp, Session, http_proxy_service};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

struct Floor {
    upstream: SocketAddr,
    tls: bool,
    token: String,
    authorization: http::HeaderValue,
}

#[async_trait]
impl ProxyHttp for Floor {
    type CTX = ();

    fn new_ctx(&self) {}

    fn init_downstream_modules(&self, _: &mut HttpModules) {}

    async fn request_filter(&self, session: &mut Session, _: &mut ()) -> Result<bool> {
        let refused = session.get_header_bytes("auth-token") != self.token.as_bytes();
        if refused {
            session.respond_error(401).await?;
        }
        Ok(refused)
    }

    async fn upstream_peer(&self, _: &mut Session, _: &mut ()) -> Result<Box<HttpPeer>> {
        let name = if self.tls { "localhost" } else { "" };
        Ok(Box::new(HttpPeer::new(self.upstream, self.tls, name.into())))
    }

    async fn upstream_request_filter(
        &self,
        _: &mut Session,
        request: &mut RequestHeader,
        _: &mut (),
    ) -> Result<()> {
        let rest = request.raw_path().strip_prefix(b"/extapi").unwrap_or(b"/");
        request.set_raw_path(&[b"/v1", rest].concat())?;
        request.remove_header("auth-token");
        request.insert_header(http::header::AUTHORIZATION, self.authorization.clone())
    }
}

fn main() -> std::result::Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [listen, upstream, token, authorization, ca @ ..] = &arguments[..] else {
        return Err("usage: floor LISTEN UPSTREAM TOKEN AUTHORIZATION [CA_FILE]".into());
    };
    let conf = ServerConf {
        ca_file: ca.first().cloned(),
        upstream_keepalive_pool_size: 4096,
        ..ServerConf::default()
    };
    let mut server = Server::new_with_opt_and_conf(None, conf);
    server.bootstrap();
    let floor = Floor {
        upstream: upstream.parse()?,
        tls: !ca.is_empty(),
        token: token.clone(),
        authorization: authorization.parse()?,
    };
    let mut service = http_proxy_service(&server.configuration, floor);
    service.add_tcp(listen);
    if let [Ok(listen), Ok(cert), Ok(key)] =
        ["TLS_LISTEN", "TLS_CERT", "TLS_KEY"].map(std::env::var)
    {
        let mut tls = TlsSettings::intermediate(&cert, &key)?;
        tls.enable_h2();
        service.add_tls_with_settings(&listen, None, tls);
    }
    server.add_service(service);
    server.run_forever()
}
