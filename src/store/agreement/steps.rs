//! Random steps, and the writes that they stand for.
//!
//! Steps choose among very few grants, tokens and counters, so that several steps often act on the
//! same record.

use proptest::prelude::*;
use proptest::sample::{Index, select};

use super::pair::{Pair, digest, grant_id, new_grant};
use crate::clock::{DAY, HOUR, Millis};
use crate::quantity::{LARGEST_COUNT, LARGEST_SUM, Limit, Money, Period};
use crate::secret::Digest;
use crate::store::*;

#[derive(Clone, Debug)]
pub enum Step {
    Wait(Millis),
    /// Makes the wall clock jump by `by` milliseconds. If `is_believed` is true, the steady clock,
    /// which ignores brief jumps, is set to the new time too.
    Jump {
        by: i64,
        is_believed: bool,
    },
    Create(u8, Box<Terms>),
    /// Updates a grant's terms. If `is_stale` is true, the update is based on an earlier revision.
    Update {
        grant: u8,
        terms: Box<Terms>,
        is_stale: bool,
    },
    Revoke(u8),
    Rotate {
        grant: u8,
        secret: u8,
        overlap: Millis,
    },
    /// Issues `count` tokens in one commit. `claim` is the secret of the URL, for a client's claim.
    Issue {
        grant: u8,
        claim: Option<u8>,
        life: Millis,
        count: usize,
    },
    RevokeToken {
        token: Index,
        in_capitals: bool,
    },
    Take {
        counter: u8,
        limit: Limit,
        want: u64,
    },
    /// Gives back some of the calls that an earlier `Take` step counted against a limit.
    Return(Index, u64),
    Reserve(u8, Box<BudgetShares>),
    Renew(Index),
    /// Charges the real cost of an earlier `Reserve` step. The values are which reservation to
    /// settle, the whole amounts for the budget and the spend limit, and the spend's fraction.
    Settle(Index, [u64; 2], u64),
    /// Starts the job with this number, with the reservation of an earlier `Reserve` step.
    StartJob(u8, Index),
    /// Charges a job that an earlier step started.
    EndJob(Index),
    Touch(u8),
    Seal {
        key: u8,
        version: u64,
    },
    AddUsage {
        number: u64,
        grant: u8,
        route: &'static str,
        amount: u64,
    },
    Sweep {
        audit_age: Millis,
        audit_entries: u64,
        usage_age: Millis,
    },
    /// Imports the store's own content, with one record repeated and one grant marked as revoked.
    Import {
        replace: bool,
        repeated: Index,
        revoked: u8,
    },
}

fn span() -> impl Strategy<Value = Millis> {
    select(&[1, 1000, 5000, HOLD_LEASE, 60_000, HOUR, DAY, DAY + HOLD_LEASE + 1, 31 * DAY][..])
}

fn period() -> impl Strategy<Value = Period> {
    use Period::*;
    select(&[Span(1000), Span(60_000), Span(DAY), Span(30 * DAY), CalendarDay, CalendarMonth][..])
}

/// Generates a grant's terms. `expires_at` is a duration here, and `Scenario` adds the current time
/// to it.
fn terms() -> impl Strategy<Value = Box<Terms>> {
    let clients = select(&["acme", "José \"x\" / \\ \u{1f600}"][..]);
    let optional =
        (prop::option::of(1..4u64), prop::option::of(span()), prop::option::of(period()));
    (clients, optional, select(&[HOUR, KEY_TTL][..]), select(&[1, 3, LARGEST_COUNT][..])).prop_map(
        |(client, (uses, expires_at, quota), token_ttl, max_tokens)| {
            let quota = quota.map(|period| Limit { count: 5, period });
            Box::new(Terms {
                client: client.into(),
                uses,
                expires_at,
                token_ttl,
                max_tokens,
                quota,
                ..Terms::default()
            })
        },
    )
}

