//! Forms: what one has sent, and its controls.

use axum::body::Body;
use maud::{Markup, html};

use crate::secret::redact;

#[derive(Default)]
pub struct FormFields(pub Vec<(String, String)>);

impl FormFields {
    pub fn of_query(uri: &http::Uri) -> Self {
        let pairs = form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
        // A secret that was typed into a filter goes into no link.
        Self(pairs.map(|(name, value)| (name.into(), redact(&value).into())).collect())
    }

    /// The server has bounded its size.
    pub async fn of_body(body: Body) -> Self {
        let body = axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default();
        Self(form_urlencoded::parse(&body).into_owned().collect())
    }

    pub fn all(&self, name: &str) -> impl Iterator<Item = &str> {
        self.0.iter().filter(move |(own, _)| own == name).map(|(_, value)| value.as_str())
    }

    pub fn raw(&self, name: &str) -> &str {
        self.all(name).next().unwrap_or_default()
    }

    pub fn get(&self, name: &str) -> &str {
        self.raw(name).trim()
    }

    pub fn given(&self, name: &str) -> Option<String> {
        Some(self.get(name)).filter(|value| !value.is_empty()).map(String::from)
    }

    /// Those that are not blank, of every field with this name.
    pub fn lines(&self, name: &str) -> Vec<String> {
        let lines = self.all(name).flat_map(str::lines).map(str::trim);
        lines.filter(|line| !line.is_empty()).map(String::from).collect()
    }

    /// The same query, with another value for `name`.
    pub fn with(&self, name: &str, value: &str) -> String {
        let others = self.0.iter().filter(|(own, value)| own != name && !value.is_empty());
        let mut query = form_urlencoded::Serializer::new(String::new());
        query
            .extend_pairs(others)
            .extend_pairs((!value.is_empty()).then_some((name, value)))
            .finish()
    }

    pub fn input(&self, name: &str, label: &str, hint: &str) -> Markup {
        html! {
            div {
                label for=(name) { (label) }
                input id=(name) name=(name) value=(self.get(name)) placeholder=(hint) autocomplete="off";
            }
        }
    }

    /// Of values and their labels. The first is the default.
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
