//! Warnings about routes that are valid individually, but are probably a mistake in combination
//! with the rest of the config.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};

use url::Host;

use super::Config;
use super::reader::Field;
use crate::message::origin::Origin;
use crate::message::target::segments;
use crate::route::{Forward, Route};

/// Warns of a public route that encloses a private route, and of an upstream that is Keyward
/// itself. `field` is the `routes` section.
pub fn warn_of_routes(field: &Field, config: &Config) {
    let fields: HashMap<_, _> = field.entries().into_iter().collect();
    let warn = |route: &Route, message: String| fields[&*route.name].warn(message);
    for (public, private) in public_enclosing_private(config) {
        let remedy = "a request that the inner route does not match needs no token, even if the upstream \
             serves the same data for it";
        warn(
            public,
            format!("this public route's path contains routes.{}; {remedy}", private.name),
        );
    }
    for (route, forward) in config.routes.forwarding() {
        if forward
            .upstream
            .backends
            .iter()
            .any(|backend| is_keyward(&backend.endpoint.origin, config))
        {
            warn(route, "the upstream is Keyward itself; name the API's own address".into());
        }
    }
}

/// Warns if `HTTPS_PROXY` is set but a forwarding route has no `egress_proxy` setting.
///
/// Keyward ignores the variable, because the service's environment differs from that of the shell
/// in which the operator runs `check`.
pub fn warn_of_unused_proxy(routes: &Field) {
    let is_set = |name: &&str| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    let Some(name) = ["HTTPS_PROXY", "https_proxy"].into_iter().find(is_set) else { return };
    let lacks_proxy_setting = |(_, route): &(&str, Field)| {
        !route.entries().iter().any(|(key, _)| matches!(*key, "egress_proxy" | "fetch"))
    };
    if routes.entries().iter().any(lacks_proxy_setting) {
        routes.warn(format!(
            "{name} is set, but Keyward connects directly; write egress_proxy: {{env: {name}}}, \
             or egress_proxy: off"
        ));
    }
}

/// Returns the (public, private) pairs of routes in which the public route encloses the private
/// route. This means that both go to the same upstream origin, and that the public route's path or
/// upstream base path is a prefix of the private route's.
fn public_enclosing_private(config: &Config) -> Vec<(&Route, &Route)> {
    let prefixes = |route: &Route| {
        let backends = route.forward().into_iter().flat_map(Forward::backends);
        let per_backend = backends.flat_map(|(backend, template)| {
            let origin = backend.endpoint.origin.to_string();
            let route_path = (format!("path {origin}"), route.pattern.fixed_prefix().to_vec());
            let base = template.fixed_base().unwrap_or(template.leading_path());
            [route_path, (format!("base {origin}"), base.trim_end_matches('/').into())]
        });
        per_backend.collect::<Vec<(String, Vec<u8>)>>()
    };
    let (private, public): (Vec<_>, Vec<_>) =
        config.routes.all.iter().partition(|route| route.needs_token());
    let public: HashMap<_, _> = public
        .into_iter()
        .flat_map(|route| prefixes(route).into_iter().map(move |prefix| (prefix, route)))
        .collect();
    let enclosing_route = |route: &Route| {
        prefixes(route).into_iter().find_map(|(server, path)| {
            (0..=segments(&path).count()).find_map(|depth| {
                let ancestor = crate::route::pattern::split(&path, depth).0;
                public.get(&(server.clone(), ancestor.to_vec())).copied()
            })
        })
    };
    private.into_iter().filter_map(|route| Some((enclosing_route(route)?, route))).collect()
}

/// Whether `origin` is Keyward's public URL or one of its listeners.
fn is_keyward(origin: &Origin, config: &Config) -> bool {
    let addresses: Vec<IpAddr> = match &origin.host {
        Host::Ipv4(ip) => vec![(*ip).into()],
        Host::Ipv6(ip) => vec![IpAddr::from(*ip).to_canonical()],
        _ if origin.is_loopback() => vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
        Host::Domain(_) => vec![],
    };
    // Binding succeeds only for an address of this machine.
    let is_local = |ip: IpAddr| UdpSocket::bind((ip, 0)).is_ok();
    let is_public_url =
        config.public_url.path.is_empty() && origin.to_string() == config.public_url.origin;
    is_public_url
        || config.listeners.iter().filter(|listener| listener.address.port() == origin.port).any(
            |listener| {
                let bound = listener.address.ip();
                addresses.iter().any(|ip| *ip == bound || bound.is_unspecified() && is_local(*ip))
            },
        )
}
