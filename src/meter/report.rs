//! Usage reports for the operator: stored usage, summed by client, grant, route and time.

use std::collections::{BTreeMap, HashMap};

use foldhash::fast::RandomState;
use serde::{Deserialize, Serialize};

use crate::clock::{self, DAY, Millis};
use crate::quantity::Money;
use crate::store::{self, Grain, Store, Tally, UsageRange};
use crate::text::{csv, csv_text};

/// The columns that a report can be grouped by, in display order. The first three are times.
const DIMENSIONS: [&str; 6] = ["month", "day", "hour", "client", "grant", "route"];

#[derive(clap::Args, Default, Deserialize, utoipa::IntoParams)]
#[into_params(parameter_in = Query)]
pub struct UsageFilter {
    /// Only usage of this grant
    #[arg(long, value_name = "ID")]
    pub grant: Option<String>,
    /// Only usage since this time, such as 7d or 2026-12-01 [default: all that is kept]
    #[arg(long, value_name = "TIME")]
    pub since: Option<String>,
    /// Group by any of client, grant, route, hour, day and month [default: client,route]
    #[arg(long, value_name = "LIST")]
    pub by: Option<String>,
}

/// The group that a row sums. Only the fields that the report is grouped by are present.
#[derive(Default, PartialEq, Eq, PartialOrd, Ord, Serialize, utoipa::ToSchema)]
pub struct Subject {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub month: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub day: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub hour: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub client: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub grant: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub route: Option<String>,
}

#[derive(Clone, Copy, Serialize, utoipa::ToSchema)]
pub struct Totals {
    /// Calls that were admitted.
    pub calls: u64,
    pub refused: u64,
    /// Calls that got a 5xx response, or that Keyward aborted.
    pub errors: u64,
    pub bytes_in: u64,
    pub bytes_out: u64,
    pub units: u64,
    #[serde(serialize_with = "Money::as_number")]
    #[schema(value_type = f64)]
    pub spend: Money,
    /// Calls that were charged an estimate, because their cost could not be read.
    pub estimated: u64,
    /// Calls that used units and had no price. `spend` does not include them.
    pub unpriced: u64,
}

#[derive(Serialize, utoipa::ToSchema)]
pub struct UsageRow {
    #[serde(flatten)]
    #[schema(inline)]
    pub subject: Subject,
    #[serde(flatten)]
    #[schema(inline)]
    pub totals: Totals,
}

#[derive(Serialize, utoipa::ToSchema)]
pub struct UsageReport {
    #[serde(skip)]
    by: Vec<&'static str>,
    #[schema(inline)]
    pub items: Vec<UsageRow>,
}

impl From<Tally> for Totals {
    fn from(
        Tally { calls, refused, errors, bytes_in, bytes_out, units, estimated, spend, unpriced }: Tally,
    ) -> Self {
        Self { calls, refused, errors, bytes_in, bytes_out, units, spend, estimated, unpriced }
    }
}

/// Formats a spend for people, with `format`. A spend that is zero only for lack of a price is
/// shown as the word "unpriced".
pub fn spend_or_unpriced(spend: Money, unpriced: u64, format: impl Fn(Money) -> String) -> String {
    if spend == Money::default() && unpriced > 0 { "unpriced".into() } else { format(spend) }
}

impl UsageRow {
    /// Returns the values of the row's grouping columns.
    pub fn names(&self) -> impl Iterator<Item = &String> {
        let Subject { month, day, hour, client, grant, route } = &self.subject;
        [month, day, hour, client, grant, route].into_iter().flatten()
    }

