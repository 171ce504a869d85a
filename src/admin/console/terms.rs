//! Renders and parses the form with a grant's terms, which is used to create and to edit a grant.

use maud::{Markup, html};

use super::form::FormFields;
use super::layout::sentence;
use super::visit::Visit;
use crate::access::operations::OperationError;
use crate::access::terms::{GrantChange, NewGrant};
use crate::access::views::GrantView;
use crate::secret::{Digest, redact};

/// One field of the form: its name, its label, an example value and its help text.
type Term = [&'static str; 4];

/// The fields that are always visible.
const BASIC_TERMS: [Term; 6] = [
    [
        "allow",
        "Allowed requests",
        "GET /orders/**",
        "One rule a line: methods, and a path below the route. Empty allows everything.",
    ],
    ["expires", "Expires", "30d", "A time from now, or a date such as 2027-01-31. Empty is never."],
    ["rate", "Rate", "10/s", "The most calls in a short period."],
    [
        "quota",
        "Quota",
        "1000/day",
        "The most calls in a long period, which may be a calendar-day or a calendar-month.",
    ],
    [
        "budget",
        "Budget",
        "500000/day",
        "The most units, such as a model's tokens. The route needs a meter.",
    ],
    ["spend", "Spend", "20/month", "The most money, at the route's prices."],
];

/// The fields in the collapsible section of the form.
const ADVANCED_TERMS: [Term; 6] = [
    [
        "uses",
        "Uses of the URL",
        "1",
        "How many tokens it gives. Choose 1 for a URL that goes by mail.",
    ],
    ["token_ttl", "A token lasts", "1h", "Empty is an hour."],
    [
        "max_tokens",
        "Live tokens",
        "100",
        "How many tokens may be valid at once. A further token revokes the oldest. Empty is 100.",
    ],
    ["from", "Addresses", "192.0.2.0/24", "One address or network a line. Empty is anywhere."],
    [
        "require",
        "Required fields",
        "model=small,medium-*",
        "One a line: a field of a JSON body, and the values that it may have.",
    ],
    ["tool", "MCP tools", "search_*", "One name a line. Empty allows all."],
];

/// The names of the fields that take one value per line.
const MULTILINE_FIELDS: [&str; 4] = ["allow", "from", "require", "tool"];

/// The value and the label of each radio button for the kind of grant.
const KINDS: [(&str, &str); 3] = [
    ("", "A URL, which gives tokens that expire"),
    ("key", "A key to paste into an SDK, which lasts as long as the grant"),
    ("cmi5", "A cmi5 fetch URL, which works once"),
];

/// Returns a short hash of the field's value, which is used to detect whether the field was edited.
fn fingerprint(fields: &FormFields, name: &str) -> String {
    hex::encode(&Digest::of(fields.lines(name).join("\n").as_bytes()).0[..8])
}

/// Returns the form fields for editing an existing grant.
///
/// Each field gets a hidden `was_<name>` field with a fingerprint of its original value. Saving the
/// form then changes only the fields that were edited, and does not overwrite changes that someone
/// else has made to other fields in the meantime.
pub fn fields_of_grant(grant: &GrantView) -> FormFields {
    fn to_list(value: &Option<impl ToString>) -> Vec<String> {
        value.iter().map(ToString::to_string).collect()
    }
    let token_ttl = Some(&grant.token_ttl).filter(|_| !grant.is_key());
    let mut fields = FormFields::default();
    for (name, values) in [
        ("client", vec![grant.client.clone()]),
        ("route", grant.routes.clone()),
        ("allow", grant.allow.clone()),
        ("expires", to_list(&grant.expires_at)),
        ("rate", to_list(&grant.rate)),
        ("quota", to_list(&grant.quota)),
        ("budget", to_list(&grant.budget)),
        ("spend", to_list(&grant.spend)),
        ("uses", to_list(&grant.uses)),
        ("token_ttl", to_list(&token_ttl)),
        ("max_tokens", vec![grant.max_tokens.to_string()]),
        ("from", grant.from.clone()),
        ("require", grant.require.clone()),
        ("tool", grant.tools.clone()),
    ] {
        fields.0.extend(values.into_iter().map(|value| (name.into(), value)));
        fields.0.push((format!("was_{name}"), fingerprint(&fields, name)));
    }
    fields
}

/// Converts the submitted form into a request to create a grant.
pub fn new_grant(fields: &FormFields) -> Result<NewGrant, OperationError> {
    let count = |name| {
        let count = fields.non_empty(name).map(|text| text.parse()).transpose();
        count.map_err(|_| OperationError::Invalid(name, "write a whole number".into()))
    };
    Ok(NewGrant {
        client: fields.get("client").into(),
        routes: fields.lines("route"),
        uses: count("uses")?,
        expires: fields.non_empty("expires"),
        token_ttl: fields.non_empty("token_ttl"),
        max_tokens: count("max_tokens")?,
        allow: fields.lines("allow"),
        rate: fields.non_empty("rate"),
        quota: fields.non_empty("quota"),
        budget: fields.non_empty("budget"),
        spend: fields.non_empty("spend"),
        from: fields.lines("from"),
        require: fields.lines("require"),
        tools: fields.lines("tool"),
        cmi5: fields.get("kind") == "cmi5",
        key: fields.get("kind") == "key",
    })
}

/// Converts the submitted form into a change of the fields that were edited. A field that was
/// cleared becomes `off`, which removes the setting.
pub fn change(fields: &FormFields) -> GrantChange {
    let is_edited = |name: &str| {
        fields.non_empty(&format!("was_{name}")).is_some_and(|was| was != fingerprint(fields, name))
    };
    let list = |name| match fields.lines(name) {
        _ if !is_edited(name) => Vec::new(),
        lines if lines.is_empty() => vec!["off".into()],
        lines => lines,
    };
    let single = |name| list(name).pop();
    GrantChange {
        client: is_edited("client").then(|| fields.get("client").into()),
        routes: list("route"),
        uses: single("uses"),
        expires: single("expires"),
        token_ttl: single("token_ttl"),
        max_tokens: single("max_tokens"),
        allow: list("allow"),
        rate: single("rate"),
        quota: single("quota"),
        budget: single("budget"),
        spend: single("spend"),
        from: list("from"),
        require: list("require"),
        tools: list("tool"),
        paused: None,
    }
}

pub struct TermsForm<'a> {
    pub visit: &'a Visit,
    pub fields: &'a FormFields,
    /// The name of the invalid field, and a message that says how to correct it.
    pub error: Option<(&'a str, &'a str)>,
}