fn amount() -> impl Strategy<Value = u64> {
    select(&[0, 1, 4, 10, 999_999, LARGEST_SUM][..])
}

/// Generates a call's amounts for a budget and a spend limit. The counter keys are left empty, and
/// `Scenario` fills them in once it knows the grant.
fn shares() -> impl Strategy<Value = Box<BudgetShares>> {
    let share = || {
        let parts = (select(&[10, 1_000_000_000_000_000][..]), period(), amount());
        prop::option::weighted(
            0.8,
            parts.prop_map(|(limit, period, most)| BudgetShare {
                key: String::new(),
                limit,
                period,
                whole: most.min(limit),
                fraction: 0,
            }),
        )
    };
    [share(), share()].prop_map(Box::new)
}

pub fn step() -> impl Strategy<Value = Step> {
    let (few, flag, index) = (|| 0..3u8, any::<bool>, any::<Index>);
    let limit = (select(&[1, 5, LARGEST_COUNT][..]), period())
        .prop_map(|(count, period)| Limit { count, period });
    prop_oneof![
        5 => span().prop_map(Step::Wait),
        2 => (span(), flag(), flag()).prop_map(|(by, is_back, is_believed)| {
            Step::Jump { by: if is_back { -(by as i64) } else { by as i64 }, is_believed }
        }),
        4 => (few(), terms()).prop_map(|(grant, terms)| Step::Create(grant, terms)),
        3 => (few(), terms(), prop::bool::weighted(0.2))
            .prop_map(|(grant, terms, is_stale)| Step::Update { grant, terms, is_stale }),
        1 => few().prop_map(Step::Revoke),
        2 => (few(), few(), span()).prop_map(|(grant, secret, overlap)| Step::Rotate { grant, secret, overlap }),
        6 => (few(), prop::option::of(few()), span(), 1..4usize)
            .prop_map(|(grant, claim, life, count)| Step::Issue { grant, claim, life, count }),
        2 => (index(), flag()).prop_map(|(token, in_capitals)| Step::RevokeToken { token, in_capitals }),
        4 => (few(), limit, 1..4u64).prop_map(|(counter, limit, want)| Step::Take { counter, limit, want }),
        2 => (index(), 1..4u64).prop_map(|(taken, count)| Step::Return(taken, count)),
        7 => (0..2u8, shares()).prop_map(|(grant, shares)| Step::Reserve(grant, shares)),
        2 => index().prop_map(Step::Renew),
        5 => (index(), [amount(), amount()], select(&[0, 1, 600_000][..]))
            .prop_map(|(hold, whole, fraction)| Step::Settle(hold, whole, fraction)),
        2 => (few(), index()).prop_map(|(job, hold)| Step::StartJob(job, hold)),
        2 => index().prop_map(Step::EndJob),
        1 => few().prop_map(Step::Touch),
        1 => (few(), 0..3u64).prop_map(|(key, version)| Step::Seal { key, version }),
        3 => (1..5u64, few(), select(&["extapi", "two words"][..]), amount())
            .prop_map(|(number, grant, route, amount)| Step::AddUsage { number, grant, route, amount }),
        3 => (span(), select(&[1, 5, 1000][..]), span())
            .prop_map(|(audit_age, audit_entries, usage_age)| Step::Sweep { audit_age, audit_entries, usage_age }),
        1 => (flag(), index(), 0..6u8).prop_map(|(replace, repeated, revoked)| Step::Import { replace, repeated, revoked }),
    ]
}

/// Runs steps on a pair of stores, and remembers what later steps can refer to.
pub struct Scenario {
    pair: Pair,
    tokens: Vec<Digest>,
    /// The counter key and the window's end time of each `Take` step so far.
    taken: Vec<(String, Millis)>,
    holds: Vec<(Hold, Box<BudgetShares>)>,
    jobs: Vec<(Job, Box<BudgetShares>)>,
    /// The sender name for batches of usage. A store remembers a sender's batch numbers for a week,
    /// but Redis measures that week in real time, not on the scenario's clock. To keep the two
    /// stores in agreement, the name changes whenever the scenario's clock moves far.
    sender: u64,
}

