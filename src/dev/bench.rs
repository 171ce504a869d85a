//! Exposes routing and the access check to `benches/decision.rs`. This is not part of the library's
//! interface.

use std::path::Path;

use pingora_http::RequestHeader;

use crate::access::check_terms;
use crate::access::mirror::Mirror;
use crate::access::own_secrets::OwnSecrets;
use crate::clock;
use crate::config::{Config, ConfigScope, ConfigSnapshot};
use crate::guard::Scanner;
use crate::proxy::decision;
use crate::proxy::decision::{Destination, Matched};

pub struct Decider {
    config: Config,
    mirror: Mirror,
}

impl Decider {
    pub fn open(config: &Path) -> Result<Self, Box<dyn std::error::Error>> {
        let config = Config::load(config, &ConfigSnapshot::default(), ConfigScope::All)?;
        let mirror = Mirror::default();
        mirror.load(&mut *config.store.open()?)?;
        Ok(Self { config, mirror })
    }

    /// Returns the name of the route that would forward the request.
    pub fn route(&self, head: &RequestHeader) -> Option<&str> {
        match decision::decide(
            &self.config,
            head,
            false,
            OwnSecrets::suspected_in(head),
            &mut Matched::default(),
        ) {
            Ok(Destination::Upstream(plan)) => Some(&plan.route.name),
            _ => None,
        }
    }

    /// Routes the request, and checks its token and scope.
    pub fn admits(&self, head: &RequestHeader) -> bool {
        let Ok(Destination::Upstream(plan)) = decision::decide(
            &self.config,
            head,
            false,
            OwnSecrets::suspected_in(head),
            &mut Matched::default(),
        ) else {
            return false;
        };
        let token =
            plan.token(head, &<_>::default()).ok().and_then(|digest| self.mirror.token(&digest));
        token.is_some_and(|token| {
            token.is_valid(clock::monotonic())
                && check_terms(&token.grant, plan.route, &plan.readings, [127, 0, 0, 1].into())
                    .is_ok()
        })
    }
}

/// Returns a function that runs the echo guard's search for `secrets` on a text. Its result is the
/// number of matches plus the number of trailing bytes that the guard would keep back.
pub fn echo_search(secrets: &[&str]) -> impl Fn(&[u8]) -> usize + use<> {
    let scanner = Scanner::new(secrets.iter().copied());
    move |text| {
        scanner.as_ref().map_or(0, |scanner| {
            scanner.find(text).len() + text.len() - scanner.safe_lengths(text).send
        })
    }
}
