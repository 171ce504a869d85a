//! What the readings of a request are worked out from.

use http::{HeaderMap, Method};

use super::{Forward, Route, Routes};
use crate::message::target::Target;

/// A request as it reached the route that is to forward it.
#[derive(Clone, Copy)]
pub struct SentRequest<'a> {
    pub routes: &'a Routes,
    pub route: &'a Route,
    pub forward: &'a Forward,
    /// Whether it came through a fetch route, where its `Host` says nothing of `route`.
    pub fetched: bool,
    pub method: &'a Method,
    pub target: Target<'a>,
    pub host: &'a [u8],
    pub headers: &'a HeaderMap,
    /// The origin and the path of `public_url`.
    pub public_url: (&'a str, &'a str),
}
