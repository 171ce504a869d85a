//! Opens a connection to one Redis server, or to one Sentinel (Redis's failover monitor).

use std::time::Duration;

use redis::{
    Client, Connection, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, TlsCertificates,
};

use crate::secret::Secret;
use crate::store::{Result, StoreError};

/// The timeout of one command. A healthy Redis answers in a millisecond, and a client should not
/// wait long for an error.
pub const TIMEOUT: Duration = Duration::from_secs(1);

pub type HostPort = (String, u16);

#[derive(Clone, Debug)]
pub struct RedisSettings {
    /// The URL of Redis. If `sentinels` (Redis's failover monitors) are set, the URL's host is not
    /// an address. It is the name under which the Sentinels know the primary server.
    pub url: Secret,
    pub sentinels: Vec<Secret>,
    /// The root certificates for `rediss://`, in PEM.
    pub ca: Option<Vec<u8>>,
    pub prefix: String,
    /// How many Redis replicas must confirm a write that has to survive a failover.
    pub replicas: u64,
}

impl From<redis::RedisError> for StoreError {
    fn from(error: redis::RedisError) -> Self {
        match error {
            _ if error.is_timeout() => Self::Silent("Redis did not answer in time".into()),
            _ if error.is_io_error() => Self::Silent(format!("Redis: {error}")),
            _ => Self::Unavailable(format!("Redis: {error}")),
        }
    }
}

pub fn parse_url(url: &str) -> std::result::Result<ConnectionInfo, &'static str> {
    const FORM: &str = "write redis://[user:password@]host[:port][/db] or rediss://…, \
                        with any punctuation in the password percent-encoded";
    // A fragment is refused, because `#insecure` makes the redis crate skip certificate checks.
    if url.contains('#') || !(url.starts_with("redis://") || url.starts_with("rediss://")) {
        return Err(FORM);
    }
    url.into_connection_info().map_err(|_| FORM)
}

pub fn connect(
    settings: &RedisSettings,
    url: &Secret,
    at: Option<HostPort>,
    timeout: Duration,
) -> Result<Connection> {
    let mut info = parse_url(url.expose()).map_err(|why| StoreError::Unavailable(why.into()))?;
    let mut address = info.addr().clone();
    if let (Some(at), ConnectionAddr::Tcp(host, port) | ConnectionAddr::TcpTls { host, port, .. }) =
        (at, &mut address)
    {
        (*host, *port) = at;
    }
    let tls = matches!(address, ConnectionAddr::TcpTls { .. });
    info = info
        .set_addr(address)
        .set_tcp_settings(redis::io::tcp::TcpSettings::default().set_nodelay(true));
    let client = match &settings.ca {
        Some(ca) if tls => Client::build_with_tls(
            info,
            TlsCertificates { client_tls: None, root_cert: Some(ca.clone()) },
        )?,
        _ => Client::open(info)?,
    };
    let connection = client.get_connection_with_timeout(timeout).map_err(|why| {
        let kind = if why.is_timeout() { StoreError::Silent } else { StoreError::Unavailable };
        kind(format!("Redis at {}: {why}", client.get_connection_info().addr()))
    })?;
    set_timeout(&connection, timeout)?;
    Ok(connection)
}

pub fn set_timeout(connection: &Connection, timeout: Duration) -> redis::RedisResult<()> {
    connection.set_read_timeout(Some(timeout))?;
    connection.set_write_timeout(Some(timeout))
}