    /// Returns the values of the row's numeric columns. `spend_text` formats the spend, and is also
    /// given the number of unpriced calls.
    pub fn figures(
        &self,
        spend_text: impl Fn(Money, u64) -> String,
    ) -> impl Iterator<Item = String> {
        let Totals {
            calls,
            refused,
            errors,
            bytes_in,
            bytes_out,
            units,
            spend,
            estimated,
            unpriced,
        } = self.totals;
        let counts =
            [calls, refused, errors, bytes_in, bytes_out, units].map(|count| count.to_string());
        counts.into_iter().chain([
            spend_text(spend, unpriced),
            estimated.to_string(),
            unpriced.to_string(),
        ])
    }
}

impl UsageReport {
    /// Returns the column titles: first the grouping columns, then the numeric columns.
    pub fn titles(&self) -> Vec<&'static str> {
        let figures =
            "calls refused errors bytes_in bytes_out units spend estimated unpriced".split(' ');
        self.by.iter().copied().chain(figures).collect()
    }

    pub fn csv(&self) -> String {
        let is_time = |at: usize| DIMENSIONS[..3].contains(&self.by[at]);
        csv(
            &self.titles(),
            self.items.iter().map(|row| {
                let names = row
                    .names()
                    .enumerate()
                    .map(|(at, name)| if is_time(at) { name.clone() } else { csv_text(name) });
                names.chain(row.figures(|spend, _| spend.to_string())).collect()
            }),
        )
    }
}

/// Assigns an index to each name, so that summing usage by name does not allocate for every row.
/// The first field maps a name to its index, and the second maps an index to its name.
#[derive(Default)]
struct NameInterner(HashMap<String, usize, RandomState>, Vec<String>);

impl NameInterner {
    fn intern(&mut self, name: &str) -> usize {
        self.0.get(name).copied().unwrap_or_else(|| {
            self.0.insert(name.into(), self.1.len());
            self.1.push(name.into());
            self.1.len() - 1
        })
    }
}

/// Chooses the stored rows to read. A report by hour reads hourly rows. Any other report reads
/// daily rows, but uses hourly rows for a partial first day if the store still has them.
fn ranges<'a>(query: &UsageQuery<'a>, by_hour: bool) -> Vec<UsageRange<'a>> {
    let UsageQuery { grant, since, hours_kept_from, .. } = *query;
    let hours =
        UsageRange { from: Grain::Hour.start(since), grant, ..UsageRange::all(Grain::Hour) };
    let days = UsageRange { from: Grain::Day.start(since), grant, ..UsageRange::all(Grain::Day) };
    if by_hour {
        vec![hours]
    } else if hours.from == days.from || hours.from < hours_kept_from {
        vec![days]
    } else {
        let midnight = days.from + DAY;
        vec![UsageRange { until: midnight, ..hours }, UsageRange { from: midnight, ..days }]
    }
}

/// Sums one grant's usage from the start of the day that contains `since`.
pub fn total(store: &mut dyn Store, grant: &str, since: Millis) -> store::Result<Totals> {
    let range = UsageRange {
        from: Grain::Day.start(since),
        grant: Some(grant),
        ..UsageRange::all(Grain::Day)
    };
    let mut total = Tally::default();
    store.usage(&range, &mut |row| total.add(&row.tally))?;
    Ok(total.into())
}

/// The usage of the most recent hours or days, for a chart.
pub struct Timeline {
    pub grain: Grain,
    /// The start and the usage of each hour or day, oldest first. Slots without usage are included.
    pub slots: Vec<(Millis, Tally)>,
    /// The usage of each grant over all the slots.
    pub by_grant: Vec<(String, Tally)>,
}

/// Reads the usage of the last `count` hours or days, including the current hour or day.
pub fn timeline(
    store: &mut dyn Store,
    grant: Option<&str>,
    grain: Grain,
    count: u64,
) -> store::Result<Timeline> {
    let length = if grain == Grain::Hour { clock::HOUR } else { DAY };
    let until = grain.start(clock::now()) + length;
    let from = until - count * length;
    let mut slots: Vec<_> = (0..count).map(|n| (from + n * length, Tally::default())).collect();
    let mut grants = NameInterner::default();
    let mut sums: Vec<Tally> = Vec::new();
    store.usage(&UsageRange { grain, from, until, grant }, &mut |row| {
        slots[((row.start - from) / length) as usize].1.add(&row.tally);
        let index = grants.intern(row.grant);
        sums.resize_with(grants.1.len(), Tally::default);
        sums[index].add(&row.tally);
    })?;
    Ok(Timeline { grain, slots, by_grant: grants.1.into_iter().zip(sums).collect() })
}

