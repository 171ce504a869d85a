//! Drives a request through the hooks of Keyward's `ProxyHttp`, which is Pingora's trait for proxy
//! logic. It uses Pingora's sessions and connection pools.
//!
//! This replaces Pingora's own proxy loop, which stops reading a response while an upload is
//! blocked, and which cannot pool a connection that it did not open. The driver only moves bytes.
//! The hooks make all decisions.

use pingora_core::{ErrorSource, Result};
use pingora_http::RequestHeader;
use pingora_proxy::{ProxyHttp, Session};

use super::Proxy;
use super::context::RequestContext;
use super::duplex::Duplex;
use crate::app::App;
use crate::message::refusal::Refusal;
use crate::message::request_line::OriginalTarget;
use crate::upstream::pool::Pool;
use crate::upstream::session;

pub struct Driver {
    proxy: Proxy,
    pub pool: Pool,
}

impl Driver {
    pub fn new(app: &'static App) -> Self {
        Self { proxy: Proxy(app), pool: Pool::default() }
    }

    /// Serves one request. Returns whether the response was sent completely.
    pub async fn serve(&self, session: &mut Session, spelling: Option<OriginalTarget>) -> bool {
        let mut ctx = self.proxy.new_ctx();
        ctx.spelling = spelling;
        let Err(error) = self.answer(session, &mut ctx).await else { return true };
        self.proxy.fail_to_proxy(session, &error, &mut ctx).await.can_reuse_downstream
    }

    async fn answer(&self, session: &mut Session, ctx: &mut RequestContext) -> Result<()> {
        if self.proxy.request_filter(session, ctx).await? {
            return Ok(());
        }
        loop {
            match self.attempt(session, ctx).await {
                Err(error) if ctx.stage.is_between_attempts() => drop(error),
                result => return result,
            }
        }
    }

    /// Makes one attempt to forward the request to the upstream. After an error that may be
    /// retried, `ctx.stage` is back at `Stage::Admitted`, which tells the caller to try again.
    async fn attempt(&self, session: &mut Session, ctx: &mut RequestContext) -> Result<()> {
        let proxy = &self.proxy;
        let peer = proxy.upstream_peer(session, ctx).await?;
        let Some(attempt) = ctx.stage.attempt() else { return ctx.out_of_order() };
        let connection_request =
            attempt.connection_request(session.req_header(), ctx.spelling.is_some());
        let (upstream, reused) = match self.pool.take(connection_request) {
            Some(upstream) => (upstream, true),
            None => Box::pin(self.pool.open(connection_request))
                .await
                .map_err(|error| proxy.fail_to_connect(session, &peer, ctx, error))?,
        };
        let mut connection = AttemptConnection { upstream: Some(upstream), ctx };
        let exchange = async {
            let AttemptConnection { upstream: Some(upstream), ctx } = &mut connection else {
                return Ok(false);
            };
            proxy.connected(session, &mut ctx.exchange).await?;
            // `upstream_request_filter` builds this head from the client's head.
            let mut head = RequestHeader::from(http::Request::new(()).into_parts().0);
            head.set_version(upstream.version());
            proxy.upstream_request_filter(session, &mut head, ctx).await?;
            let has_body = !session.is_body_empty();
            let patches = (std::mem::take(&mut ctx.head_patch), ctx.spelling.as_ref());
            upstream.write_head(head, patches, connection_request.endpoint, has_body)?;
            Duplex::new(proxy, session, upstream, ctx).run(has_body).await
        };
        match exchange.await {
            Ok(is_reusable) => {
                if let Some(upstream) = connection.upstream.take_if(|_| is_reusable) {
                    self.pool.put(upstream, connection_request);
                }
                Ok(())
            }
            Err(error) => {
                connection.upstream.take_if(|_| *error.esource() == ErrorSource::Upstream);
                Err(proxy.error_while_proxy(&peer, session, error, connection.ctx, reused))
            }
        }
    }
}

/// Owns an attempt's upstream connection. The cleanup is in `Drop`, so that it also runs when the
/// request is cancelled.
///
/// If the upstream timed out, the connection is given no further requests. If the meter has not yet
/// read the call's cost, it takes over the connection in order to read the rest of the response.
struct AttemptConnection<'a> {
    upstream: Option<session::UpstreamSession>,
    ctx: &'a mut RequestContext,
}

impl Drop for AttemptConnection<'_> {
    fn drop(&mut self) {
        if let Some(upstream) = &self.upstream
            && self.ctx.exchange.refusal() == Some(Refusal::UPSTREAM_TIMEOUT)
        {
            upstream.retire();
        }
        if let Some(metering) = self.ctx.metering.as_mut().filter(|metering| metering.awaits_cost())
        {
            metering.abandoned = self.upstream.take();
        }
    }
}
