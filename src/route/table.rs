//! Finds the most specific route for a request. The lookup time does not grow with the number of
//! routes.
//!
//! Paths are compared first, segment by segment from the left. Literal text wins over a `{name}`
//! capture, and a capture wins over no segment at all. Among routes with equal paths, an exact host
//! wins, then the longest wildcard host, then a route for any host. `Conditions::rank` breaks the
//! remaining ties.

use foldhash::HashMap;
use http::{HeaderMap, Method};

use super::conditions::Conditions;
use super::pattern::{Pattern, Segment};
use crate::message::path::fold;
use crate::message::target::{decode, segments};

/// The parts of a request that select its route.
pub struct RouteQuery<'a> {
    pub path: &'a [u8],
    /// The value of the `Host` header, which may include a port.
    pub host: &'a [u8],
    pub method: &'a Method,
    /// The request's headers, or `None` to ignore the routes' header conditions. A CORS preflight
    /// uses `None`, because it does not carry the headers of the request that it asks about.
    pub headers: Option<&'a HeaderMap>,
}

/// One way in which an upstream may interpret a request.
pub struct Reading<'a> {
    /// The id of the route that was chosen to forward the request.
    pub route: usize,
    /// The route's path up to its first `{name}` capture. The full path is `prefix` followed by
    /// `rest`.
    pub prefix: &'a [u8],
    pub rest: &'a [u8],
    pub method: &'a Method,
    pub headers: &'a HeaderMap,
}

impl Reading<'_> {
    pub fn segments(&self) -> impl Iterator<Item = &[u8]> + Clone {
        segments(self.prefix).chain(segments(self.rest))
    }
}

struct TableEntry {
    id: usize,
    pattern: Pattern,
    conditions: Conditions,
}

#[derive(Default)]
struct TrieNode {
    /// The children for literal segments, keyed by the case-folded segment. If a route is
    /// case-sensitive, the case is checked afterwards against the route's own pattern.
    literals: HashMap<Vec<u8>, TrieNode>,
    capture: Option<Box<TrieNode>>,
    /// The routes whose pattern ends at this node, keyed by host. Each list has the highest rank
    /// first.
    by_host: HashMap<Vec<u8>, Vec<TableEntry>>,
    /// The routes whose pattern ends at this node and that accept any host, highest rank first.
    any_host: Vec<TableEntry>,
}

#[derive(Default)]
pub struct Table(TrieNode);

impl Table {
    /// Adds a route. If some request would match an existing route equally well, fails with the id
    /// of that route.
    pub fn insert(
        &mut self,
        id: usize,
        pattern: &Pattern,
        conditions: &Conditions,
    ) -> Result<(), usize> {
        let mut node = &mut self.0;
        for segment in &pattern.segments {
            node = match segment {
                Segment::Literal(text) => {
                    node.literals.entry(fold(text.into()).into()).or_default()
                }
                Segment::Capture(_) => node.capture.get_or_insert_default(),
            };
        }
        let add = |entries: &mut Vec<TableEntry>| {
            let ties = |old: &&TableEntry| {
                old.id != id
                    && old.pattern.ties_with(pattern)
                    && old.conditions.ties_with(conditions)
            };
            if let Some(old) = entries.iter().find(ties) {
                return Err(old.id);
            }
            let at = entries.partition_point(|old| old.conditions.rank() >= conditions.rank());
            entries.insert(
                at,
                TableEntry { id, pattern: pattern.clone(), conditions: conditions.clone() },
            );
            Ok(())
        };
        if conditions.hosts.is_empty() {
            return add(&mut node.any_host);
        }
        conditions
            .hosts
            .iter()
            .try_for_each(|host| add(node.by_host.entry(host.as_bytes().into()).or_default()))
    }

    pub fn find(&self, query: &RouteQuery) -> Option<usize> {
        self.0.find(segments(query.path), Some(query.host), &|entry| {
            entry.conditions.allows_method(query.method)
                && query.headers.is_none_or(|sent| entry.conditions.allows_headers(sent, false))
                && entry.pattern.matches(query.path)
        })
    }

