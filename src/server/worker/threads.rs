//! The proxy threads.
//!
//! Each has its own runtime and its own pool of upstream connections, so a request never changes
//! threads and never contends for a pool.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;

use futures_util::future::BoxFuture;
use pingora_core::apps::{HttpServerApp, HttpServerOptions, ReusedHttpStream};
use pingora_core::protocols::http::ServerSession;
use pingora_core::server::configuration::ServerConf;
use pingora_proxy::{HttpProxy, http_proxy};
use tokio::runtime::{Builder, Handle};
use tokio::sync::{oneshot, watch};

use super::Lifecycle;
use super::admission::Admission;
use crate::admin::Admin;
use crate::app::App;
use crate::failure::{Failure, Result};
use crate::proxy::Proxy;
use crate::vital;

/// Idle upstream connections that a thread keeps, so that a burst is not followed by redialling.
const POOL_SIZE: usize = 4096;

/// More than the default of 61, so that a burst of requests passes each stage together.
const TASKS_BETWEEN_POLLS: u32 = 256;

/// A backstop. `Attempt` decides how many attempts a request gets.
const MAX_ATTEMPTS: usize = 64;

pub struct Thread {
    pub app: &'static App,
    pub runtime: Handle,
    proxy: Arc<HttpProxy<Proxy>>,
    admin: Arc<Admin>,
    pub lifecycle: watch::Receiver<Lifecycle>,
    /// Pingora's own shutdown would close connections with requests half read.
    never_shut_down: watch::Receiver<bool>,
    pub connections: AtomicUsize,
    pub admission: Admission,
}

impl Thread {
    /// Reads one request from `session` and answers it. Yields the connection if it can be reused.
    pub fn handle(
        &self,
        session: ServerSession,
        admin: bool,
    ) -> BoxFuture<'_, Option<ReusedHttpStream>> {
        match admin {
            true => self.admin.process_new_http(session, &self.never_shut_down),
            false => self.proxy.process_new_http(session, &self.never_shut_down),
        }
    }
}

fn proxy(app: &'static App) -> Arc<HttpProxy<Proxy>> {
    let conf = ServerConf {
        upstream_keepalive_pool_size: POOL_SIZE,
        max_retries: MAX_ATTEMPTS,
        ..ServerConf::default()
    };
    let mut proxy = http_proxy(&Arc::new(conf), Proxy(app));
    // This option only lets CONNECT reach `request_filter`, to be refused in Keyward's own words.
    let mut options = HttpServerOptions::default();
    options.allow_connect_method_proxying = true;
    proxy.server_options = Some(options);
    Arc::new(proxy)
}

pub async fn start(
    app: &'static App,
    lifecycle: &watch::Receiver<Lifecycle>,
) -> Result<&'static [Thread]> {
    let mut starting = Vec::new();
    for index in 0..app.config.threads {
        let runtime = Builder::new_current_thread()
            .event_interval(TASKS_BETWEEN_POLLS)
            .enable_all()
            .build()?;
        let lifecycle = lifecycle.clone();
        let (started, thread) = oneshot::channel();
        vital::thread(format!("proxy-{index}"), move || {
            let never_shut_down = watch::channel(false).1;
            let connections = 0.into();
            let thread = Thread {
                app,
                runtime: runtime.handle().clone(),
                proxy: proxy(app),
                admin: Admin::new(app),
                lifecycle,
                never_shut_down,
                connections,
                admission: Admission::new(),
            };
            let _ = started.send(thread);
            runtime.block_on(std::future::pending::<()>());
        })?;
        starting.push(thread);
    }
    let mut threads = Vec::new();
    for thread in starting {
        let unusable = |_| {
            Failure::new(
                "cannot load the system's root certificates; check SSL_CERT_FILE and /etc/ssl/certs",
            )
        };
        threads.push(thread.await.map_err(unusable)?);
    }
    Ok(threads.leak())
}