impl Scenario {
    pub fn new(pair: Pair) -> Self {
        Self {
            pair,
            tokens: Vec::new(),
            taken: Vec::new(),
            holds: Vec::new(),
            jobs: Vec::new(),
            sender: 0,
        }
    }

    pub fn run(&mut self, step: &Step) {
        let now = self.pair.now.wall;
        match *step {
            Step::Wait(millis) => {
                self.pair.wait(millis);
                self.sender += u64::from(millis > HOUR);
            }
            Step::Jump { by, is_believed } => {
                self.pair.now.wall = now.saturating_add_signed(by);
                if is_believed {
                    self.pair.now.steady = self.pair.now.wall;
                }
                self.sender += 1;
            }
            Step::Sweep { audit_age, audit_entries, usage_age } => self.pair.sweep(Write::Sweep {
                until: now.min(self.pair.now.steady),
                audit_before: now - audit_age,
                audit_entries,
                usage_before: Grain::ALL.map(|grain| grain.start(now - usage_age)),
            }),
            Step::Import { replace, repeated, revoked } => self.import(replace, repeated, revoked),
            _ => {
                let writes = self.writes(step);
                let outcomes = self.pair.try_write(&writes).unwrap_or_default();
                if let ([Write::Take { key, .. }], [Outcome::Taken { ends_at, .. }]) =
                    (&writes[..], &outcomes[..])
                {
                    self.taken.push((key.clone(), *ends_at));
                }
            }
        }
    }

    fn import(&mut self, replace: bool, repeated: Index, revoked: u8) {
        let mut records = self.pair.records();
        // Reading an archive refuses a repeated grant or token, so those never reach a store.
        let repeatable: Vec<_> = records
            .iter()
            .filter(|record| !matches!(record, Record::Grant(_) | Record::Token(_)))
            .collect();
        let repeated = pick(&repeatable, repeated).cloned();
        records.extend(repeated);
        for record in &mut records {
            if let Record::Grant(grant) = record
                && grant.id == grant_id(revoked)
            {
                grant.revoked_at = Some(self.pair.now.wall);
            }
        }
        self.pair.import(&records, replace);
    }

