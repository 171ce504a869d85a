//! The `demo` command, which runs the real proxy in front of a sample API that requires Basic auth.
//! Everything listens on loopback.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use http::header;
use pingora_core::protocols::http::ServerSession;
use pingora_core::protocols::l4::stream::Stream;
use pingora_http::RequestHeader;
use serde_json::json;
use tokio::net::{TcpListener, TcpStream};

use super::output::print;
use crate::access::operations::Operator;
use crate::access::terms::NewGrant;
use crate::config::{Config, ConfigScope, ConfigSnapshot};
use crate::message::headers::{self, Head};
use crate::message::origin::Origin;
use crate::message::response::Response;
use crate::process::failure::Result;
use crate::secret::basic_auth;
use crate::server::supervisor;
use crate::upstream::client;
use crate::upstream::endpoint::{ConnectOptions, Endpoint};

/// Returns a loopback address with `preferred_port` if that port is free, or else with any free
/// port.
fn free_address(preferred_port: u16) -> Result<SocketAddr> {
    let choices = [preferred_port, 0].map(|port| SocketAddr::from((Ipv4Addr::LOCALHOST, port)));
    Ok(std::net::TcpListener::bind(&choices[..])?.local_addr()?)
}

pub async fn run() -> Result<()> {
    let api = TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
    let api_address = api.local_addr()?;
    let address = free_address(8080)?;
    let admin = free_address(9090)?;
    let admin_token = hex::encode(rand::random::<[u8; 12]>());
    let password = hex::encode(rand::random::<[u8; 12]>());
    let authorization = format!("Basic {}", basic_auth("svc", &password).expose());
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
    let mut route = json!({"path": "/extapi", "upstream": upstream, "credential": credential});
    route["meter"] = json!({"json": "credits", "max_cost": 10});
    route["prices"] = json!({"*": {"input": 2000}});
    let mut config =
        json!({"listen": address, "access_log": "access.log", "routes": {"extapi": route}});
    config["admin"] = json!({"listen": admin, "token": admin_token});
    std::fs::write(&path, serde_yaml::to_string(&config)?)?;

    let config = Config::load(&path, &ConfigSnapshot::default(), ConfigScope::Routes)?;
    let store = &mut *config.store.open()?;
    let mut operator = Operator { store, public: config.public(b"", false), from: "demo".into() };
    let url = operator
        .create_grant(NewGrant { client: "demo".into(), ..NewGrant::default() })?
        .url
        .unwrap_or_default();
    let clients = sample_clients(&mut operator)?;
    let guide = format!(
        "
Keyward is running in front of a sample API, and a few sample clients are calling it.

See them in the console, at http://{admin}/ with the admin token {admin_token}

Or be a client: open {url}
in a browser, or paste these into another terminal.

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
The access log is beside that file. Ctrl-C stops the demo and removes its files.
",
        path.display()
    );
    let on_serving = || {
        tokio::spawn(make_calls(address, clients));
        print(guide)
    };
    supervisor::run(&path, on_serving).await
}

/// Creates the grants of the sample clients. Returns each client's key and the number of calls that
/// it should make.
fn sample_clients(operator: &mut Operator) -> Result<Vec<(String, usize)>> {
    let samples = [
        ("web shop", 40, NewGrant { spend: Some("5/month".into()), ..<_>::default() }),
        ("nightly report", 18, NewGrant { quota: Some("20/day".into()), ..<_>::default() }),
        ("mobile app", 12, NewGrant { allow: vec!["GET /orders/**".into()], ..<_>::default() }),
    ];
    let create = |(client, calls, terms): (&str, _, _)| {
        let grant =
            operator.create_grant(NewGrant { client: client.into(), key: true, ..terms })?;
        Ok((grant.access_token.unwrap_or_default(), calls))
    };
    samples.into_iter().map(create).collect()
}

async fn make_calls(proxy: SocketAddr, clients: Vec<(String, usize)>) -> Option<()> {
    let timeout = Duration::from_secs(5);
    let origin = Origin::parse(&format!("http://{proxy}")).ok()?.0;
    let endpoint = Endpoint::new(origin, ConnectOptions { timeout, ..<_>::default() });
    for (key, calls) in clients {
        for call in 1..=calls {
            let path = if call % 9 == 0 { "/extapi/broken" } else { "/extapi/orders" };
            let mut head = RequestHeader::build("GET", path.as_bytes(), None).ok()?;
            head.set("auth-token", headers::value(key.clone()));
            client::call(&endpoint, head, <_>::default(), timeout).await.ok()?;
        }
    }
    Some(())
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
    } else if request.uri.path() == "/v1/broken" {
        Response::json(500, &json!({"error": "the sample API fails here on purpose"}))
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
            &json!({"received": received, "user": "svc", "orders": [{"id": 1, "status": "open"}], "credits": 3}),
        )
    };
    session.set_keepalive(None);
    session.write_response_header(Box::new(response.head)).await?;
    session.write_response_body(response.body, true).await
}
