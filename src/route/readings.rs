//! Every way in which an upstream may understand one request, worked out once.
//!
//! A request has methods (its own, and overrides) and resources (its own, and second paths), and
//! each resource has the readings of its path. `Readings` exist only for a request of which every
//! one stays in the base and belongs to the route. The access check holds the same against a scope.

use http::{HeaderMap, HeaderName, Method};
use smallvec::SmallVec;

use super::overrides::Role;
use super::second_path::{SecondPath, bucket_of, names_bucket};
use super::sent::SentRequest;
use super::table::Reading;
use super::{overrides, pattern};
use crate::credential::aws::{Signer, rights};
use crate::message::framing::expects_no_body;
use crate::message::headers::HeaderLookup;
use crate::message::path;
use crate::message::path::{Paths, Unsafe};
use crate::message::refusal::Refusal;
use crate::message::target::Target;

/// No client needs more, and the limits bound the work that one request causes.
const MAX_METHODS: usize = 4;
const MAX_SECOND_PATHS: usize = 4;
const MAX_RESOURCE_TAGS: usize = 16;

static IF: HeaderName = HeaderName::from_static("if");

/// A refusal, with the reading that caused it in words for the operator.
#[derive(Debug)]
pub struct Denial {
    pub refusal: Refusal,
    pub reading: Option<String>,
}

impl From<Refusal> for Denial {
    fn from(refusal: Refusal) -> Self {
        Self { refusal, reading: None }
    }
}

impl From<Denial> for Refusal {
    fn from(denial: Denial) -> Self {
        denial.refusal
    }
}

pub struct Resource {
    /// `None` for the request's own.
    pub second: Option<Box<SecondPath>>,
    /// The readings of the path below the route's fixed prefix. The first is as it was sent.
    pub paths: Paths,
}

pub struct Readings {
    /// First as sent.
    methods: SmallVec<[Method; 1]>,
    /// First the request's own.
    pub resources: SmallVec<[Resource; 1]>,
    /// Headers such as `X-Original-URL` whose path lies outside the route. A proxy in front may have
    /// added them, so they are removed and not refused.
    pub strays: Vec<HeaderName>,
    /// The names of the rights that a signed request hands out, such as `acl`.
    pub rights: Vec<String>,
}

/// Such as `COPY /a (from destination) is out of scope`.
pub fn denial(
    refusal: Refusal,
    (method, path): (&Method, &[u8]),
    second: Option<&SecondPath>,
    why: &str,
) -> Denial {
    let from = second.map(|second| format!(" (from {})", second.header)).unwrap_or_default();
    let path = if path.is_empty() { "/".into() } else { String::from_utf8_lossy(path) };
    Denial { refusal, reading: Some(format!("{method} {path}{from} {why}")) }
}

impl Readings {
    pub fn of(sent: &SentRequest) -> Result<Self, Denial> {
        let mut readings = Self {
            methods: [sent.method.clone()].into(),
            resources: SmallVec::new(),
            strays: Vec::new(),
            rights: Vec::new(),
        };
        readings.add_methods(overrides::in_head(sent.method, sent.headers))?;
        readings.add_methods(overrides::in_query(sent.target.query))?;
        readings.resources.push(resource(sent, None)?);
        let mut named: Vec<_> = sent
            .headers
            .keys()
            .filter_map(|name| Some((name, overrides::path_role(name)?)))
            .collect();
        // Substitutes come first, because their queries can add methods.
        named.sort_by_key(|(_, role)| *role != Role::Substitute);
        for (name, role) in named {
            readings.add_second_path(sent, name, role)?;
        }
        if sent.headers.has(&IF) {
            readings.add_resource_tags(sent)?;
        }
        readings.resources.iter().try_for_each(|resource| readings.check_route(sent, resource))?;
        if let Some(signer) = sent.forward.credential.signer() {
            readings.add_rights(signer, sent.target, sent.headers, b"");
        }
        Ok(readings)
    }

    /// `body` is empty until it has been read.
    pub fn add_rights(&mut self, signer: &Signer, own: Target, headers: &HeaderMap, body: &[u8]) {
        let substitutes = self.second_paths().filter(|second| second.role == Role::Substitute);
        let of_target = |target| match signer.is_s3() {
            true => rights::of_s3(&self.methods, target, headers),
            false if rights::OWN_APIS.contains(&&*signer.service) => Vec::new(),
            false => rights::of_service(&self.methods, target, headers, body),
        };
        self.rights =
            substitutes.map(SecondPath::target).chain([own]).flat_map(of_target).collect();
    }

    /// The methods that may be applied to `resource`.
    pub fn methods(&self, resource: &Resource) -> &[Method] {
        const READ: &[Method] = &[Method::GET];
        match &resource.second {
            Some(second) if second.role == Role::Source => READ,
            _ => &self.methods,
        }
    }

    /// Whether sending the request twice has no effect, however it is read.
    pub fn is_safe(&self) -> bool {
        self.methods.iter().all(Method::is_safe)
    }

    /// Whether it can be read as a request that servers expect a body with.
    pub fn may_carry_content(&self) -> bool {
        !self.methods.iter().all(expects_no_body)
    }

    pub fn second_paths(&self) -> impl DoubleEndedIterator<Item = &SecondPath> {
        self.resources.iter().filter_map(|resource| resource.second.as_deref())
    }

