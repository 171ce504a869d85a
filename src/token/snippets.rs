//! Lines that make a client's first call when they are pasted.

use serde_json::{Value, json};

use crate::access::body_rules::parse_rule;
use crate::store::Terms;

/// A request that the grant allows, and that changes nothing if the grant allows such a one.
pub struct Sample {
    method: String,
    url: String,
    authorization: String,
    body: Option<String>,
}

fn shell(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

impl Sample {
    pub fn new(terms: &Terms, base_url: &str, token: &str) -> Self {
        let mut rules = terms.allow.iter().filter_map(|rule| {
            let mut words = rule.split_whitespace();
            Some((words.next()?.to_ascii_uppercase(), words.next()?))
        });
        let reads = |methods: &str| methods.split(',').any(|own| matches!(own, "GET" | "*"));
        let read = rules.clone().find(|(methods, _)| reads(methods));
        let (methods, path) = read.or_else(|| rules.next()).unwrap_or(("GET".into(), "/"));
        let method = if reads(&methods) { "GET" } else { methods.split(',').next().unwrap_or("") };
        let path = path.strip_suffix("**").unwrap_or(path).replace('*', "1");
        let path = if path == "/" { &path } else { path.trim_end_matches('/') };
        let path = percent_encoding::utf8_percent_encode(path, percent_encoding::CONTROLS);

        let mut body = json!({});
        for (field, values) in terms.require.iter().filter_map(|rule| parse_rule(rule).ok()) {
            let place = field.split('.').fold(&mut body, |outer, key| {
                if !outer.is_object() {
                    *outer = json!({});
                }
                &mut outer[key]
            });
            let value = values[0].replace('*', "");
            let scalar =
                value.parse().ok().filter(|own: &Value| own.is_number() || own.is_boolean());
            *place = scalar.unwrap_or(value.into());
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
        words.extend(self.url.contains(['{', '[']).then(|| "-g".into()));
        match &*self.method {
            "GET" => {}
            "HEAD" => words.push("-I".into()),
            method => words.push(format!("-X {}", shell(method))),
        }
        words.push(format!("-H 'Authorization: {}'", self.authorization));
        if let Some(body) = &self.body {
            words.push(format!("-H 'Content-Type: application/json' -d {}", shell(body)));
        }
        words.push(shell(&self.url));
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
