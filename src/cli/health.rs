//! The `health` command, which checks whether Keyward is serving on this machine. It is meant for
//! containers that have no curl.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use pingora_http::RequestHeader;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::output::print;
use crate::config::{Config, Listener};
use crate::message::origin::Origin;
use crate::process::failure::{Failure, Result};
use crate::upstream::client::call;
use crate::upstream::endpoint::{ConnectOptions, Endpoint};

const TIMEOUT: Duration = Duration::from_secs(3);

/// Returns the address at which this machine reaches `listener`. A wildcard address becomes
/// loopback.
fn local_address(listener: &Listener) -> SocketAddr {
    match listener.address {
        address if !address.ip().is_unspecified() => address,
        SocketAddr::V4(address) => (Ipv4Addr::LOCALHOST, address.port()).into(),
        SocketAddr::V6(address) => (Ipv6Addr::LOCALHOST, address.port()).into(),
    }
}

/// Requests `/readyz` from the admin listener at `address`.
async fn readiness(address: SocketAddr) -> std::result::Result<(), String> {
    let origin = Origin::parse(&format!("http://{address}"))?.0;
    let endpoint = Endpoint::new(origin, ConnectOptions { timeout: TIMEOUT, ..<_>::default() });
    let head = RequestHeader::build("GET", b"/readyz", None).map_err(|why| why.to_string())?;
    match call(&endpoint, head, <_>::default(), TIMEOUT).await.map_err(|why| why.to_string())? {
        response if response.status == 200 => Ok(()),
        response => Err(format!("/readyz says {}", String::from_utf8_lossy(&response.body).trim())),
    }
}

/// Checks that a worker is handling connections, by half-closing a new connection and waiting for
/// the worker to close it. Connecting alone proves nothing, because the kernel completes the
/// connection even if the worker is stuck.
async fn liveness(address: SocketAddr) -> std::result::Result<(), String> {
    let closed = async {
        let mut tcp = TcpStream::connect(address).await?;
        tcp.shutdown().await?;
        tcp.read_to_end(&mut Vec::new()).await
    };
    match tokio::time::timeout(TIMEOUT, closed).await {
        Ok(closed) => closed.map(drop).map_err(|why| format!("{address}: {why}")),
        Err(_) => Err(format!("no worker answers on {address}")),
    }
}

pub async fn run(config: &Config) -> Result<()> {
    let plain_admin = config
        .listeners
        .iter()
        .find(|listener| listener.admin && !listener.is_tls && !listener.proxy_protocol);
    let health = match (plain_admin, config.listeners.first()) {
        (Some(admin), _) => readiness(local_address(admin)).await,
        (None, Some(first)) => liveness(local_address(first)).await,
        (None, None) => Err("the config's listeners cannot be read".into()),
    };
    health.map_err(|why| Failure::new(format!("Keyward is not serving: {why}")))?;
    print("Keyward is serving.")
}
