//! The connection to the Redis primary, found directly or through Sentinel.
//!
//! Every wait is bounded, and any failure drops the connection, so the next call starts afresh.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use redis::{
    Client, Connection, ConnectionAddr, ConnectionInfo, IntoConnectionInfo, TlsCertificates,
};

use super::sentinel::Sentinels;
use crate::secret::Secret;
use crate::store::{Result, StoreError};

/// A healthy Redis answers in a millisecond; a client should not wait long to hear of a dead one.
pub const TIMEOUT: Duration = Duration::from_secs(1);

/// The timeout doubles up to this while Redis is silent, so that one which is only slow is heard.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(4);

/// A host and a port.
pub type Address = (String, u16);

#[derive(Clone, Debug)]
pub struct Settings {
    /// With sentinels, the host of this URL is the name under which they know the primary.
    pub url: Secret,
    pub sentinels: Vec<Secret>,
    /// PEM roots for `rediss://`.
    pub ca: Option<Vec<u8>>,
    pub prefix: String,
    /// How many replicas must confirm a durable write.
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
    // A fragment is the client library's switch for skipping certificate checks.
    if url.contains('#') || !(url.starts_with("redis://") || url.starts_with("rediss://")) {
        return Err(FORM);
    }
    url.into_connection_info().map_err(|_| FORM)
}

pub struct Link {
    settings: Settings,
    sentinels: Option<Sentinels>,
    primary: Option<(Option<Address>, Connection)>,
    timeout: Duration,
}

impl Link {
    pub fn new(settings: Settings) -> Result<Self> {
        let sentinels =
            (!settings.sentinels.is_empty()).then(|| Sentinels::watch(&settings)).transpose()?;
        Ok(Self { settings, sentinels, primary: None, timeout: TIMEOUT })
    }

    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Makes sure that the link is alive and leads to the current primary. Returns whether that
    /// took a new connection.
    pub fn verify(&mut self) -> Result<bool> {
        let started = Instant::now();
        let verified = self.reach_primary();
        self.note_wait(started);
        if let Some((_, connection)) = &self.primary
            && self.timeout > TIMEOUT
            && started.elapsed() < TIMEOUT / 10
        {
            self.timeout = TIMEOUT;
            set_timeout(connection, TIMEOUT)?;
        }
        verified
    }

    /// A wait that ended with the connection's loss, and took the whole timeout, doubles it.
    fn note_wait(&mut self, started: Instant) {
        if self.primary.is_none() && started.elapsed() >= self.timeout {
            self.timeout = LONGEST_TIMEOUT.min(2 * self.timeout);
        }
    }

    fn reach_primary(&mut self) -> Result<bool> {
        let address = self.sentinels.as_ref().map(Sentinels::primary).transpose()?;
        self.reach(address.clone()).or_else(|error| {
            // The address may have been an old one from the file.
            match self.sentinels.as_ref().and_then(|sentinels| sentinels.answer().ok()) {
                named @ Some(_) if named != address => self.reach(named),
                _ => Err(error),
            }
        })
    }

    fn reach(&mut self, address: Option<Address>) -> Result<bool> {
        if let Some((known, mut connection)) = self.primary.take()
            && known == address
        {
            match is_primary(&mut connection) {
                Ok(true) => {
                    self.primary = Some((known, connection));
                    return Ok(false);
                }
                Err(error) if error.is_timeout() => return Err(error.into()),
                _ => {}
            }
        }
        let mut connection =
            connect(&self.settings, &self.settings.url, address.clone(), self.timeout)?;
        if !is_primary(&mut connection)? {
            return Err(StoreError::Unavailable("this Redis is a replica, not the primary".into()));
        }
        self.primary = Some((address, connection));
        Ok(true)
    }

    pub fn run<T>(
        &mut self,
        call: impl FnOnce(&mut Connection) -> redis::RedisResult<T>,
    ) -> Result<T> {
        let lost = || StoreError::Unavailable("the connection to Redis was lost".into());
        let started = Instant::now();
        let result =
            call(&mut self.primary.as_mut().ok_or_else(lost)?.1).inspect_err(|_| self.close());
        self.note_wait(started);
        Ok(result?)
    }

    pub fn close(&mut self) {
        self.primary = None;
    }

    pub fn sentinels(&self) -> Option<&Sentinels> {
        self.sentinels.as_ref()
    }
}

/// `HELLO` gives the role, and unlike `ROLE` no ACL can forbid it.
fn is_primary(connection: &mut Connection) -> redis::RedisResult<bool> {
    let mut hello: HashMap<String, redis::Value> = redis::cmd("HELLO").query(connection)?;
    let role = hello.remove("role").map(redis::from_redis_value::<String>).transpose()?;
    Ok(role.as_deref() == Some("master"))
}

pub fn connect(
    settings: &Settings,
    url: &Secret,
    at: Option<Address>,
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
