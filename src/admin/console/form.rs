//! Parses submitted HTML forms, and renders form controls that show the submitted values.

use axum::body::Body;
use maud::{Markup, html};

use crate::secret::redact;

/// The names and values of a form, in the order in which they were sent. A name may be repeated.
#[derive(Default)]
pub struct FormFields(pub Vec<(String, String)>);

impl FormFields {
    pub fn of_query(uri: &http::Uri) -> Self {
        let pairs = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
        // Query values are copied into links, so redact any secret that was typed into a filter.
        Self(pairs.map(|(name, value)| (name.into(), redact(&value).into())).collect())
    }

    /// Parses a URL-encoded body. No size limit is needed here, because the admin listener already
    /// limits the size of every request body.
    pub async fn of_body(body: Body) -> Self {
        let body = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
        Self(form_urlencoded::parse(&body).into_owned().collect())
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(field, _)| field == name).map(|(_, value)| value.as_str())
    }

    /// Returns the first value of the field `name` without trimming it, or `""` if it is missing.
    pub fn raw(&self, name: &str) -> &str {
        self.all(name).next().unwrap_or_default()
    }

    /// Returns the first value of the field `name`, trimmed, or `""` if it is missing.
    pub fn get(&self, name: &str) -> &str {
        self.raw(name).trim()
    }

    /// Returns the first value of the field `name`, trimmed, or `None` if it is missing or blank.
    pub fn non_empty(&self, name: &str) -> Option<String> {
        Some(self.get(name)).filter(|value| !value.is_empty()).map(String::from)
    }

    /// Returns the trimmed, non-blank lines of all fields called `name`.
    pub fn lines(&self, name: &str) -> Vec<String> {
        let lines = self.all(name).flat_map(str::lines).map(str::trim);
        lines.filter(|line| !line.is_empty()).map(String::from).collect()
    }

    /// Encodes the fields as a query string, with `name` set to `value`. Empty fields are left out.
    pub fn query_with(&self, name: &str, value: &str) -> String {
        let others = self.0.iter().filter(|(field, value)| field != name && !value.is_empty());
        let mut query = form_urlencoded::Serializer::new(String::new());
        query
            .extend_pairs(others)
            .extend_pairs((!value.is_empty()).then_some((name, value)))
            .finish()
    }

    pub fn input(&self, name: &str, label: &str, placeholder: &str) -> Markup {
        html! {
            div {
                label for=(name) { (label) }
                input id=(name) name=(name) value=(self.get(name)) placeholder=(placeholder) autocomplete="off";
            }
        }
    }

    /// Returns a labelled drop-down list. Each option is a value and its label. The first option is
    /// the default.
    pub fn select(&self, name: &str, label: &str, options: &[(&str, &str)]) -> Markup {
        html! {
            div {
                label for=(name) { (label) }
                select id=(name) name=(name) {
                    @for (value, text) in options {
                        option value=(value) selected[*value == self.get(name)] { (text) }
                    }
                }
            }
        }
    }
}
