//! Takes a request through the hooks of the `ProxyHttp`, on Pingora's sessions and pools.
//!
//! Pingora's own loop stops reading a response while an upload waits, and cannot pool a connection
//! that it has not made. This one moves bytes and decides nothing.

use pingora_core::{ErrorSource, Result};
use pingora_http::RequestHeader;
use pingora_proxy::{ProxyHttp, Session};

use super::Proxy;
use super::context::RequestContext;
use super::duplex::Duplex;
use crate::app::App;
use crate::message::refusal::Refusal;
use crate::message::request_line::Spelling;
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

    /// Returns whether the response was sent whole.
    pub async fn serve(&self, session: &mut Session, spelling: Option<Spelling>) -> bool {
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

    async fn attempt(&self, session: &mut Session, ctx: &mut RequestContext) -> Result<()> {
        let proxy = &self.proxy;
        let peer = proxy.upstream_peer(session, ctx).await?;
        let Some(attempt) = ctx.stage.attempt() else { return ctx.out_of_order() };
        let wanted = attempt.wanted(session.req_header(), ctx.spelling.is_some());
        let (upstream, reused) = match self.pool.take(wanted) {
            Some(upstream) => (upstream, true),
            None => Box::pin(self.pool.open(wanted))
                .await
                .map_err(|error| proxy.fail_to_connect(session, &peer, ctx, error))?,
        };
        let mut open = Open { upstream: Some(upstream), ctx };
        let exchange = async {
            let Open { upstream: Some(upstream), ctx } = &mut open else { return Ok(false) };
            proxy.connected(session, &mut ctx.exchange).await?;
            // The filter fills this in, from the client's head.
            let mut head = RequestHeader::from(http::Request::new(()).into_parts().0);
            head.set_version(upstream.version());
            proxy.upstream_request_filter(session, &mut head, ctx).await?;
            let has_body = !session.is_body_empty();
            let patches = (std::mem::take(&mut ctx.head_patch), ctx.spelling.as_ref());
            upstream.write_head(head, patches, wanted.endpoint, has_body)?;
            Duplex::new(proxy, session, upstream, ctx).run(has_body).await
        };
        match exchange.await {
            Ok(is_reusable) => {
                if let Some(upstream) = open.upstream.take_if(|_| is_reusable) {
                    self.pool.put(upstream, wanted);
                }
                Ok(())
            }
            Err(error) => {
                open.upstream.take_if(|_| *error.esource() == ErrorSource::Upstream);
                Err(proxy.error_while_proxy(&peer, session, error, open.ctx, reused))
            }
        }
    }
}

/// Leaves an attempt's connection to the meter if that still needs it, however the attempt ends.
struct Open<'a> {
    upstream: Option<session::UpstreamSession>,
    ctx: &'a mut RequestContext,
}

impl Drop for Open<'_> {
    fn drop(&mut self) {
        if let Some(upstream) = &self.upstream
            && self.ctx.exchange.refusal() == Some(Refusal::UPSTREAM_TIMEOUT)
        {
            upstream.retire();
        }
        if let Some(metering) = self.ctx.metering.as_mut().filter(|own| own.awaits_cost()) {
            metering.abandoned = self.upstream.take();
        }
    }
}
