//! Generates curl, Python and JavaScript snippets that a client can paste to make its first call.

use serde_json::{Value, json};

use crate::access::body_rules::parse_rule;
use crate::store::Terms;

/// An example request that the grant allows. It is a GET if any of the grant's rules allows GET, so
/// that running the example changes nothing.
pub struct Sample {
    method: String,
    url: String,
    authorization: String,
    body: Option<String>,
}

/// Quotes `text` as a single word for a POSIX shell.
fn shell_quote(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

impl Sample {
    pub fn new(terms: &Terms, base_url: &str, token: &str) -> Self {
        let mut rules = terms.allow.iter().filter_map(|rule| {
            let mut words = rule.split_whitespace();
            Some((words.next()?.to_ascii_uppercase(), words.next()?))
        });
        let allows_get =
            |methods: &str| methods.split(',').any(|method| matches!(method, "GET" | "*"));
        let get_rule = rules.clone().find(|(methods, _)| allows_get(methods));
        let (methods, path) = get_rule.or_else(|| rules.next()).unwrap_or(("GET".into(), "/"));
        let method =
            if allows_get(&methods) { "GET" } else { methods.split(',').next().unwrap_or("") };
        let path = path.strip_suffix("**").unwrap_or(path).replace('*', "1");
        let path = if path == "/" { &path } else { path.trim_end_matches('/') };
        let path = percent_encoding::utf8_percent_encode(path, percent_encoding::CONTROLS);

        // Build a JSON body that satisfies each `require` rule, using the rule's first allowed
        // value.
        let mut body = json!({});
        for (field, values) in terms.require.iter().filter_map(|rule| parse_rule(rule).ok()) {
            let slot = field.split('.').fold(&mut body, |outer, key| {
                if !outer.is_object() {
                    *outer = json!({});
                }
                &mut outer[key]
            });
            let value = values[0].replace('*', "");
            let scalar =
                value.parse().ok().filter(|json: &Value| json.is_number() || json.is_boolean());
            *slot = scalar.unwrap_or(value.into());
        }
        Self {
            method: method.into(),
            url: format!("{}{path}", base_url.trim_end_matches('/')),
            authorization: format!("Bearer {token}"),
            body: matches!(method, "POST" | "PUT" | "PATCH").then(|| body.to_string()),
        }
    }

    fn headers(&self) -> Value {
        let mut headers = json!({"Authorization": self.authorization});
        if self.body.is_some() {
            headers["Content-Type"] = "application/json".into();
        }
        headers
    }

    pub fn curl(&self) -> String {
        let mut words = vec!["curl".to_owned()];
        // Without `-g`, curl would expand braces and brackets in the URL as a glob.
        words.extend(self.url.contains(['{', '[']).then(|| "-g".into()));
        match &*self.method {
            "GET" => {}
            "HEAD" => words.push("-I".into()),
            method => words.push(format!("-X {}", shell_quote(method))),
        }
        words.push(format!("-H 'Authorization: {}'", self.authorization));
        if let Some(body) = &self.body {
            words.push(format!("-H 'Content-Type: application/json' -d {}", shell_quote(body)));
        }
        words.push(shell_quote(&self.url));
        words.join(" ")
    }

    pub fn python(&self) -> String {
        let mut arguments = format!("{}, headers={}", json!(self.url), self.headers());
        if self.method != "GET" {
            arguments += &format!(", method={}", json!(self.method));
        }
        if let Some(body) = &self.body {
            arguments += &format!(", data={}.encode()", json!(body));
        }
        format!(
            "from urllib.request import Request, urlopen\n\
             request = Request({arguments})\n\
             print(urlopen(request).read().decode())"
        )
    }

    pub fn javascript(&self) -> String {
        let mut options = json!({"headers": self.headers()});
        if self.method != "GET" {
            options["method"] = json!(self.method);
        }
        if let Some(body) = &self.body {
            options["body"] = json!(body);
        }
        let url = json!(self.url);
        format!(
            "fetch({url}, {options})\n  .then((response) => response.text())\n  .then(console.log);"
        )
    }
}