    fn add_methods(&mut self, methods: impl Iterator<Item = Method>) -> Result<(), Denial> {
        for method in methods {
            if overrides::is_never_forwarded(&method) {
                let reading = Some(format!("an override names {method}"));
                return Err(Denial { refusal: Refusal::METHOD, reading });
            }
            if !self.methods.contains(&method) {
                self.methods.push(method);
            }
            if self.methods.len() > MAX_METHODS {
                return Err(too_many("methods"));
            }
        }
        Ok(())
    }

    fn add_second_path(
        &mut self,
        sent: &SentRequest,
        name: &HeaderName,
        role: Role,
    ) -> Result<(), Denial> {
        let mut values = sent.headers.get_all(name).iter();
        // A server may join repeated values into a path that is neither of them.
        let (Some(value), None) = (values.next(), values.next()) else {
            return Err(too_many("paths"));
        };
        // Some APIs have a header of this name for a queue or a city.
        let is_word = !value.as_bytes().iter().any(|byte| b"/\\%".contains(byte));
        if name == "destination" && is_word && self.methods.iter().all(overrides::is_common) {
            return Ok(());
        }
        if self.resources.len() > MAX_SECOND_PATHS {
            return Err(too_many("paths"));
        }
        let Some(second) = SecondPath::parse(sent, name, role, value.as_bytes()) else {
            if names_bucket(name) && bucket_of(sent.forward).is_none() {
                return Err(Refusal::UNKNOWN_ADDRESSING.into());
            }
            if role != Role::Substitute {
                return Err(stray(name));
            }
            self.strays.push(name.clone());
            return Ok(());
        };
        if role == Role::Substitute {
            self.add_methods(overrides::in_query(second.target().query))?;
        }
        self.resources.push(resource(sent, Some(second))?);
        Ok(())
    }

    fn add_resource_tags(&mut self, sent: &SentRequest) -> Result<(), Denial> {
        let name = IF.clone();
        let mut values = sent.headers.get_all(&name).iter();
        let (Some(value), None) = (values.next(), values.next()) else {
            return Err(too_many("paths"));
        };
        let tags = overrides::resource_tags(value.as_bytes());
        if tags.len() > MAX_RESOURCE_TAGS {
            return Err(too_many("paths"));
        }
        for place in tags {
            let text = &value.as_bytes()[place.clone()];
            let second = SecondPath::parse(sent, &name, Role::Destination, text);
            let mut second = second.ok_or_else(|| stray(&name))?;
            second.place = Some(place);
            self.resources.push(resource(sent, Some(second))?);
        }
        Ok(())
    }

    fn check_route(&self, sent: &SentRequest, resource: &Resource) -> Result<(), Denial> {
        let route = sent.route;
        let prefix = route.pattern.fixed_prefix();
        let refusal = if sent.fetched { Refusal::FETCH_NOT_COVERED } else { Refusal::AMBIGUOUS };
        for method in self.methods(resource) {
            for rest in &resource.paths {
                let reading =
                    Reading { route: route.id, prefix, rest, method, headers: sent.headers };
                let why = match sent.routes.rival(&reading, (!sent.fetched).then_some(sent.host)) {
                    Some(rival) => format!("belongs to the route {}", rival.name),
                    None if route.conditions.allows_method(method) => continue,
                    None => "is not among the route's methods".into(),
                };
                let reading = (method, &[prefix, rest].concat()[..]);
                return Err(denial(refusal, reading, resource.second.as_deref(), &why));
            }
        }
        Ok(())
    }
}

pub fn stray(header: &HeaderName) -> Denial {
    let reading = Some(format!("the {header} header names nothing on this route"));
    Denial { refusal: Refusal::OUT_OF_SCOPE, reading }
}

fn too_many(what: &str) -> Denial {
    Denial { refusal: Refusal::AMBIGUOUS, reading: Some(format!("it names too many {what}")) }
}

fn resource(sent: &SentRequest, second: Option<SecondPath>) -> Result<Resource, Denial> {
    let whole = second.as_ref().map_or(sent.target, SecondPath::target).path;
    let (prefix, rest) = pattern::split(whole, sent.route.pattern.fixed_segments());
    let refusal = if second.is_some() { Refusal::OUT_OF_SCOPE } else { Refusal::UNSAFE_TARGET };
    let deny = |path: &[u8], why| denial(refusal, (sent.method, path), second.as_ref(), why);
    let templates = || sent.forward.templates.iter();
    let at_root = templates().any(|template| template.leading_path() == "/");
    // Other second paths are for a server in front of the store, and are not signed.
    let is_object = sent.forward.credential.signer().is_some_and(Signer::is_s3)
        && second.as_ref().is_none_or(|second| names_bucket(&second.header));
    let paths = match is_object {
        true => path::object_readings(rest, second.is_some()),
        false => path::readings(rest, at_root),
    };
    let paths = paths.map_err(|why| match why {
        Unsafe::Climbs(reading) => deny(&[prefix, &reading].concat(), "may leave the base"),
        Unsafe::TooManyReadings => deny(whole, "can be read in too many ways"),
    })?;
    if !templates().all(|template| template.confines(whole)) {
        return Err(deny(whole, "has a captured value that may leave its place in the template"));
    }
    Ok(Resource { second: second.map(Box::new), paths })
}