impl TermsForm<'_> {
    /// Returns the text below the field `name`: the error if that field is invalid, or else `help`.
    fn help(&self, name: &str, help: &str) -> Markup {
        html! {
            @match self.error.filter(|(input, _)| *input == name) {
                Some((_, why)) => small.error id={ (name) "-help" } role="alert" { (sentence(&redact(why))) },
                None => small id={ (name) "-help" } { (help) },
            }
        }
    }

    fn term(&self, [name, label, example, help]: Term) -> Markup {
        let invalid = self.error.filter(|(input, _)| *input == name).map(|_| "true");
        let value = self.fields.lines(name).join("\n");
        let value = redact(&value);
        let example = format!("e.g. {example}");
        let help_id = format!("{name}-help");
        html! {
            div.wide[name == "allow"] {
                label for=(name) { (label) }
                @if MULTILINE_FIELDS.contains(&name) {
                    textarea id=(name) name=(name) rows="2" placeholder=(example) spellcheck="false"
                        aria-describedby=(help_id) aria-invalid=[invalid] autofocus[invalid.is_some()] { (value) }
                } @else {
                    input id=(name) name=(name) value=(value) placeholder=(example) autocomplete="off" required[name == "client"]
                        aria-describedby=(help_id) aria-invalid=[invalid] autofocus[invalid.is_some()];
                }
                (self.help(name, help))
            }
        }
    }

    /// Renders the form. `grant` is the id of the grant being edited, or `None` for a new grant.
    pub fn render(&self, grant: Option<&str>) -> Markup {
        let Self { visit, fields, error } = *self;
        let all = visit.app.config.routes.all.iter().filter(|route| route.needs_token());
        let mut routes: Vec<_> =
            all.map(|route| route.name.as_str()).chain(fields.all("route")).collect();
        routes.sort_unstable();
        routes.dedup();
        // The collapsible section starts open if one of its fields has a value or an error.
        // `token_ttl` and `max_tokens` have defaults, so a value in them does not open the section.
        let is_set = |[name, ..]: &Term| {
            fields.non_empty(name).is_some() && *name != "token_ttl" && *name != "max_tokens"
                || error.is_some_and(|(input, _)| input == *name || input == "key")
        };
        html! {
            form.card.narrow method="post" {
                (visit.csrf())
                @for (name, value) in fields.0.iter().filter(|(name, _)| name.starts_with("was_")) {
                    input type="hidden" name=(name) value=(value);
                }
                div.fields {
                    (self.term(["client", "Client", "acme", "Who it is for, as lists and logs will show it."]))
                    fieldset aria-describedby="route-help" {
                        legend { "Routes" }
                        @for route in &routes {
                            @let is_chosen = routes.len() == 1 || fields.all("route").any(|chosen| chosen == *route);
                            label.choice { input type="checkbox" name="route" value=(route) checked[is_chosen]; (route) }
                        }
                        (self.help("route", "The APIs that it may call."))
                    }
                    @if grant.is_none() {
                        fieldset.wide {
                            legend { "The client gets" }
                            @for (kind, text) in KINDS {
                                label.choice { input type="radio" name="kind" value=(kind) checked[kind == fields.get("kind")]; (text) }
                            }
                            (self.help("key", ""))
                        }
                    }
                    @for term in BASIC_TERMS { (self.term(term)) }
                }
                details open[ADVANCED_TERMS.iter().any(is_set)] {
                    summary { "Tokens, addresses and body rules" }
                    div.fields { @for term in ADVANCED_TERMS { (self.term(term)) } }
                }
                div.actions {
                    button.primary { @if grant.is_some() { "Save changes" } @else { "Create grant" } }
                    a.button href=(grant.map_or("/grants".into(), |id| format!("/grants/{id}"))) { "Cancel" }
                }
            }
        }
    }
}
