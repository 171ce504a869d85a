//! Implements fetch routes. On such a route, the client gives the upstream's full URL in a query
//! parameter, as in `/fetch?url=…`. Keyward handles this as a request to the configured route for
//! that upstream.
//!
//! The URL is only compared with the configured upstreams. Keyward never resolves its host or
//! connects to it.

use http::Method;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::{Forward, Route, Routes};
use crate::message::query;
use crate::message::refusal::Refusal;
use crate::message::target::below;

/// The characters that the decoded URL may contain but that are not allowed in a request line.
const INVALID_IN_TARGET: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

pub struct Fetch {
    /// The name of the query parameter that contains the URL.
    pub param: String,
    /// The ids of the routes that a URL may be mapped onto.
    pub via: Vec<usize>,
}

impl Fetch {
    /// Finds the route whose upstream base URL is the longest prefix of the URL in `query`. Returns
    /// that route, and the URL rewritten as a request target on that route.
    pub fn resolve<'a>(
        &self,
        routes: &'a Routes,
        method: &Method,
        query: Option<&[u8]>,
    ) -> Result<(&'a Route, Vec<u8>), Refusal> {
        let mut urls = query::values(query, &self.param);
        let (Some(url), None) = (urls.next(), urls.next()) else {
            return Err(Refusal::BAD_FETCH);
        };
        let url = url.split('#').next().unwrap_or_default().as_bytes();
        let via = self.via.iter().map(|id| &routes.all[*id]);
        let covering =
            via.filter(|route| route.conditions.allows_method(method)).flat_map(|route| {
                let backends = route.forward().into_iter().flat_map(Forward::backends);
                backends.filter_map(move |(backend, template)| {
                    let base = template.fixed_base()?;
                    Some((route, below(backend.endpoint.host_origin.strip(url)?, base.as_bytes())?))
                })
            });
        let (route, rest) =
            covering.min_by_key(|(_, rest)| rest.len()).ok_or(Refusal::FETCH_NOT_COVERED)?;
        let mut target = route.pattern.fixed_prefix().to_vec();
        percent_encode(rest, INVALID_IN_TARGET).for_each(|piece| target.extend(piece.as_bytes()));
        Ok((route, target))
    }
}
