//! Holds both kinds of counters to a model that only keeps a list of all that was taken.

use proptest::prelude::*;
use proptest::test_runner::TestRunner;

use super::backends::{Counters, header};
use super::{at, bucket, charge, fixed, length, named, rule, window};
use crate::model::limits::{Scope, Window};
use crate::model::time::{SECOND, Timestamp};
use crate::policy::seeded_proptest_config;
use crate::quota::charge::{Action, Charge, LEASE};
use crate::quota::rule::{CounterId, Measure, Rule};

#[derive(Default)]
struct Model {
    /// What each counter was changed by, and for which time. A bucket's are in order.
    changes: Vec<(CounterId, Timestamp, i64)>,
    /// Each slot's counter and holder, and when its lease was last started.
    slots: Vec<(CounterId, u64, Timestamp)>,
}

impl Model {
    fn used(&self, rule: &Rule, now: Timestamp) -> u64 {
        let id = rule.counter_id();
        let changes = self.changes.iter().filter(|(counter, ..)| *counter == id);
        // Both sums are in units of one over the window's length.
        match rule.measure {
            Measure::Window { period, sliding } => {
                let (start, end) = period.bounds_at(now);
                let length = end.0 - start.0;
                let weight = |time: Timestamp| match time {
                    _ if time >= start => length,
                    _ if sliding && time >= start.plus(-length) => end.0 - now.0,
                    _ => 0,
                };
                let sum: i64 = changes
                    .map(|(_, time, change)| weight(*time) * change)
                    .sum();
                (sum as u64).div_ceil(length as u64)
            }
            Measure::Bucket { period, rate } => {
                let length = period.length_at(now) as i64;
                let mut level = 0;
                let mut last = Timestamp(0);
                for (_, time, change) in changes.chain([&(id, now, 0)]) {
                    if !rule.is_hold {
                        level = level.min(rule.limit as i64 * length);
                    }
                    level = 0.max(level - (time.0 - last.0) * rate as i64);
                    level = 0.max(level + change * length);
                    last = *time;
                }
                (level as u64).div_ceil(length as u64)
            }
            Measure::Slots | Measure::Balance => {
                let is_taken = |(counter, _, since): &&(_, _, Timestamp)| {
                    *counter == id && now < since.plus(LEASE)
                };
                self.slots.iter().filter(is_taken).count() as u64
            }
        }
    }

    fn fits(&self, rule: &Rule, now: Timestamp) -> bool {
        let needs = if rule.is_hold { 1 } else { rule.cost };
        rule.cost == 0 || self.used(rule, now) + needs <= rule.limit
    }

    fn fits_all_but_slots(&self, charge: &Charge, now: Timestamp) -> bool {
        let mut rules = charge.rules.iter();
        rules.all(|rule| rule.measure == Measure::Slots || self.fits(rule, now))
    }

    /// Returns the charge with what it took as its costs.
    fn take(&mut self, charge: &Charge, now: Timestamp) -> Charge {
        let mut taken = charge.clone();
        for rule in &mut taken.rules {
            rule.cost = rule
                .cost
                .min(rule.limit.saturating_sub(self.used(rule, now)));
            match rule.measure {
                Measure::Slots => self.slots.push((rule.counter_id(), charge.holder, now)),
                _ => self
                    .changes
                    .push((rule.counter_id(), now, rule.cost as i64)),
            }
        }
        taken
    }

    /// Without a quantity, all is given back.
    fn adjust(
        &mut self,
        taken: &Charge,
        quantity: Option<u64>,
        spent_at: Timestamp,
        now: Timestamp,
    ) {
        for rule in &taken.rules {
            let change = quantity.unwrap_or(0) as i64 - rule.cost as i64;
            match rule.measure {
                Measure::Window { .. } => self.changes.push((rule.counter_id(), spent_at, change)),
                Measure::Bucket { .. } => self.changes.push((rule.counter_id(), now, change)),
                Measure::Slots if quantity.is_none() => {
                    self.slots.retain(|(_, holder, _)| *holder != taken.holder)
                }
                Measure::Slots | Measure::Balance => {}
            }
        }
    }

