//! Warnings about routes that are each valid, but together are unlikely to be meant.

use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, UdpSocket};

use url::Host;

use super::Config;
use super::reader::Field;
use crate::message::origin::Origin;
use crate::message::target::segments;
use crate::route::{Forward, Route};

/// `field` is the `routes` section.
pub fn warn(field: &Field, config: &Config) {
    let fields: HashMap<_, _> = field.entries().into_iter().collect();
    let warn = |route: &Route, message: String| fields[&*route.name].warn(message);
    for (public, private) in public_around_private(config) {
        let remedy =
            "whatever that does not match, or the upstream also serves elsewhere, needs no token";
        warn(public, format!("this public route lies around routes.{}; {remedy}", private.name));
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

/// Keyward takes no proxy from the environment: a service's is not that of the shell that checks it.
pub fn of_unused_proxy(routes: &Field) {
    let is_set = |name: &&str| std::env::var_os(name).is_some_and(|value| !value.is_empty());
    let Some(name) = ["HTTPS_PROXY", "https_proxy"].into_iter().find(is_set) else { return };
    let is_undecided = |(_, route): &(&str, Field)| {
        !route.entries().iter().any(|(key, _)| matches!(*key, "egress_proxy" | "fetch"))
    };
    if routes.entries().iter().any(is_undecided) {
        routes.warn(format!(
            "{name} is set, but Keyward connects directly; write egress_proxy: {{env: {name}}}, \
             or egress_proxy: off"
        ));
    }
}

/// Pairs of routes to one server, of which the public one has a path or a base above the other's.
fn public_around_private(config: &Config) -> Vec<(&Route, &Route)> {
    let places = |route: &Route| {
        let backends = route.forward().into_iter().flat_map(Forward::backends);
        let of_backend = backends.flat_map(|(backend, template)| {
            let origin = backend.endpoint.origin.to_string();
            let own = (format!("path {origin}"), route.pattern.fixed_prefix().to_vec());
            let base = template.fixed_base().unwrap_or(template.leading_path());
            [own, (format!("base {origin}"), base.trim_end_matches('/').into())]
        });
        of_backend.collect::<Vec<(String, Vec<u8>)>>()
    };
    let (private, public): (Vec<_>, Vec<_>) =
        config.routes.all.iter().partition(|route| route.needs_token());
    let public: HashMap<_, _> = public
        .into_iter()
        .flat_map(|route| places(route).into_iter().map(move |place| (place, route)))
        .collect();
    let around = |route: &Route| {
        places(route).into_iter().find_map(|(server, path)| {
            (0..=segments(&path).count()).find_map(|depth| {
                let above = crate::route::pattern::split(&path, depth).0;
                public.get(&(server.clone(), above.to_vec())).copied()
            })
        })
    };
    private.into_iter().filter_map(|route| Some((around(route)?, route))).collect()
}

fn is_keyward(origin: &Origin, config: &Config) -> bool {
    let addresses: Vec<IpAddr> = match &origin.host {
        Host::Ipv4(ip) => vec![(*ip).into()],
        Host::Ipv6(ip) => vec![IpAddr::from(*ip).to_canonical()],
        _ if origin.is_loopback() => vec![Ipv4Addr::LOCALHOST.into(), Ipv6Addr::LOCALHOST.into()],
        Host::Domain(_) => vec![],
    };
    // An address can be bound only if it is one of this machine's.
    let is_local = |ip: IpAddr| UdpSocket::bind((ip, 0)).is_ok();
    let is_public_url =
        config.public_url.path.is_empty() && origin.to_string() == config.public_url.origin;
    is_public_url
        || config.listeners.iter().filter(|own| own.address.port() == origin.port).any(|own| {
            let own = own.address.ip();
            addresses.iter().any(|ip| *ip == own || own.is_unspecified() && is_local(*ip))
        })
}
