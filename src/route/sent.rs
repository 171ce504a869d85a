//! The input from which the readings (interpretations) of a request are computed.

use http::{HeaderMap, Method};

use super::{Forward, Route, Routes};
use crate::message::target::Target;

/// A client's request, together with the route that will forward it.
#[derive(Clone, Copy)]
pub struct SentRequest<'a> {
    pub routes: &'a Routes,
    pub route: &'a Route,
    pub forward: &'a Forward,
    /// Whether the request came through a fetch route (`/fetch?url=…`). If so, its `Host` is
    /// unrelated to `route`.
    pub fetched: bool,
    pub method: &'a Method,
    pub target: Target<'a>,
    pub host: &'a [u8],
    pub headers: &'a HeaderMap,
    /// The configured `public_url`, split into its origin and its path.
    pub public_url: (&'a str, &'a str),
}
