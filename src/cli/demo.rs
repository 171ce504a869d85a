//! `demo`: the real proxy in front of a sample API that demands Basic auth, all on loopback.

use std::net::{Ipv4Addr, SocketAddr};

use http::header;
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::l4::stream::Stream;
use serde_json::json;
use tokio::net::{TcpListener, TcpStream};

use super::output::print;
use crate::access::operations::Operator;
use crate::access::terms::NewGrant;
use crate::config::{Config, Files, Need};
use crate::failure::Result;
use crate::message::headers::Head;
use crate::message::response::Response;
use crate::server::supervisor;
use crate::upstream::auth::basic;

/// The usual port if it is free, or else any.
fn free_address() -> Result<SocketAddr> {
    let choices = [8080, 0].map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    Ok(std::net::TcpListener::bind(&choices[..])?.local_addr()?)
}

pub async fn run() -> Result<()> {
    let api = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let api_address = api.local_addr()?;
    let address = free_address()?;
    let password = hex::encode(rand::random::<[u8; 12]>());
    let authorization = format!("Basic {}", basic("svc", &password).expose());
    tokio::spawn(async move {
        while let Ok((tcp, _)) = api.accept().await {
            tokio::spawn(sample_api(tcp, authorization.clone()));
        }
    });

    let folder = tempfile::Builder::new()
        .prefix("keyward-demo-")
        .permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700))
        .tempdir()?;
    let path = folder.path().join("keyward.yaml");
    let credential = json!({"basic": {"username": "svc", "password": password}});
    let upstream = format!("http://{api_address}/v1");
    let route = json!({"path": "/extapi", "upstream": upstream, "credential": credential});
    std::fs::write(
        &path,
        serde_yaml::to_string(&json!({"listen": address, "routes": {"extapi": route}}))?,
    )?;

    let config = Config::load(&path, &Files::default(), Need::Routes)?;
    let store = &mut *config.store.open()?;
    let mut operator = Operator { store, public: config.public(b"", false), from: "demo".into() };
    let url = operator
        .create_grant(NewGrant { client: "demo".into(), ..NewGrant::default() })?
        .url
        .unwrap_or_default();
    let guide = format!(
        "
Keyward is running in front of a sample API. Paste these into another terminal.

# The API refuses anyone without its password, and Keyward anyone without a token:
curl -s http://{api_address}/v1/orders
curl -s http://{address}/extapi/orders

# Your unique URL gives you a token:
TOKEN=$(curl -s -X POST {url} | cut -d'\"' -f4)

# With it, Keyward calls the API for you:
curl -s -H \"auth-token: $TOKEN\" 'http://{address}/extapi/orders?status=open'

# Even an API that echoes requests does not give the password away:
curl -s -H \"auth-token: $TOKEN\" http://{address}/extapi/echo

The operator's commands work with --config {}
The access log follows. Ctrl-C stops the demo and removes its files.
",
        path.display()
    );
    supervisor::run(&path, || print(guide)).await
}

async fn sample_api(tcp: TcpStream, authorization: String) -> pingora_core::Result<()> {
    let mut session = ServerSession::new_http1(Box::new(Stream::from(tcp)));
    if !session.read_request().await? {
        return Ok(());
    }
    session.drain_request_body().await?;
    let request = session.req_header();
    let received = format!("{} {}", request.method, request.uri);
    let response = if request
        .headers
        .get(header::AUTHORIZATION)
        .is_none_or(|sent| *sent != authorization)
    {
        let mut refusal =
            Response::json(401, &json!({"error": "the sample API needs its password"}));
        refusal.head.set_text("WWW-Authenticate", "Basic realm=\"sample\"");
        refusal
    } else if request.uri.path() == "/v1/echo" {
        let headers = request
            .headers
            .iter()
            .map(|(name, value)| (name.to_string(), json!(value.to_str().ok())));
        Response::json(
            200,
            &json!({"received": received, "headers": serde_json::Map::from_iter(headers)}),
        )
    } else {
        Response::json(
            200,
            &json!({"received": received, "user": "svc", "orders": [{"id": 1, "status": "open"}]}),
        )
    };
    session.set_keepalive(None);
    session.write_response_header(Box::new(response.head)).await?;
    session.write_response_body(response.body, true).await
}