    /// Returns the first route for which `accepts` returns true. The candidates are the routes that
    /// could match `path` and `host`, most specific first. If `host` is `None`, the routes of all
    /// hosts are candidates.
    pub fn search<'a>(
        &self,
        path: impl Iterator<Item = &'a [u8]> + Clone,
        host: Option<&[u8]>,
        accepts: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        self.0.find(path, host, &|entry| accepts(entry.id))
    }
}

/// Whether a `Host` header has only the characters of a host name or IP address and an optional
/// port.
pub fn is_host(host: &[u8]) -> bool {
    host.first().is_some_and(|first| *first != b'.')
        && host.iter().all(|byte| byte.is_ascii_alphanumeric() || b".-_:[]".contains(byte))
}

/// Returns the value of a `Host` header without its port and without a trailing dot.
pub fn host_name(host: &[u8]) -> &[u8] {
    let name = match host.iter().rposition(|byte| *byte == b':') {
        Some(colon) if !host.ends_with(b"]") => &host[..colon],
        _ => host,
    };
    name.strip_suffix(b".").unwrap_or(name)
}

impl TrieNode {
    fn find<'a>(
        &self,
        mut path: impl Iterator<Item = &'a [u8]> + Clone,
        host: Option<&[u8]>,
        accepts: &impl Fn(&TableEntry) -> bool,
    ) -> Option<usize> {
        let is_leaf = self.literals.is_empty() && self.capture.is_none();
        let deeper = path.next().filter(|_| !is_leaf).and_then(|segment| {
            let literal = self.literals.get(&*fold(decode(segment)));
            [literal, self.capture.as_deref()]
                .into_iter()
                .flatten()
                .find_map(|node| node.find(path.clone(), host, accepts))
        });
        let first =
            |entries: &Vec<TableEntry>| entries.iter().find(|e| accepts(e)).map(|entry| entry.id);
        deeper.or_else(|| self.find_by_host(host, first)).or_else(|| first(&self.any_host))
    }

    fn find_by_host(
        &self,
        host: Option<&[u8]>,
        first: impl Fn(&Vec<TableEntry>) -> Option<usize>,
    ) -> Option<usize> {
        let Some(host) = host else { return self.by_host.values().find_map(first) };
        // The host is copied into rewritten links, so only a well-formed name may match a wildcard.
        if self.by_host.is_empty() || !is_host(host) {
            return None;
        }
        let name = fold(host_name(host).into());
        // Try the exact name first, and then each suffix that starts at a dot, longest first.
        let mut starts = std::iter::once(0).chain(memchr::memchr_iter(b'.', &name));
        starts.find_map(|start| first(self.by_host.get(&name[start..])?))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn specificity(pattern: &Pattern) -> Vec<bool> {
        pattern.segments.iter().map(|segment| matches!(segment, Segment::Literal(_))).collect()
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn finds_what_a_search_of_every_route_finds(
            routes in prop::collection::vec(("(/[aAb_]){0,3}/", any::<bool>()), 1..8),
            path in "(/(a|A|b|c|%61|)){1,4}",
        ) {
            let mut table = Table::default();
            let mut patterns = Vec::new();
            for (text, ignore_case) in routes {
                let text = (0..3).fold(text, |text, n| text.replacen('_', &format!("{{c{n}}}"), 1));
                let pattern = Pattern { ignore_case, ..Pattern::parse(&text).unwrap() };
                if table.insert(patterns.len(), &pattern, &Conditions::default()).is_ok() {
                    patterns.push(pattern);
                }
            }
            let path = path.as_bytes();
            let matching = (0..patterns.len()).filter(|id| patterns[*id].matches(path));
            let best = matching.max_by_key(|id| specificity(&patterns[*id]));
            let query = RouteQuery { path, host: b"", method: &Method::GET, headers: None };
            prop_assert_eq!(table.find(&query), best);
        }

        #[test]
        fn an_accepted_pattern_matches_its_own_text(text in "(/?[ab{}*%.]{0,4}){1,3}") {
            if let Ok(pattern) = Pattern::parse(&text) {
                prop_assert!(pattern.matches(text.as_bytes()));
            }
        }
    }
}