    /// Returns the writes that `step` stands for. There are none if the step needs an earlier
    /// token, `Take` or `Reserve`, and none exists yet.
    fn writes(&mut self, step: &Step) -> Vec<Write> {
        let (now, from) = (self.pair.now.wall, String::from("test"));
        let dated = |terms: &Terms| Terms {
            expires_at: terms.expires_at.map(|span| now + span),
            ..terms.clone()
        };
        let write = match *step {
            Step::Create(grant, ref terms) => {
                Some(Write::CreateGrant { grant: new_grant(grant, dated(terms)), from })
            }
            Step::Update { grant, ref terms, is_stale } => {
                let id = grant_id(grant);
                let old = self.pair.both(|store| store.grant(&id).unwrap());
                let revision = old.map_or(0, |old| old.terms.revision) + u64::from(!is_stale);
                let terms = Box::new(Terms { revision, ..dated(terms) });
                let changes = terms.uses.map(|uses| format!("uses: {uses}"));
                Some(Write::Update { id, terms, event: "updated", changes, from })
            }
            Step::Revoke(grant) => Some(Write::RevokeGrant { id: grant_id(grant), from }),
            Step::Rotate { grant, secret, overlap } => Some(Write::Rotate {
                id: grant_id(grant),
                secret: digest(secret.into()),
                overlap,
                from,
            }),
            Step::Issue { grant, claim, life, count } => {
                let claim = claim.map(|secret| Claim {
                    secret: digest(secret.into()),
                    audit_refusal: count > 1,
                });
                let mut issue = |_| {
                    let digest = digest(100 + self.tokens.len());
                    self.tokens.push(digest);
                    let token = Token {
                        digest,
                        grant: grant_id(grant),
                        issued_at: now,
                        expires_at: now + life,
                    };
                    Write::Issue { token, claim, from: from.clone() }
                };
                return (0..count).map(&mut issue).collect();
            }
            Step::RevokeToken { token, in_capitals } => pick(&self.tokens, token).map(|digest| {
                let id = digest.token_id();
                let id = if in_capitals { format!("t_{}", id[2..].to_uppercase()) } else { id };
                Write::RevokeToken { id, from }
            }),
            Step::Take { counter, limit, want } => {
                let key = current_key(
                    &CounterKind::Quota.key(grant_id(counter)),
                    limit.period,
                    self.pair.now,
                );
                Some(Write::Take { key, limit, want, durable: false })
            }
            Step::Return(taken, count) => {
                pick(&self.taken, taken).map(|(key, ends_at)| Write::Return { key, ends_at, count })
            }
            Step::Reserve(grant, ref shares) => {
                let hold = Hold { grant: grant_id(grant), id: format!("hold{}", self.holds.len()) };
                let mut shares = shares.clone();
                for (share, kind) in
                    shares.iter_mut().zip([CounterKind::Budget, CounterKind::Spend])
                {
                    let Some(share) = share else { continue };
                    share.key = current_key(&kind.key(&hold.grant), share.period, self.pair.now);
                }
                self.holds.push((hold.clone(), shares.clone()));
                Some(Write::Reserve(hold, shares))
            }
            Step::Renew(hold) => pick(&self.holds, hold).map(|(hold, _)| Write::Renew(hold)),
            Step::Settle(hold, wholes, fraction) => {
                pick(&self.holds, hold).map(|(hold, mut shares)| {
                    for (share, (whole, fraction)) in
                        shares.iter_mut().zip(wholes.into_iter().zip([0, fraction]))
                    {
                        let Some(share) = share else { continue };
                        (share.whole, share.fraction) = (whole, fraction);
                    }
                    Write::Settle(hold, shares)
                })
            }
            Step::StartJob(number, hold) => pick(&self.holds, hold).map(|(hold, shares)| {
                let job = Job {
                    id: format!("extapi {number}"),
                    grant: hold.grant,
                    route: "extapi".into(),
                    hold: Some(hold.id).filter(|_| number > 0),
                    started_at: now,
                    due_at: now + HOUR,
                    model: None,
                    tier: None,
                    input: 1,
                    units: 2,
                    spend: None,
                };
                self.jobs.push((job.clone(), shares));
                Write::StartJob(job.into())
            }),
            Step::EndJob(job) => pick(&self.jobs, job).map(|(job, shares)| {
                let tally = Tally { units: job.units, unpriced: 1, ..Tally::default() };
                let rows = Usage::in_each_grain(now, &job.grant, &job.route, tally);
                Write::EndJob(job.into(), shares, rows.into())
            }),
            Step::Touch(grant) => Some(Write::Touch { id: grant_id(grant), at: now }),
            Step::Seal { key, version } => Some(Write::Seal(Sealed {
                key: digest(key.into()),
                version,
                data: format!("d{now}"),
            })),
            Step::AddUsage { number, grant, route, amount } => {
                let spend = Money::from_parts([amount, amount % 1_000_000]);
                let tally =
                    Tally { calls: 1, units: amount, spend, unpriced: amount, ..Tally::default() };
                Some(Write::AddUsage {
                    sender: self.sender.to_string(),
                    number,
                    rows: Usage::in_each_grain(now, &grant_id(grant), route, tally).into(),
                })
            }
            Step::Wait(_) | Step::Jump { .. } | Step::Sweep { .. } | Step::Import { .. } => None,
        };
        Vec::from_iter(write)
    }
}

fn pick<T: Clone>(items: &[T], index: Index) -> Option<T> {
    (!items.is_empty()).then(|| index.get(items).clone())
}