/// The columns that a report is grouped by: a subset of `DIMENSIONS`, in the same order.
pub struct Grouping(Vec<&'static str>);

impl Grouping {
    /// Parses the value of `--by`. The error says how to correct the value.
    pub fn parse(text: Option<&str>) -> Result<Self, String> {
        let requested: Vec<_> = text.unwrap_or("client,route").split(',').map(str::trim).collect();
        if !requested.iter().all(|name| DIMENSIONS.contains(name)) {
            return Err(format!("write one or more of: {}", DIMENSIONS.join(",")));
        }
        Ok(Self(DIMENSIONS.into_iter().filter(|name| requested.contains(name)).collect()))
    }
}

pub struct UsageQuery<'a> {
    pub by: Grouping,
    pub since: Millis,
    pub grant: Option<&'a str>,
    /// The start of the oldest hourly row that the store still keeps.
    pub hours_kept_from: Millis,
}

/// Sums the usage that `query` selects.
pub fn sum(store: &mut dyn Store, query: UsageQuery) -> store::Result<UsageReport> {
    let [month, day, hour, client, grant, route] =
        DIMENSIONS.map(|name| query.by.0.contains(&name));
    let mut grants = NameInterner::default();
    let mut routes = NameInterner::default();
    let mut sums: HashMap<_, Tally, RandomState> = HashMap::default();
    for range in ranges(&query, hour) {
        store.usage(&range, &mut |row| {
            let time = match () {
                () if hour => row.start,
                () if day => Grain::Day.start(row.start),
                () if month => clock::month_start(row.start),
                () => 0,
            };
            let grant_index = (client || grant).then(|| grants.intern(row.grant));
            sums.entry((time, grant_index, route.then(|| routes.intern(row.route))))
                .or_default()
                .add(&row.tally);
        })?;
    }

    let clients = if client { clients(store, &grants)? } else { Vec::new() };
    let mut rows: BTreeMap<Subject, Tally> = BTreeMap::new();
    for ((time, grant_index, route), tally) in sums {
        let time = clock::rfc3339(time);
        let subject = Subject {
            month: month.then(|| time[..7].into()),
            day: day.then(|| time[..10].into()),
            hour: hour.then_some(time),
            client: grant_index.and_then(|index| clients.get(index)).cloned(),
            grant: grant_index.filter(|_| grant).map(|index| grants.1[index].clone()),
            route: route.map(|route| routes.1[route].clone()),
        };
        rows.entry(subject).or_default().add(&tally);
    }
    Ok(UsageReport {
        by: query.by.0,
        items: rows
            .into_iter()
            .map(|(subject, tally)| UsageRow { subject, totals: tally.into() })
            .collect(),
    })
}

/// Returns the client's name for each grant, by index. A grant that the store no longer has is
/// named by its id.
fn clients(store: &mut dyn Store, grants: &NameInterner) -> store::Result<Vec<String>> {
    /// Above this many grants, all grants are listed instead of being read one by one.
    const MAX_SINGLE_READS: usize = 200;
    let mut clients = grants.1.clone();
    let mut set_client = |grant: store::Grant| {
        if let Some(index) = grants.0.get(&grant.id) {
            clients[*index] = grant.terms.client;
        }
    };
    if grants.1.len() > MAX_SINGLE_READS {
        store::each(|after, limit| store.grants(after, limit), set_client)?;
    } else {
        for id in &grants.1 {
            store.grant(id)?.map(&mut set_client);
        }
    }
    Ok(clients)
}
