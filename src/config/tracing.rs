//! Reads the `tracing` setting, which says where spans are sent.

use super::reader::Field;
use super::tls;
use super::upstream::Network;
use crate::message::headers::{self, CasedName};
use crate::message::origin::Origin;
use crate::trace::{Exporter, Tracing};
use crate::upstream::endpoint::Endpoint;

fn fraction(text: &str) -> Result<f64, &'static str> {
    let fraction = text.parse().ok().filter(|fraction| (0.0..=1.0).contains(fraction));
    fraction.ok_or("write a number from 0 to 1, such as 0.1")
}

/// Reads `tracing`, which is either the collector's URL or a section with an `endpoint`.
pub fn read(field: &Field, network: &Network) -> Option<Tracing> {
    let section = field
        .is_map()
        .then(|| field.section(&["endpoint", "sample", "service_name", "headers", "ca"]));
    let get = |key| section.as_ref()?.get(key);
    let header = |(name, value): (&str, Field)| {
        let name = CasedName::editable(name).map_or_else(|why| value.fail(why), Some)?;
        Some((name, headers::value(value.non_empty_secret()?.expose().to_owned())))
    };
    let headers = get("headers")
        .map(Field::entries)
        .unwrap_or_default()
        .into_iter()
        .filter_map(header)
        .collect();
    let sample = get("sample").and_then(|field| field.parse(fraction)).unwrap_or(1.0);
    let service_name = get("service_name").and_then(Field::text).unwrap_or("keyward");
    let url = section.as_ref().map_or(Some(field), |section| section.require("endpoint"))?;
    let (origin, path) = url.parse(Origin::parse)?;
    let path = if matches!(path, "" | "/") { "/v1/traces" } else { path };
    let endpoint = Endpoint::new(origin, network.service_options(get("ca").and_then(tls::roots)));
    Some(Tracing {
        sample,
        exporter: Exporter::new(endpoint, path.into(), headers, service_name.into()),
    })
}