    fn renew(&mut self, holder: u64, even_if_ended: bool, now: Timestamp) {
        for (_, own, since) in &mut self.slots {
            if *own == holder && (even_if_ended || now < since.plus(LEASE)) {
                *since = now;
            }
        }
    }
}

#[derive(Debug, Clone, Copy)]
enum Step {
    Request {
        key: u128,
        cost: u64,
    },
    /// Sends the last refused request again, at the time that it was told.
    Retry,
    /// Each of these picks one of the admitted requests that have not been settled.
    GiveBack(usize),
    Settle(usize),
    Renew(usize),
    Retake(usize),
}

/// A step, and the milliseconds before it.
fn step() -> impl Strategy<Value = (Step, i64)> {
    let request = (1_u128..3, 0_u64..4);
    let step = prop_oneof![
        10 => request.prop_map(|(key, cost)| Step::Request { key, cost }),
        3 => Just(Step::Retry),
        2 => any::<usize>().prop_map(Step::GiveBack),
        1 => any::<usize>().prop_map(Step::Settle),
        1 => any::<usize>().prop_map(Step::Renew),
        1 => any::<usize>().prop_map(Step::Retake),
    ];
    (step, prop_oneof![3 => 0_i64..400, 1 => 0_i64..30_000])
}

/// The limits of one run: each is left out where its figure is `None`.
#[derive(Debug)]
struct Figures {
    limits: [Option<u64>; 8],
    rate: u64,
    sliding: bool,
    is_hold: bool,
}

fn figures() -> impl Strategy<Value = Figures> {
    let figure = |most: u64| prop::option::weighted(0.6, 1..most);
    let limits = [6, 20, 30, 12, 60, 10, 10, 6].map(figure);
    (limits, 1_u64..40, any::<bool>(), prop::bool::weighted(0.3)).prop_map(
        |(limits, rate, sliding, is_hold)| Figures {
            limits,
            rate,
            sliding,
            is_hold,
        },
    )
}

impl Figures {
    fn charge(&self, key: u128, cost: u64, holder: u64) -> Charge {
        let every_kind = [
            rule(key, window(Window::SECOND, self.sliding), 0),
            rule(key, window(Window::MINUTE, self.sliding), 0),
            rule(9, fixed(Window::MONTH), 0),
            named(Scope::Ip, rule(key, window(length("7s"), self.sliding), 0)),
            named(Scope::Global, rule(9, fixed(Window::WEEK), 0)),
            rule(key, bucket(self.rate, length("13s")), 0),
            named(
                Scope::KeyAndIp,
                rule(key, bucket(self.rate, Window::MINUTE), 0),
            ),
            named(Scope::Workspace, rule(9, Measure::Slots, 0)),
        ];
        let mut rules = vec![Rule {
            cost: 0,
            ..rule(99, fixed(Window::DAY), 1)
        }];
        for (rule, limit) in every_kind.into_iter().zip(self.limits) {
            let Some(limit) = limit else { continue };
            let cost = if rule.measure == Measure::Slots {
                1
            } else {
                cost
            };
            rules.push(Rule {
                limit,
                enforced_limit: Some(limit),
                cost,
                is_hold: self.is_hold,
                ..rule
            });
        }
        Charge {
            holder,
            ..charge(&rules)
        }
    }
}

struct Run<'a> {
    counters: &'a mut Counters,
    model: Model,
    now: Timestamp,
    unsettled: Vec<(Charge, Timestamp)>,
    /// With the time at which it was told to retry.
    last_refused: Option<(Charge, Timestamp)>,
    retries: usize,
}

