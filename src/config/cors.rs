//! Reads a `cors` section, and derives the default CORS policy of the token path.

use super::reader::Field;
use super::values;
use crate::clock::parse_duration;
use crate::route::Routes;
use crate::route::cors::{Cors, parse_origin};

pub fn read(field: &Field) -> Cors {
    let section =
        field.section(&["origins", "methods", "headers", "expose", "credentials", "max_age"]);
    section.require("origins");
    let names = |key| {
        let names = section.list(key, values::header_name);
        Some(names).filter(|names| !names.is_empty() && !names.iter().any(|name| name == "*"))
    };
    let cors = Cors {
        origins: section.list("origins", parse_origin),
        methods: section.list("methods", values::method),
        headers: names("headers"),
        expose: names("expose"),
        credentials: section.parse("credentials", values::flag).unwrap_or(false),
        max_age: section.parse("max_age", parse_duration).unwrap_or(Cors::default().max_age),
    };
    field.check(
        !(cors.credentials && allows_all(&cors.origins)),
        "list the origins: browsers refuse credentials with \"*\"",
    );
    cors
}

fn allows_all(origins: &[String]) -> bool {
    origins.iter().any(|origin| origin == "*")
}

/// Returns the token path's CORS policy for when `token_cors` is not set. It allows every origin
/// that any route allows, because a page that may call a route also needs to get a token.
pub fn default_for_token_path(routes: &Routes) -> Option<Cors> {
    let policies = || routes.all.iter().filter_map(|route| route.cors.as_ref());
    let mut origins: Vec<String> = policies().flat_map(|cors| cors.origins.clone()).collect();
    origins.sort();
    origins.dedup();
    let credentials = policies().any(|cors| cors.credentials) && !allows_all(&origins);
    (!origins.is_empty()).then(|| Cors { origins, credentials, ..Cors::default() })
}
