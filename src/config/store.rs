//! Reads `store` and `redis`, which say where grants and tokens are kept.

use super::reader::{Field, Section};
use super::{check_folder, tls, values};
use crate::secret::Secret;
use crate::store::{RedisSettings, StoreLocation, parse_redis_url};

const FORM: &str = "write the path of a SQLite file, with no colon, or a redis:// or rediss:// URL";

pub fn read(top: &Section) -> StoreLocation {
    let settings = top.section("redis", &["prefix", "ca", "replicas", "sentinels"]);
    let store = top.get("store");
    let text =
        store.and_then(|field| field.secret_if(true)).unwrap_or_else(|| Secret::new("keyward.db"));
    let Some(field) =
        store.filter(|_| text.expose().starts_with("redis") && text.expose().contains("://"))
    else {
        let path = top.field.context.folder.join(text.expose());
        if let Some(field) = store {
            // A path with a colon is probably a Redis URL with a missing or mistyped scheme.
            // Treating it as a file would give each node a separate SQLite store.
            let is_url = text.expose().contains(':');
            match !is_url && !text.expose().is_empty() {
                true => check_folder(field, &path),
                false => field.check(false, FORM),
            }
        }
        if let Some(redis) = top.get("redis") {
            redis.warn("this has no effect, because store is not a redis:// URL");
        }
        return StoreLocation::Sqlite(path);
    };
    let sentinels = settings.get("sentinels").map(Field::list).unwrap_or_default();
    StoreLocation::Redis(Box::new(RedisSettings {
        url: validated_url(field, text),
        sentinels: sentinels
            .iter()
            .filter_map(|field| Some(validated_url(field, field.secret_if(true)?)))
            .collect(),
        ca: settings.get("ca").and_then(tls::pem),
        prefix: settings.get("prefix").and_then(Field::text).unwrap_or("keyward:").into(),
        replicas: settings.parse("replicas", values::number(0..=100)).unwrap_or(0),
    }))
}

fn validated_url(field: &Field, url: Secret) -> Secret {
    if let Err(why) = parse_redis_url(url.expose()) {
        field.fail::<()>(why);
    }
    url
}
