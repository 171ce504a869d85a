//! Reads the `vault` section, and the secrets that are written as `{vault: mount/name#field}`.

use std::path::PathBuf;
use std::time::Duration;

use super::reader::{Field, Section};
use super::{ConfigScope, values};
use crate::credential::vault::{
    self, Fetcher, LoginSecret, RefusedLogin, Vault, VaultApi, VaultLogin,
};
use crate::message::origin::Origin;
use crate::secret::Secret;
use crate::upstream::endpoint::ConnectOptions;

/// The file in which Kubernetes puts a pod's service account token.
const SERVICE_ACCOUNT: &str = "/var/run/secrets/kubernetes.io/serviceaccount/token";

pub const KEYS: &[&str] = &["url", "ca", "namespace", "token", "approle", "kubernetes", "refresh"];

fn path(text: &str) -> Result<String, &'static str> {
    let is_plain = |segment: &str| {
        !matches!(segment, "" | "." | "..")
            && segment
                .bytes()
                .all(|byte| byte.is_ascii_alphanumeric() || b"-_.@+=:".contains(&byte))
    };
    match text.trim_matches('/').split('/').all(is_plain) {
        true => Ok(text.trim_matches('/').into()),
        false => Err("write a path of letters, digits and -_.@+=:"),
    }
}

/// Parses `mount/name#field` into the secret's path in the vault's API and the field's name. A
/// mount with several segments is ended by two slashes, as in `team/kv//name#field`.
fn reference(text: &str) -> Result<(String, &str), &'static str> {
    const FORM: &str =
        "write the mount, the secret's name and its field, as in secret/extapi#password";
    let (location, field) =
        text.split_once('#').filter(|(_, field)| !field.is_empty()).ok_or(FORM)?;
    let (mount, name) = location.split_once("//").or(location.split_once('/')).ok_or(FORM)?;
    Ok((format!("{}/data/{}", path(mount)?, path(name)?), field))
}

/// Reads a secret that Keyward logs in to the vault with. For `{file: PATH}`, only the path is
/// kept, and the file is not read now.
fn proof(field: &Field) -> Option<LoginSecret> {
    match field.node.get("file") {
        Some(_) => field.section(&["file"]).get("file")?.path().map(LoginSecret::File),
        None => field.secret_if(true).map(LoginSecret::Text),
    }
}

fn login(section: &Section) -> Option<VaultLogin> {
    let mount =
        |method: &Section, default: &str| method.parse("mount", path).unwrap_or(default.into());
    match ["token", "approle", "kubernetes"].map(|key| section.get(key)) {
        [Some(token), None, None] => proof(token).map(VaultLogin::Token),
        [None, Some(approle), None] => {
            let method = approle.section(&["role_id", "secret_id", "mount"]);
            Some(VaultLogin::AppRole {
                mount: mount(&method, "approle"),
                role_id: method.require("role_id")?.secret_if(true)?,
                secret_id: proof(method.require("secret_id")?)?,
            })
        }
        [None, None, Some(kubernetes)] => {
            let method = kubernetes.section(&["role", "token", "mount"]);
            let default = || Some(LoginSecret::File(SERVICE_ACCOUNT.into()));
            Some(VaultLogin::Kubernetes {
                mount: mount(&method, "kubernetes"),
                role: method.require("role")?.text()?.into(),
                token: method.get("token").map_or_else(default, |token| proof(token))?,
            })
        }
        _ => section.field.fail("give one of token, approle and kubernetes"),
    }
}

/// Whether the command needs the vault. A command that reads no credentials still needs it if the
/// URL of the store or of a Redis sentinel is kept in the vault.
pub fn is_needed(top: &Section) -> bool {
    let sentinels = top.get("redis").and_then(|redis| redis.node.get("sentinels"));
    let store_nodes = top.get("store").map(|store| store.node).into_iter().chain(sentinels);
    top.field.context.need == ConfigScope::All || { store_nodes }.any(|node| node.mentions("vault"))
}

/// Returns the file in which a worker remembers a refused login. It is beside a SQLite store that
/// the config names directly, or else in systemd's state folder or the config's folder.
fn refusal_file(top: &Section) -> Option<PathBuf> {
    let context = top.field.context;
    let store = top.get("store").filter(|store| !store.is_map()).and_then(Field::text);
    let store = store.filter(|text| !text.contains(':')).map(|path| context.folder.join(path));
    let state = std::env::var_os("STATE_DIRECTORY").map(PathBuf::from);
    let folder =
        store.map(|store| store.with_file_name("")).or(state).unwrap_or(context.folder.into());
    context.is_worker.then(|| folder.join("vault-login.json"))
}

pub fn read(top: &Section, section: &Section, connect: ConnectOptions) -> Option<Fetcher> {
    let url = section.require("url")?;
    let (origin, base) = url.parse(Origin::parse)?;
    if !origin.tls && !origin.is_loopback() {
        url.warn("secrets travel unencrypted from another machine; use https://");
    }
    let api = VaultApi::new(origin, base, section.parse("namespace", path), connect);
    let refresh =
        section.parse("refresh", values::at_least_a_second).unwrap_or(Duration::from_secs(60));
    Some(Fetcher::new(Vault::new(
        api,
        login(section)?,
        RefusedLogin::load(refusal_file(top)),
        refresh,
    )))
}

impl Field<'_> {
    /// Checks the syntax of a vault reference without fetching the secret.
    pub(super) fn check_vault_reference(&self) -> Option<()> {
        self.parse(reference).map(drop)
    }

    /// Returns the secret from the snapshot in `Files`, or else fetches it. If the vault is
    /// unavailable during a reload, the previous config's value is used, with a warning.
    pub(super) fn secret_from_vault(&self) -> Option<Secret> {
        let (path, name) = self.parse(reference)?;
        let Some(fetcher) = self.context.vault.get() else {
            return self
                .fail("this needs a valid vault section, and cannot be used inside that section");
        };
        let files = self.context.files;
        let fetch = || fetcher.fetch(&path).map(|all| vault::field(&all, name).unwrap_or_default());
        let text = match files.vault_value(&path, name).map_or_else(fetch, Ok) {
            Ok(text) if text.is_empty() => {
                return self.fail(format!("the secret at {path} has no text in this field"));
            }
            Ok(text) => text,
            Err(why) if why.is_lasting => return self.fail(why),
            Err(why) => {
                let Some(previous) = files.previous_vault_value(&path, name) else {
                    return self.fail_for_now(why);
                };
                self.warn(format!("{why}; the last value serves"));
                previous
            }
        };
        files.record_vault_value(&path, name, &text);
        Some(Secret::new(text.trim_end_matches(['\r', '\n'])))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_mount_may_have_several_segments() {
        assert_eq!(reference("kv/a/b#c"), Ok(("kv/data/a/b".into(), "c")));
        assert_eq!(reference("team/kv//a#c"), Ok(("team/kv/data/a".into(), "c")));
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_reference_stays_a_plain_path(text in "[ab./?% ]{0,9}#?a") {
            if let Ok((path, _)) = reference(&text) {
                prop_assert!(!path.contains(['?', '%', ' ']) && path.split('/').all(|segment| !matches!(segment, "" | "..")));
            }
        }
    }
}
