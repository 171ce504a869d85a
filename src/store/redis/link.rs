//! The connection to the Redis primary, found directly or through Sentinel.
//!
//! Every wait is bounded, and any failure drops the connection, so the next call starts afresh.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use redis::Connection;

use super::connect::{HostPort, RedisSettings, TIMEOUT, connect, set_timeout};
use super::sentinel::Sentinels;
use crate::store::{Result, StoreError};

/// The upper limit of the timeout for Redis commands. The timeout doubles each time that a command
/// times out, so that a slow Redis can still be used.
const LONGEST_TIMEOUT: Duration = Duration::from_secs(4);

pub struct PrimaryLink {
    settings: RedisSettings,
    sentinels: Option<Sentinels>,
    primary: Option<(Option<HostPort>, Connection)>,
    timeout: Duration,
}

impl PrimaryLink {
    pub fn new(settings: RedisSettings) -> Result<Self> {
        let sentinels =
            (!settings.sentinels.is_empty()).then(|| Sentinels::watch(&settings)).transpose()?;
        Ok(Self { settings, sentinels, primary: None, timeout: TIMEOUT })
    }

    pub fn settings(&self) -> &RedisSettings {
        &self.settings
    }

    /// Checks that the connection is alive and leads to the current primary, and reconnects if it
    /// does not. Returns whether the connection is new.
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

    /// Doubles the timeout if the operation that began at `started` has timed out.
    fn note_wait(&mut self, started: Instant) {
        if self.primary.is_none() && started.elapsed() >= self.timeout {
            self.timeout = LONGEST_TIMEOUT.min(2 * self.timeout);
        }
    }

    fn reach_primary(&mut self) -> Result<bool> {
        let address = self.sentinels.as_ref().map(Sentinels::primary).transpose()?;
        self.reach(address.clone()).or_else(|error| {
            // The address may be an outdated one that an earlier process saved in a file. So if a
            // Sentinel names a different address, try that too.
            match self.sentinels.as_ref().and_then(|sentinels| sentinels.answer().ok()) {
                named @ Some(_) if named != address => self.reach(named),
                _ => Err(error),
            }
        })
    }

    fn reach(&mut self, address: Option<HostPort>) -> Result<bool> {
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

/// Asks for the server's role. It uses `HELLO` and not `ROLE`, because no ACL can forbid `HELLO`.
fn is_primary(connection: &mut Connection) -> redis::RedisResult<bool> {
    let mut hello: HashMap<String, redis::Value> = redis::cmd("HELLO").query(connection)?;
    let role = hello.remove("role").map(redis::from_redis_value::<String>).transpose()?;
    Ok(role.as_deref() == Some("master"))
}