impl Run<'_> {
    fn request(&mut self, charge: Charge) {
        let now = self.now;
        let result = self.counters.spend(&charge, now);
        let fits = charge.rules.iter().all(|rule| self.model.fits(rule, now));
        assert_eq!(result.is_admitted(), fits);
        self.last_refused = None;
        if fits {
            self.unsettled.push((self.model.take(&charge, now), now));
        }
        for (rule, state) in charge.rules.iter().zip(result.windows()) {
            assert_eq!(state.used, self.model.used(rule, now), "{rule:?}");
        }

        let wait = header(&result, "retry-after");
        assert_eq!(wait.is_some(), !fits && !charge.never_fits());
        if let Some(wait) = wait {
            let retry_at = now.plus(wait * SECOND);
            assert!(
                wait == 1
                    || !self
                        .model
                        .fits_all_but_slots(&charge, retry_at.plus(-SECOND))
            );
            if self.model.fits_all_but_slots(&charge, retry_at) {
                self.last_refused = Some((charge, retry_at));
            } else {
                // Only a budget that holds may have filled invites a retry that can fail.
                let may_be_held =
                    |rule: &Rule| rule.is_hold && self.model.used(rule, now) == rule.limit;
                assert!(charge.rules.iter().any(may_be_held));
            }
        }
    }

    fn retry(&mut self) {
        let Some((charge, retry_at)) = self.last_refused.take() else {
            return;
        };
        self.now = self.now.max(retry_at);
        let read = self.counters.apply(Action::Read, &charge, self.now);
        assert!(read.admitted || charge.takes_slots());
        self.retries += 1;
        self.request(charge);
    }

    fn settle(&mut self, pick: usize, quantity: Option<u64>) {
        if self.unsettled.is_empty() {
            return;
        }
        let (taken, spent_at) = self.unsettled.remove(pick % self.unsettled.len());
        // A request that has taken nothing has no hold to settle.
        let quantity = quantity.filter(|_| taken.rules.iter().all(|rule| rule.cost > 0));
        let action = match quantity {
            Some(quantity) => Action::Settle { spent_at, quantity },
            None => Action::GiveBack { spent_at },
        };
        self.counters.apply(action, &taken, self.now);
        self.model.adjust(&taken, quantity, spent_at, self.now);
        self.last_refused = None;
    }

    fn renew(&mut self, pick: usize, action: Action) {
        if let Some((taken, _)) = self.unsettled.get(pick % self.unsettled.len().max(1)) {
            self.counters.apply(action, taken, self.now);
            self.model
                .renew(taken.holder, action == Action::Retake, self.now);
        }
    }
}

#[test]
fn the_counters_agree_with_a_list_of_all_requests_and_a_retry_passes_when_it_was_told() {
    for counters in Counters::of_both_kinds() {
        let counters = std::cell::RefCell::new(counters);
        let retries = std::cell::Cell::new(0);
        let runs = (figures(), prop::collection::vec(step(), 1..120));
        let outcome =
            TestRunner::new(seeded_proptest_config(150)).run(&runs, |(figures, steps)| {
                let mut run = Run {
                    counters: &mut counters.borrow_mut(),
                    model: Model::default(),
                    // A month and a week are about to turn.
                    now: at("2027-01-31T23:58:30Z"),
                    unsettled: Vec::new(),
                    last_refused: None,
                    retries: 0,
                };
                run.counters.clear();
                for (holder, (step, pause)) in (0..).zip(steps) {
                    if !matches!(step, Step::Retry) {
                        run.now = run.now.plus(pause);
                    }
                    if holder % 8 == 0 {
                        run.counters.sweep(run.now);
                    }
                    match step {
                        Step::Request { key, cost } => {
                            run.request(figures.charge(key, cost, holder))
                        }
                        Step::Retry => run.retry(),
                        Step::GiveBack(pick) => run.settle(pick, None),
                        Step::Settle(pick) => run.settle(pick, Some(pick as u64 % 7)),
                        Step::Renew(pick) => run.renew(pick, Action::Renew),
                        Step::Retake(pick) => run.renew(pick, Action::Retake),
                    }
                }
                retries.set(retries.get() + run.retries);
                Ok(())
            });
        outcome.unwrap();
        assert!(retries.get() > 100, "{retries:?}");
    }
}
