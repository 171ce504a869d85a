//! Reads a secret, which is written as literal text, `{env: NAME}`, `{file: PATH}` or `{vault: …}`.

use super::reader::{Field, read_variable};
use super::yaml::YamlValue;
use super::{ConfigScope, text};
use crate::secret::Secret;

/// The placeholder for a secret that the command does not need.
const UNREAD: &str = "unread-secret";

impl Field<'_> {
    /// Whether the command reads the secrets and key files that only a running server needs.
    pub fn reads_secrets(&self) -> bool {
        self.context.need == ConfigScope::All
    }

    /// Reads a single-line secret. If the command does not need secrets, a reference yields a
    /// placeholder.
    pub fn secret(&self) -> Option<Secret> {
        self.secret_if(self.reads_secrets())
    }

    pub fn non_empty_secret(&self) -> Option<Secret> {
        let secret = self.secret()?;
        if secret.expose().is_empty() { self.fail("give this a value") } else { Some(secret) }
    }

    /// Reads a secret that may have several lines, such as a private key. It is written as a file's
    /// path, `{file: PATH}`, `{env: NAME}` or `{vault: …}`.
    pub fn secret_document(&self) -> Option<Secret> {
        const FORM: &str = "write a file's path, or {env: NAME}";
        if self.is_reference() {
            return match self.section(&["env", "file", "vault"]).single_entry(FORM)? {
                ("vault", field) => field.secret_from_vault(),
                ("env", field) => field.secret_from_env(),
                (_, field) => field.secret_from_file(),
            };
        }
        // Reject text that looks like the secret itself rather than a path. Otherwise the error for
        // a missing file would quote the secret.
        let text = self.text()?;
        if text.contains(['\n', '{']) || text.contains("-----") || text.len() > 255 {
            return self.fail(FORM);
        }
        self.secret_from_file()
    }

    /// Reads a single-line secret. A reference to a variable, a file or the vault is resolved only
    /// if `needed` is true, and otherwise yields a placeholder.
    pub fn secret_if(&self, needed: bool) -> Option<Secret> {
        let text = match &self.node.value {
            YamlValue::Text { clipped: true, .. } => {
                return self.fail(
                    "YAML takes part of this for an anchor or a comment; put it in 'single quotes'",
                );
            }
            YamlValue::Text { text, .. } => Secret::new(text.trim_end_matches('\n')),
            YamlValue::List(_) => {
                return self.fail("put a value that starts with [ in 'single quotes'");
            }
            YamlValue::Map(_) => {
                let (source, field) = self.section(&["env", "file", "vault"]).single_entry(
                    "write {env: NAME}, {file: PATH}, {vault: PATH#FIELD}, or the text in 'single \
                     quotes'",
                )?;
                match source {
                    "vault" if !needed => {
                        field.check_vault_reference().map(|()| Secret::new(UNREAD))?
                    }
                    "vault" => field.secret_from_vault()?,
                    _ if !needed => field.text().map(|_| Secret::new(UNREAD))?,
                    "env" => field.secret_from_env()?,
                    _ => field.secret_from_file()?,
                }
            }
        };
        match text.expose() {
            "" if !self.node.quoted => {
                self.fail("this secret is empty; if that is meant, write ''")
            }
            text if text.contains(char::is_control) => self.fail(
                "this secret has a second line, perhaps of spaces, or a control character; \
                 remove it",
            ),
            typed => {
                if let Some(mistake) = likely_mistake(typed) {
                    self.warn(format!("this secret {mistake}, and is used exactly as written"));
                }
                Some(text)
            }
        }
    }

    fn secret_from_env(&self) -> Option<Secret> {
        let name = self.text()?;
        read_variable(name).map_or_else(
            |why| {
                self.fail(
                    why.replace("NAME", name).replace("set it", "set it, or use {file: PATH}"),
                )
            },
            |text| Some(Secret::new(text)),
        )
    }

    fn secret_from_file(&self) -> Option<Secret> {
        match text::decode(&self.file()?).map(Secret::new) {
            Ok(text) => Some(Secret::new(text.expose().trim_end_matches('\n'))),
            Err(_) => self.fail("the file is not text; save it as UTF-8"),
        }
    }
}

/// Describes a common mistake that `secret` appears to contain. The text could also be intended, so
/// the caller only warns.
fn likely_mistake(secret: &str) -> Option<&'static str> {
    let is_variable = secret.strip_prefix('$').is_some_and(|name| {
        name.starts_with('{') || name.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_')
    });
    if is_variable
        || ["env:", "file:"].iter().any(|word| secret.trim_start_matches('{').starts_with(word))
    {
        Some("looks like a reference, which is written {env: NAME} or {file: PATH} without quotes")
    } else if secret.starts_with(['‘', '“']) {
        Some("starts with a curly quote")
    } else {
        (secret.trim() != secret).then_some("starts or ends with a space")
    }
}
