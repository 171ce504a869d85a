//! Lists grants, tokens, usage and audit entries, with the filters that an operator can give.

use serde::Deserialize;

use super::Retention;
use super::operations::{OperationError, Operator};
use super::views::{AuditView, GrantView, PageView, STATUSES, TokenView};
use crate::clock::{self, Millis};
use crate::meter::report::{self, Grouping, UsageFilter, UsageQuery, UsageReport};
use crate::store::{self, Page, Seek};
use crate::text;

type Result<T> = std::result::Result<T, OperationError>;

#[derive(clap::Args, Default, Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub struct GrantFilter {
    /// Only grants of this client; * matches any text
    #[arg(long, value_name = "NAME")]
    pub client: Option<String>,
    /// Only grants that are active, paused, spent, expired or revoked
    #[arg(long)]
    pub status: Option<String>,
    /// Only grants that may use this route
    #[arg(long, value_name = "NAME")]
    pub route: Option<String>,
}

#[derive(clap::Args, Default, Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub struct TokenFilter {
    /// Only tokens of this grant
    #[arg(long, value_name = "ID")]
    pub grant: Option<String>,
}

#[derive(clap::Args, Default, Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub struct AuditFilter {
    /// Only entries for this grant
    #[arg(long, value_name = "ID")]
    pub grant: Option<String>,
    /// Only entries since this time, such as 7d or 2026-12-01
    #[arg(long, value_name = "TIME")]
    pub since: Option<String>,
}

impl GrantFilter {
    /// Refuses a `status` that no grant can have.
    pub fn check(&self) -> Result<()> {
        match self
            .status
            .as_deref()
            .is_none_or(|status| STATUSES.split(' ').any(|known| known == status))
        {
            true => Ok(()),
            false => Err(("status", format!("write one of: {STATUSES}")).into()),
        }
    }

    /// Whether `grant` matches the filter.
    pub fn admits(&self, grant: &GrantView) -> bool {
        self.client.as_ref().is_none_or(|pattern| text::matches(pattern, &grant.client))
            && self.status.as_ref().is_none_or(|status| status == grant.status)
            && self.route.as_ref().is_none_or(|route| grant.routes.contains(route))
    }
}

/// Parses `--since` into a date. Without the option, returns 0, which selects everything.
fn since(text: Option<&str>) -> Result<Millis> {
    text.map_or(Ok(0), clock::parse_since).map_err(|why| ("since", why.into()).into())
}

/// Builds a page of up to `limit` items, starting at `from`. `view` converts a record, or returns
/// `None` to filter it out. Batches are read until the page is full or the records run out.
pub fn page<T, V>(
    mut read: impl FnMut(Seek, usize) -> store::Result<Page<T>>,
    mut from: Seek,
    limit: usize,
    view: impl Fn(T) -> Option<V>,
) -> Result<PageView<V>> {
    let mut items = Vec::new();
    let mut batch_size = limit;
    loop {
        let records = read(from, batch_size)?;
        let is_last = records.len() < batch_size;
        for (position, record) in records {
            from = from.on_from(position);
            items.extend(view(record));
            if items.len() == limit {
                return Ok(PageView { items, next: Some(position) });
            }
        }
        if is_last {
            return Ok(PageView { items, next: None });
        }
        batch_size = 2000;
    }
}

impl Operator<'_> {
    pub fn grants(
        &mut self,
        filter: &GrantFilter,
        from: Seek,
        limit: usize,
    ) -> Result<PageView<GrantView>> {
        filter.check()?;
        let view = |grant| Some(GrantView::from(grant)).filter(|grant| filter.admits(grant));
        page(|from, limit| self.store.grants(from, limit), from, limit, view)
    }

    pub fn tokens(
        &mut self,
        filter: &TokenFilter,
        from: Seek,
        limit: usize,
    ) -> Result<PageView<TokenView>> {
        let grant = self.id_of(filter.grant.as_deref())?;
        let now = clock::now();
        let read = |from, limit| self.store.tokens(grant.as_deref(), from, limit);
        page(read, from, limit, |token| (now < token.expires_at).then(|| (&token).into()))
    }

    pub fn usage(&mut self, filter: &UsageFilter, retention: &Retention) -> Result<UsageReport> {
        let by = Grouping::parse(filter.by.as_deref()).map_err(|remedy| ("by", remedy))?;
        let since = since(filter.since.as_deref())?;
        let grant = self.id_of(filter.grant.as_deref())?;
        let [hours_kept_from, _] = retention.usage_before(clock::now());
        Ok(report::sum(
            self.store,
            UsageQuery { by, since, grant: grant.as_deref(), hours_kept_from },
        )?)
    }

    pub fn audit(
        &mut self,
        filter: &AuditFilter,
        from: Seek,
        limit: usize,
    ) -> Result<PageView<AuditView>> {
        let grant = self.id_of(filter.grant.as_deref())?;
        let since = since(filter.since.as_deref())?;
        let read = |from, limit| self.store.audit(grant.as_deref(), from, limit);
        page(read, from, limit, |entry| (entry.at >= since).then(|| entry.into()))
    }
}
