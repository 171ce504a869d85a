//! Signing in to an upstream with OAuth 2.0 client credentials (RFC 6749, section 4.4).
//!
//! The token is cached and renewed ahead of its end, and at most one renewal is in flight.

use std::sync::Arc;
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use pingora_http::RequestHeader;
use serde_json::Value;
use tokio::sync::Mutex;

use super::auth;
use super::auth::{Auth, Fields};
use super::client::call;
use super::endpoint::Endpoint;
use crate::message::headers::Head;
use crate::secret::Secret;

const TIMEOUT: Duration = Duration::from_secs(10);

/// The least time between two token requests, so that no failure can flood the token endpoint.
const PAUSE: Duration = Duration::from_secs(1);

/// For a response without `expires_in`. A token that ends sooner is replaced at its first 401.
const ASSUMED_LIFE: u64 = 300;

pub struct Client {
    pub endpoint: Endpoint,
    pub target: String,
    pub id: Secret,
    pub secret: Secret,
    /// Whether the id and secret go in the body instead of Basic auth.
    pub in_form: bool,
    /// `scope`, `audience` and the like.
    pub params: Vec<(String, String)>,
    /// The fields of the response that the upstream's URL uses.
    pub fields: Vec<String>,
    /// The route's other secrets; `None` with the echo guard off.
    pub guarded: Option<Vec<Secret>>,
}

#[derive(Clone)]
struct State {
    token: Result<Token, String>,
    asked_at: Option<Instant>,
    renew_at: Instant,
}

#[derive(Clone)]
struct Token {
    auth: Arc<Auth>,
    text: Secret,
    ends_at: Instant,
}

pub struct OAuth {
    pub client: Client,
    state: ArcSwap<State>,
    renewing: Arc<Mutex<()>>,
}

impl OAuth {
    pub fn new(client: Client) -> Arc<Self> {
        let state =
            State { token: Err("no token yet".into()), asked_at: None, renew_at: Instant::now() };
        Arc::new(Self { client, state: ArcSwap::from_pointee(state), renewing: Arc::default() })
    }

    pub async fn auth(self: &Arc<Self>) -> Result<Arc<Auth>, String> {
        if Instant::now() >= self.state.load().renew_at
            && let Ok(turn) = self.renewing.clone().try_lock_owned()
        {
            let oauth = self.clone();
            tokio::spawn(async move {
                oauth.renew().await;
                drop(turn);
            });
        }
        if let Ok(auth) = self.current() {
            return Ok(auth);
        }
        drop(self.renewing.lock().await);
        self.current()
    }

    pub fn sample(&self) -> Auth {
        let mut auth = Auth::authorization("Bearer", &Secret::new("unfetched-token"));
        if self.client.guarded.is_some() {
            auth.turn_on_echo_guard();
        }
        let mut auth = auth.masked();
        auth.fields =
            self.client.fields.iter().map(|name| (name.clone(), name.to_uppercase())).collect();
        auth
    }

    fn current(&self) -> Result<Arc<Auth>, String> {
        match &self.state.load().token {
            Ok(token) if Instant::now() < token.ends_at => Ok(token.auth.clone()),
            Ok(_) => Err("the token has ended".into()),
            Err(why) => Err(why.clone()),
        }
    }

    /// Ends `auth`, unless its token is so new that the upstream would refuse the next too.
    pub fn discard(&self, auth: &Auth) {
        self.state.rcu(|state| {
            let mut state = State::clone(state);
            if let Ok(token) = &mut state.token
                && std::ptr::eq(&*token.auth, auth)
                && state.asked_at.is_some_and(|at| at.elapsed() >= PAUSE)
            {
                token.ends_at = Instant::now();
                state.renew_at = Instant::now();
            }
            state
        });
    }

    async fn renew(&self) {
        let old = self.state.load_full();
        let asked_at = Instant::now();
        if asked_at < old.renew_at {
            return;
        }
        let (token, renew_at) = match self.client.fetch(old.token.as_ref().ok()).await {
            Ok(token) => {
                let life = token.ends_at.saturating_duration_since(asked_at);
                (Ok(token), asked_at + life.mul_f64(0.8))
            }
            Err(why) => {
                log::warn!("cannot get a token from {}: {why}", self.client.endpoint.origin);
                let still_good =
                    old.token.clone().ok().filter(|token| Instant::now() < token.ends_at);
                (still_good.ok_or(why), Instant::now() + PAUSE)
            }
        };
        self.state.store(Arc::new(State { token, asked_at: Some(asked_at), renew_at }));
    }
}

impl Client {
    fn request(&self) -> Result<(RequestHeader, String), String> {
        let mut head = RequestHeader::build("POST", self.target.as_bytes(), None)
            .map_err(|_| "token_url is not valid")?;
        head.set_text("Content-Type", "application/x-www-form-urlencoded");
        head.set_text("Accept", "application/json");
        let mut form = form_urlencoded::Serializer::new(String::new());
        form.append_pair("grant_type", "client_credentials").extend_pairs(&self.params);
        if self.in_form {
            form.append_pair("client_id", self.id.expose())
                .append_pair("client_secret", self.secret.expose());
        } else {
            // RFC 6749, section 2.3.1.
            let encode = |text: &Secret| {
                form_urlencoded::byte_serialize(text.expose().as_bytes()).collect::<String>()
            };
            Auth::authorization("Basic", &auth::basic(&encode(&self.id), &encode(&self.secret)))
                .add_to(&mut head);
        }
        Ok((head, form.finish()))
    }

    async fn fetch(&self, previous: Option<&Token>) -> Result<Token, String> {
        let (head, body) = self.request()?;
        let asked_at = Instant::now();
        let answer = call(&self.endpoint, head, body.into(), TIMEOUT)
            .await
            .map_err(|error| error.to_string())?;
        match answer.status {
            200..=299 => {}
            status @ (400 | 401 | 403) => {
                return Err(format!("it refused the credential with {status}"));
            }
            status => return Err(format!("it answered {status}")),
        }
        let response: Value =
            serde_json::from_slice(&answer.body).map_err(|_| "its reply is not JSON")?;
        let field = |name: &str| match response.pointer(&format!("/{}", name.replace('.', "/"))) {
            Some(Value::String(text)) if !text.is_empty() && !text.contains(char::is_control) => {
                Ok(text.clone())
            }
            Some(Value::Number(number)) => Ok(number.to_string()),
            _ => Err(format!("its reply has no usable {name}")),
        };
        let text = Secret::new(field("access_token")?);
        let life = field("expires_in").ok().and_then(|text| text.parse::<f64>().ok());
        let life = life.map_or(ASSUMED_LIFE, |seconds| seconds as u64).clamp(2, 365 * 86_400);

        let mut auth = Auth::authorization("Bearer", &text);
        let named = self.fields.iter().map(|name| Ok((name.clone(), field(name)?)));
        auth.fields = named.collect::<Result<Fields, String>>()?;
        if let Some(others) = &self.guarded {
            let previous = previous.map(|token| &token.text);
            others
                .iter()
                .chain([&self.secret])
                .chain(previous)
                .for_each(|secret| auth.hide(secret));
            auth.turn_on_echo_guard();
        }
        Ok(Token { auth: Arc::new(auth), text, ends_at: asked_at + Duration::from_secs(life) })
    }
}
