//! Finds the Redis settings that put Keyward's guarantees at risk, so that `keyward check` can warn
//! about them.

use super::{Redis, connect, redis};
use crate::secret::Secret;

impl Redis {
    /// Runs a command. Returns `None` if it fails, as it does when the user's ACL forbids it.
    fn ask<T: redis::FromRedisValue>(&mut self, words: &[&str]) -> Option<T> {
        self.ready().ok()?;
        self.query(redis::Cmd::new().arg(words)).ok()
    }

    /// Whether Keyward's keys in Redis can be read without a password. Returns false if Redis is on
    /// loopback and its URL has no password, because that setup is assumed to be deliberate.
    fn is_open(&mut self) -> bool {
        let settings = self.link.settings();
        let Ok(mut url) = url::Url::parse(settings.url.expose()) else { return false };
        let address = self.link.sentinels().and_then(|sentinels| sentinels.primary().ok());
        let host = address.as_ref().map_or(url.host_str().unwrap_or_default(), |(host, _)| host);
        let is_loopback = host == "localhost"
            || host
                .trim_matches(['[', ']'])
                .parse()
                .is_ok_and(|ip: std::net::IpAddr| ip.is_loopback());
        if is_loopback && url.password().is_none() {
            return false;
        }
        let _ = url.set_password(None).and(url.set_username(""));
        connect::connect(settings, &Secret::new(url), address, connect::TIMEOUT).is_ok_and(
            |mut anyone| redis::cmd("GET").arg(self.key("format")).exec(&mut anyone).is_ok(),
        )
    }

    pub(super) fn risks(&mut self) -> Vec<String> {
        let info: Option<redis::InfoDict> = self.ask(&["INFO"]);
        let text = |name| info.as_ref().map(|info| info.get::<String>(name).unwrap_or_default());
        let persists = text("aof_enabled").map(|flag| flag == "1");
        let fsync = self
            .ask::<Vec<String>>(&["CONFIG", "GET", "appendfsync"])
            .and_then(|mut pair| pair.pop());
        let evicts = text("maxmemory").is_some_and(|most| most != "0")
            && text("maxmemory_policy").is_some_and(|policy| policy.starts_with("allkeys"));
        let risks = [
            (
                info.is_none(),
                "this Redis user may not run INFO, so persistence and eviction were not checked",
            ),
            (
                persists == Some(false),
                "Redis has no append-only persistence, so its restart loses tokens and undoes \
                 revocations: set appendonly yes",
            ),
            (
                persists == Some(true) && fsync.is_none(),
                "this Redis user may not run CONFIG GET, so check cannot tell whether appendfsync \
                 is always: give it +config|get",
            ),
            (
                persists == Some(true) && fsync.is_some_and(|mode| mode != "always"),
                "Redis acknowledges writes before they are on disk, so a power cut can undo the \
                 last ones: set appendfsync always",
            ),
            (
                evicts,
                "Redis may evict Keyward's keys when it is full: set maxmemory-policy noeviction",
            ),
            (
                self.is_open(),
                "Redis lets anyone in without a password, and whoever can write to it can make \
                 grants: set user default off",
            ),
            (
                self.link.sentinels().is_some_and(|sentinels| sentinels.answer().is_err()),
                "no Sentinel names the primary, so a failover would go unnoticed",
            ),
            (
                self.link.sentinels().is_some() && self.link.settings().replicas == 0,
                "a failover can undo a revocation: set redis.replicas to 1 or more",
            ),
        ];
        risks.into_iter().filter(|(present, _)| *present).map(|(_, text)| text.into()).collect()
    }
}
