//! Fetch routes: `/fetch?url=…` as another spelling of a request to a configured route.
//!
//! The URL is only ever compared with configured upstreams. Nothing in it is looked up or dialled.

use http::Method;
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

use super::{Forward, Route, Routes};
use crate::message::query;
use crate::message::refusal::Refusal;
use crate::message::target::below;

/// What decoding the parameter may have laid bare, and a request line cannot carry.
const UNSENDABLE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');

pub struct Fetch {
    pub param: String,
    /// The ids of the routes that a URL may map onto.
    pub via: Vec<usize>,
}

impl Fetch {
    /// The route whose upstream has the longest base above the URL, and the URL as a target on it.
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
                    Some((route, below(backend.endpoint.named.strip(url)?, base.as_bytes())?))
                })
            });
        let (route, rest) =
            covering.min_by_key(|(_, rest)| rest.len()).ok_or(Refusal::FETCH_NOT_COVERED)?;
        let mut target = route.pattern.fixed_prefix().to_vec();
        percent_encode(rest, UNSENDABLE).for_each(|piece| target.extend(piece.as_bytes()));
        Ok((route, target))
    }
}
