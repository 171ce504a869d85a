//! Computes the readings of a request: every way in which an upstream may interpret it.
//!
//! A request has one or more methods: its own, and any overrides. It also has one or more
//! resources: its own target, and any second paths, which are paths named in headers such as
//! `Destination`. The path of each resource has its own readings.
//!
//! A `Readings` value exists only if every reading stays below the upstream's base path and belongs
//! to the chosen route. The access check then tests the same readings against the grant's scope, so
//! they are computed only once.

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
use crate::message::path::{Paths, UnsafePath};
use crate::message::refusal::Refusal;
use crate::message::target::Target;

// These limits bound the work that one request can cause. No legitimate client needs more.
const MAX_METHODS: usize = 4;
const MAX_SECOND_PATHS: usize = 4;
const MAX_RESOURCE_TAGS: usize = 16;

static IF: HeaderName = HeaderName::from_static("if");

/// A refusal, with an explanation for the operator.
#[derive(Debug)]
pub struct Denial {
    pub refusal: Refusal,
    /// A description of the reading that caused the refusal.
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

/// A resource that a request names, in either its target or a header.
pub struct Resource {
    /// The path in a header, such as `Destination`, that names this resource. It is `None` if the
    /// resource is the request's own target.
    pub second: Option<Box<SecondPath>>,
    /// The readings of the part of the path that follows the route's fixed prefix (the route's path
    /// up to its first `{name}`). The first is the path as the client sent it.
    pub paths: Paths,
}

pub struct Readings {
    /// Every method that the upstream may apply. The first is the method of the request itself.
    methods: SmallVec<[Method; 1]>,
    /// Every resource that the request names. The first is the request's own target.
    pub resources: SmallVec<[Resource; 1]>,
    /// The headers, such as `X-Original-URL`, that tell the upstream to serve another path instead,
    /// where that path is outside the route. A proxy in front of Keyward may have added them, so
    /// they are removed instead of causing a refusal.
    pub out_of_route_headers: Vec<HeaderName>,
    /// The names of the AWS access rights, such as `acl`, that the request would give to other
    /// people. It is empty unless the route signs requests for AWS.
    pub rights: Vec<String>,
}

/// Builds a `Denial` with a description such as `COPY /a (from destination) is out of scope`.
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
    /// Computes the readings of `sent`. Fails if any reading is unsafe or does not belong to the
    /// route.
    pub fn of(sent: &SentRequest) -> Result<Self, Denial> {
        let mut readings = Self {
            methods: [sent.method.clone()].into(),
            resources: SmallVec::new(),
            out_of_route_headers: Vec::new(),
            rights: Vec::new(),
        };
        readings.add_methods(overrides::in_head(sent.method, sent.headers))?;
        readings.add_methods(overrides::in_query(sent.target.query))?;
        readings.resources.push(read_resource(sent, None)?);
        let mut named: Vec<_> = sent
            .headers
            .keys()
            .filter_map(|name| Some((name, overrides::path_role(name)?)))
            .collect();
        // Headers that replace the request's path, such as `X-Original-URL`, are processed first,
        // because their queries can add method overrides.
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

    /// Recomputes `rights`, the AWS access rights that the request would give out. It considers the
    /// request's `target`, and any path that a header such as `X-Original-URL` substitutes for it.
    /// `body` is empty if the body has not been read yet.
    pub fn add_rights(
        &mut self,
        signer: &Signer,
        target: Target,
        headers: &HeaderMap,
        body: &[u8],
    ) {
        let substitutes = self.second_paths().filter(|second| second.role == Role::Substitute);
        let rights_of = |target| match signer.is_s3() {
            true => rights::of_s3(&self.methods, target, headers),
            false if rights::CUSTOMER_API_SERVICES.contains(&&*signer.service) => Vec::new(),
            false => rights::of_service(&self.methods, target, headers, body),
        };
        self.rights =
            substitutes.map(SecondPath::target).chain([target]).flat_map(rights_of).collect();
    }

    /// Returns the methods that the upstream may apply to `resource`. The source of a copy is only
    /// read, so it counts as a GET.
    pub fn methods(&self, resource: &Resource) -> &[Method] {
        const READ: &[Method] = &[Method::GET];
        match &resource.second {
            Some(second) if second.role == Role::Source => READ,
            _ => &self.methods,
        }
    }

    /// Whether every reading has a safe (read-only) method, so that sending the request twice is
    /// harmless.
    pub fn is_safe(&self) -> bool {
        self.methods.iter().all(Method::is_safe)
    }

    /// Whether any reading has a method with which servers expect a body.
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
        // A repeated header is refused, because a server may join its values into a different path.
        let (Some(value), None) = (values.next(), values.next()) else {
            return Err(too_many("paths"));
        };
        // Some APIs use a `Destination` header for something that is not a path, such as a queue or
        // a city. A plain word in it is therefore ignored, unless the request has an uncommon
        // method such as WebDAV's COPY.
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
            self.out_of_route_headers.push(name.clone());
            return Ok(());
        };
        if role == Role::Substitute {
            self.add_methods(overrides::in_query(second.target().query))?;
        }
        self.resources.push(read_resource(sent, Some(second))?);
        Ok(())
    }

    /// Adds the resources that a WebDAV `If` header names.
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
            self.resources.push(read_resource(sent, Some(second))?);
        }
        Ok(())
    }

    /// Checks that every reading of `resource` belongs to the chosen route and to no more specific
    /// route.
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

/// Builds the `Denial` for a header whose path lies outside the route.
pub fn stray(header: &HeaderName) -> Denial {
    let reading = Some(format!("the {header} header names nothing on this route"));
    Denial { refusal: Refusal::OUT_OF_SCOPE, reading }
}

fn too_many(what: &str) -> Denial {
    Denial { refusal: Refusal::AMBIGUOUS, reading: Some(format!("it names too many {what}")) }
}

/// Computes the readings of `second`, which is a path from a header, or of the request's own path
/// if `second` is `None`. Fails if any reading may leave the upstream's base path. It also fails if
/// a value captured from the path may escape from its place in the upstream URL's template.
fn read_resource(sent: &SentRequest, second: Option<SecondPath>) -> Result<Resource, Denial> {
    let whole = second.as_ref().map_or(sent.target, SecondPath::target).path;
    let (prefix, rest) = pattern::split(whole, sent.route.pattern.fixed_segments());
    let refusal = if second.is_some() { Refusal::OUT_OF_SCOPE } else { Refusal::UNSAFE_TARGET };
    let deny = |path: &[u8], why| denial(refusal, (sent.method, path), second.as_ref(), why);
    let templates = || sent.forward.templates.iter();
    let at_root = templates().any(|template| template.leading_path() == "/");
    // S3 takes a path as a literal object key, which has fewer readings. That applies only to the
    // request's own path and to headers of the form `bucket/key`. Paths in other headers are meant
    // for a server in front of the object store, and are not signed.
    let is_object = sent.forward.credential.signer().is_some_and(Signer::is_s3)
        && second.as_ref().is_none_or(|second| names_bucket(&second.header));
    let paths = match is_object {
        true => path::object_readings(rest, second.is_some()),
        false => path::readings(rest, at_root),
    };
    let paths = paths.map_err(|why| match why {
        UnsafePath::Traversal(reading) => deny(&[prefix, &reading].concat(), "may leave the base"),
        UnsafePath::TooManyReadings => deny(whole, "can be read in too many ways"),
    })?;
    if !templates().all(|template| template.confines(whole)) {
        return Err(deny(whole, "has a captured value that may leave its place in the template"));
    }
    Ok(Resource { second: second.map(Box::new), paths })
}
