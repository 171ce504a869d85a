//! Starts the proxy threads, which serve the connections.
//!
//! Each thread has its own runtime and its own pool of upstream connections. A request therefore
//! never moves between threads, and threads never contend for a pool.

use std::sync::atomic::AtomicUsize;

use pingora_proxy::Session;
use tokio::runtime::{Builder, Handle};
use tokio::sync::{oneshot, watch};

use super::Lifecycle;
use super::admission::Admission;
use crate::admin::Admin;
use crate::app::App;
use crate::message::request_line::OriginalTarget;
use crate::process::failure::{Failure, Result};
use crate::process::vital;
use crate::proxy::driver::Driver;

/// How many tasks a runtime runs between two polls of its sockets and timers. It is higher than
/// tokio's default of 61, so that the requests of a burst go through each stage together.
const TASKS_BETWEEN_POLLS: u32 = 256;

/// The state of one proxy thread.
pub struct Thread {
    pub app: &'static App,
    pub runtime: Handle,
    driver: Driver,
    admin: Admin,
    pub lifecycle: watch::Receiver<Lifecycle>,
    /// The number of open connections that are assigned to this thread.
    pub connections: AtomicUsize,
    pub admission: Admission,
}

impl Thread {
    /// Serves the request whose head `session` has read. Returns whether the complete response was
    /// sent.
    pub async fn handle(
        &self,
        session: &mut Session,
        spelling: Option<OriginalTarget>,
        admin: bool,
    ) -> bool {
        match admin {
            true => Box::pin(self.admin.serve(session)).await,
            false => self.driver.serve(session, spelling).await,
        }
    }
}

/// Starts the configured number of threads, and returns once all of them are ready.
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
            let connections = 0.into();
            let thread = Thread {
                app,
                runtime: runtime.handle().clone(),
                driver: Driver::new(app),
                admin: Admin::new(app),
                lifecycle,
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
    let threads = &*threads.leak();
    for thread in threads {
        thread.runtime.spawn(vital::task(thread.driver.pool.keep_sweeping()));
    }
    Ok(threads)
}
