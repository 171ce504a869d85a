//! Tests of OAuth refresh tokens that the provider rotates at each use.

use std::sync::{Arc, Mutex};

use crate::harness::*;

/// A special token lifetime that makes the provider answer slowly. The answer takes longer than the
/// 10 s lease that a node holds on the refresh token.
const SLOW: u64 = 7200;

/// An OAuth provider. Like real providers, it revokes all tokens when an old refresh token is
/// reused.
struct Provider {
    server: Upstream,
    /// The sequence number of the current refresh token and access token. `None` means that all
    /// tokens are revoked.
    newest: Arc<Mutex<Option<u32>>>,
}

impl Provider {
    fn start(at: u32, life: u64) -> Self {
        Self::with_refresh_life(at, life, 0)
    }

    /// `refresh_life` is the lifetime that the provider states for its refresh tokens, in seconds.
    fn with_refresh_life(at: u32, life: u64, refresh_life: u64) -> Self {
        let newest = Arc::new(Mutex::new(Some(at)));
        let state = newest.clone();
        let server = Upstream::start(move |request, wire| {
            if request.target() != "/v1/token" && state.lock().unwrap().is_none() {
                return wire.reply(401, &[], "");
            } else if request.target() != "/v1/token" {
                return wire.reply(200, &[], format!("{:?} refresh-secret-0", request.headers));
            }
            let mut state = state.lock().unwrap();
            let is_shown =
                |number: &u32| request.text().contains(&format!("=refresh-secret-{number}&"));
            *state = state.filter(is_shown).map(|number| number + 1);
            let Some(number) = *state else {
                return wire.reply(400, &[], r#"{"error":"invalid_grant"}"#);
            };
            drop(state);
            lag(if life == SLOW { 13_000 } else { 400 });
            let tokens = json!({
                "access_token": format!("access-secret-{number}"),
                "refresh_token": format!("refresh-secret-{number}"),
                "expires_in": life,
                "refresh_expires_in": refresh_life,
            });
            wire.reply(200, &[], tokens.to_string());
        });
        Self { server, newest }
    }

    fn newest(&self) -> Option<u32> {
        *self.newest.lock().unwrap()
    }

    fn node(&self, store: &Store) -> Keyward {
        let url = self.server.url();
        let oauth = format!(
            "{{token_url: '{url}/token', client_id: app, refresh_token: refresh-secret-0}}"
        );
        let route =
            format!("{{path: /extapi, upstream: '{url}', credential: {{oauth2: {oauth}}}}}");
        let keyward = Keyward::prepare(&format!("{}\nroutes: {{extapi: {route}}}", store.line()));
        keyward.guard("-secret-");
        keyward
    }
}

#[test]
fn nodes_share_one_chain_through_reloads_crashes_and_checks() {
    for store in [Store::sqlite(), Store::redis()] {
        let provider = Provider::start(0, 2);
        let mut nodes = [provider.node(&store).started(), provider.node(&store).started()];
        let auth = nodes[0].auth(&[]);
        let call_all = |nodes: &[Keyward; 2]| {
            for response in at_once(8, |index| nodes[index % 2].send("GET /extapi", &[&auth])) {
                assert_eq!(response.status(), 200);
                assert!(!response.text().contains("-secret-"));
            }
        };
        call_all(&nodes);
        assert!(provider.newest() < Some(3));
        nodes[1].restart();
        // The reload comes while a refresh is under way.
        eventually("a second refresh", || {
            nodes[0].status(&auth) == 200 && provider.newest() >= Some(2)
        });
        nodes[0].reload();
        nodes[1].ok(&["check", "--upstreams"]);
        eventually("a fourth refresh", || {
            call_all(&nodes);
            provider.newest().unwrap() >= 4
        });
        assert!(!store.content().contains("-secret-"));
    }
}

#[test]
fn an_archive_carries_the_newest_and_never_brings_back_an_older() {
    for (from, to) in [(Store::sqlite(), Store::redis()), (Store::redis(), Store::sqlite())] {
        let provider = Provider::start(0, 2);
        let old = provider.node(&from);
        let new = provider.node(&to);
        old.ok(&["check", "--upstreams"]);
        let archive = old.ok(&["store", "export", "-"]);
        assert!(!archive.contains("-secret-"));
        new.write("archive", archive);
        for expected in [2, 3] {
            new.ok(&["store", "import", "--replace", new.path("archive").to_str().unwrap()]);
            eventually("the next refresh", || {
                new.ok(&["check", "--upstreams"]);
                provider.newest() != Some(expected - 1)
            });
            assert_eq!(provider.newest(), Some(expected));
        }
    }
}

#[test]
fn one_that_the_store_could_not_take_is_stored_when_it_can() {
    let store = Store::redis();
    let Store::Redis(redis) = &store else { unreachable!() };
    let provider = Provider::start(0, 3600);
    let keyward = provider.node(&store);
    let auth = format!(
        "auth-token: {}",
        text(&keyward.json(&["grant", "create", "a", "--key"])["access_token"])
    );
    let keyward = keyward.started();
    let mut waiting = keyward.open("GET /extapi", &[&auth]);
    eventually("the refresh", || provider.newest() == Some(1));
    redis.ask::<()>("CONFIG SET min-replicas-to-write 1");
    assert_eq!(waiting.message().status(), 200);
    redis.ask::<()>("CONFIG SET min-replicas-to-write 0");
    provider.node(&store).ok(&["check", "--upstreams"]);
    assert_eq!(provider.newest(), Some(1));
}

#[test]
fn one_that_an_earlier_release_sealed_still_opens() {
    let store = Store::sqlite();
    let provider = Provider::start(1, 3600);
    let keyward = provider.node(&store);
    keyward.write("archive", include_str!("../fixtures/sealed-1.jsonl"));
    keyward.ok(&["store", "import", keyward.path("archive").to_str().unwrap()]);
    keyward.ok(&["check", "--upstreams"]);
    assert_eq!(provider.newest(), Some(2));
}

#[test]
fn a_slow_answer_is_waited_for_and_the_old_token_never_sent_again() {
    let store = Store::sqlite();
    let provider = Provider::start(0, SLOW);
    let nodes = [provider.node(&store).started(), provider.node(&store).started()];
    let auth = nodes[0].auth(&[]);
    at_once(2, |index| eventually("a token", || nodes[index].status(&auth) == 200));
    assert_eq!(provider.newest(), Some(1));
}

#[test]
fn a_revoked_one_is_reported_plainly() {
    let store = Store::sqlite();
    let provider = Provider::start(0, 3600);
    let keyward = provider.node(&store).started();
    let auth = keyward.auth(&[]);
    assert_eq!(keyward.status(&auth), 200);
    *provider.newest.lock().unwrap() = None;
    assert_eq!(keyward.status(&auth), 401);
    for _ in 0..3 {
        pause(1100);
        keyward.send("GET /extapi", &[&auth]).is_refusal(502, "credential_unavailable");
    }
    assert_has(&keyward.read("error.log"), "the refresh token has been revoked");
    assert_has(&keyward.run(&["check", "--upstreams"]).stdout, "put it in the config");
}

#[test]
fn a_quiet_route_uses_its_refresh_token_before_it_expires_and_no_more_often() {
    let store = Store::sqlite();
    let provider = Provider::with_refresh_life(0, 3600, 4);
    let _nodes = [provider.node(&store).started(), provider.node(&store).started()];
    eventually("a third refresh without any call", || provider.newest() == Some(3));

    let store = Store::sqlite();
    let provider = Provider::start(0, 2);
    let _node = provider.node(&store).started();
    eventually("the refresh at the start", || provider.newest() == Some(1));
    pause(3000);
    provider.server.saw(1);
}
