//! Resolves a name with the DNS servers in the `resolvers` setting.
//!
//! glibc's resolver cannot be told to use those servers. This module therefore queries them itself,
//! and follows glibc's rules for `/etc/hosts` and search domains.

use std::net::{IpAddr, SocketAddr};
use std::pin::pin;
use std::time::{Duration, Instant};

use futures_util::future::{Either, select};
use hickory_resolver::config::{NameServerConfig, ResolveHosts, ResolverConfig, ResolverOpts};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::rr::{Name, RecordType};
use hickory_resolver::{Resolver, system_conf};

const SERVER_TIMEOUT: Duration = Duration::from_secs(1);

/// How many times the list of servers is tried, since a datagram may be lost.
const ROUNDS: usize = 2;

/// How long to wait for the second address family (IPv4 or IPv6) after the first has returned
/// addresses.
const FAMILY_WAIT: Duration = Duration::from_millis(300);

/// A name's addresses, and their TTL.
type ResolvedAddresses = (Vec<IpAddr>, Duration);

/// Resolves `name` from `/etc/hosts`, or else with `servers`. `old` is the previous result. If the
/// look-up fails for only one address family, that family keeps its addresses from `old`.
pub async fn look_up(
    name: &str,
    servers: &[SocketAddr],
    old: &[IpAddr],
) -> Result<ResolvedAddresses, String> {
    let hosts = tokio::fs::read("/etc/hosts").await.unwrap_or_default();
    let listed = in_hosts(&String::from_utf8_lossy(&hosts), name);
    if !listed.is_empty() {
        return Ok((listed, Duration::MAX));
    }
    let system = tokio::task::spawn_blocking(search_list).await;
    let (search, ndots) = system.ok().flatten().unwrap_or_default();
    for candidate in candidates(name, &search, ndots) {
        let Ok(candidate) = Name::from_ascii(candidate) else { continue };
        let mut addresses = Vec::new();
        let mut ttl = Duration::MAX;
        let mut failure = None;
        for (kind, answer) in both_families(&candidate, servers).await {
            match answer {
                Ok((found, valid)) => {
                    addresses.extend(found);
                    ttl = ttl.min(valid);
                }
                Err(why) => failure = Some((kind, why)),
            }
        }
        match failure {
            // Trying the next search domain after a failure could send the credential to a host
            // with the same name in another domain.
            Some((_, why)) if addresses.is_empty() => return Err(why),
            Some((kind, _)) => {
                addresses.extend(old.iter().filter(|ip| ip.is_ipv4() == (kind == RecordType::A)));
            }
            None if addresses.is_empty() => continue,
            None => {}
        }
        return Ok((addresses, ttl));
    }
    Err("there is no such name".into())
}

fn in_hosts(hosts: &str, name: &str) -> Vec<IpAddr> {
    let name = name.trim_end_matches('.');
    let address = |line: &str| {
        let mut words = line.split('#').next()?.split_whitespace();
        let address = words.next()?.parse().ok()?;
        words.any(|word| word.eq_ignore_ascii_case(name)).then_some(address)
    };
    hosts.lines().filter_map(address).collect()
}

/// Returns the search domains and the `ndots` option from `/etc/resolv.conf`.
fn search_list() -> Option<(Vec<String>, usize)> {
    let (config, options) = system_conf::read_system_conf().ok()?;
    let local_domain = config.domain().filter(|_| config.search().is_empty());
    Some((config.search().iter().chain(local_domain).map(Name::to_ascii).collect(), options.ndots))
}

/// Returns the fully qualified names to try, in the order that resolv.conf(5) gives.
fn candidates(name: &str, search: &[String], ndots: usize) -> Vec<String> {
    if name.ends_with('.') {
        return vec![name.into()];
    }
    let within = |domain: &String| format!("{name}.{}.", domain.trim_end_matches('.'));
    let mut all: Vec<_> = search.iter().map(within).collect();
    let position = if name.matches('.').count() >= ndots { 0 } else { all.len() };
    all.insert(position, format!("{name}."));
    all
}

/// Queries the A and AAAA records of `name` concurrently.
async fn both_families(
    name: &Name,
    servers: &[SocketAddr],
) -> [(RecordType, Result<ResolvedAddresses, String>); 2] {
    let family = async |kind| (kind, query_servers(name, kind, servers).await);
    let ipv4 = pin!(family(RecordType::A));
    let ipv6 = pin!(family(RecordType::AAAA));
    let (first, other, other_kind) = match select(ipv4, ipv6).await {
        Either::Left((first, other)) => (first, other, RecordType::AAAA),
        Either::Right((first, other)) => (first, other, RecordType::A),
    };
    if !first.1.as_ref().is_ok_and(|(addresses, _)| !addresses.is_empty()) {
        return [first, other.await];
    }
    let other = tokio::time::timeout(FAMILY_WAIT, other).await;
    [first, other.unwrap_or((other_kind, Err("no answer in time".into())))]
}

/// Queries the servers in order. The first answer is final, even if it says that the name does not
/// exist.
async fn query_servers(
    name: &Name,
    kind: RecordType,
    servers: &[SocketAddr],
) -> Result<ResolvedAddresses, String> {
    let mut failure = String::new();
    for server in servers.iter().cycle().take(ROUNDS * servers.len()) {
        match query_server(name, kind, server).await {
            Ok(found) => return Ok(found),
            Err(error) if error.is_no_records_found() => return Ok((Vec::new(), Duration::MAX)),
            Err(error) => failure = format!("{server}: {error}"),
        }
    }
    Err(failure)
}

async fn query_server(
    name: &Name,
    kind: RecordType,
    address: &SocketAddr,
) -> Result<ResolvedAddresses, NetError> {
    let mut server = NameServerConfig::udp_and_tcp(address.ip());
    server.connections.iter_mut().for_each(|connection| connection.port = address.port());
    let mut options = ResolverOpts::default();
    options.timeout = SERVER_TIMEOUT;
    options.attempts = 0;
    options.use_hosts_file = ResolveHosts::Never;
    let config = ResolverConfig::from_name_servers(vec![server]);
    let resolver = Resolver::builder_with_config(config, TokioRuntimeProvider::default());
    let found = resolver.with_options(options).build()?.lookup(name.clone(), kind).await?;
    let addresses = found.answers().iter().filter_map(|record| record.data.ip_addr()).collect();
    Ok((addresses, found.valid_until().saturating_duration_since(Instant::now())))
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn search_domains_come_first_for_a_name_with_few_dots() {
        let search = ["a.test".into(), "b.test.".into()];
        assert_eq!(candidates("api", &search, 1), ["api.a.test.", "api.b.test.", "api."]);
        assert_eq!(candidates("x.y", &search, 1), ["x.y.", "x.y.a.test.", "x.y.b.test."]);
        assert_eq!(candidates("api.", &search, 5), ["api."]);
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_hosts_file_gives_a_name_only_its_own_lines(name in "[a-z_][a-z_0-9]{0,8}", gap in "[ \t]{1,3}") {
            let upper = name.to_uppercase();
            let hosts = format!(
                "10.0.0.1{gap}x{name} # {name}\n#10.0.0.2 {name}\n{gap}10.0.0.3 x.y{gap}{upper}\r\n::4 {name}#\nbad {name}"
            );
            let found: Vec<_> = in_hosts(&hosts, &name).iter().map(IpAddr::to_string).collect();
            prop_assert_eq!(found, ["10.0.0.3", "::4"]);
        }
    }
}
