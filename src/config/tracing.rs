//! Reads the `tracing` setting, which says where spans are sent.

use std::collections::BTreeMap;

use percent_encoding::percent_decode_str;

use super::reader::{Field, read_variable};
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

/// Returns the attributes that describe this service. A value in the config overrides
/// OpenTelemetry's environment variables, which override the defaults.
fn resource(configured_name: Option<&str>) -> Vec<(String, String)> {
    let defaults = [("service.name", "keyward"), ("service.version", env!("CARGO_PKG_VERSION"))];
    let mut all = BTreeMap::from(defaults.map(|(key, value)| (key.to_owned(), value.to_owned())));
    let listed = read_variable("OTEL_RESOURCE_ATTRIBUTES").unwrap_or_default();
    let decode = |text: &str| percent_decode_str(text.trim()).decode_utf8_lossy().into_owned();
    let pairs = listed.split(',').filter_map(|pair| pair.split_once('='));
    all.extend(pairs.map(|(key, value)| (decode(key), decode(value))));
    let name = configured_name.map(String::from).or(read_variable("OTEL_SERVICE_NAME").ok());
    all.extend(name.map(|name| ("service.name".into(), name)));
    all.into_iter().collect()
}

/// Returns the methods that may name a span. OpenTelemetry limits them, because a client could
/// otherwise create any number of span names.
fn known_methods() -> Vec<String> {
    let listed = read_variable("OTEL_INSTRUMENTATION_HTTP_KNOWN_METHODS");
    let listed =
        listed.as_deref().unwrap_or("GET,HEAD,POST,PUT,PATCH,DELETE,OPTIONS,QUERY,CONNECT,TRACE");
    listed.split(',').map(|method| method.trim().into()).collect()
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
    let resource = resource(get("service_name").and_then(Field::text));
    let url = section.as_ref().map_or(Some(field), |section| section.require("endpoint"))?;
    let (origin, path) = url.parse(Origin::parse)?;
    let path = if matches!(path, "" | "/") { "/v1/traces" } else { path };
    let endpoint = Endpoint::new(origin, network.service_options(get("ca").and_then(tls::roots)));
    Some(Tracing {
        sample,
        known_methods: known_methods(),
        exporter: Exporter::new(endpoint, path.into(), headers, &resource),
    })
}
