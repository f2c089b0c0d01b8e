//! Works out which counters a request is charged to, and the limit on each.
//!
//! A figure is replaced by the next of these that sets it: the config, the workspace's plan, the
//! workspace's overrides, a subscriber's plan that the workspace's lists, the key's overrides. What
//! can only lower, which is a key's own limits and any other subscriber's plan, applies beside
//! that.

use std::net::IpAddr;

use super::account::{Account, Payer, SubscriberPlan};
use super::charge::Charge;
use super::figures::{Counting, Figure, FigureSet};
use super::owner::Owner;
use super::rule::{Measure, Period, Rule};
use crate::model::limits::{FigureSource, LimitEntry, LimitOverrides, Limits, Scope, Window};
use crate::model::meter::MeterName;
use crate::model::names::WorkspaceId;
use crate::model::plan::{Algorithm, PlanMode, Terms};
use crate::model::time::Timestamp;
use crate::policy::key_rules::KeyRules;
use crate::policy::limit::{LimitLabel, Per, RouteLimit, Unit};
use crate::policy::tenant::Tenant;

const PREFLIGHTS_PER_REQUEST: u64 = 10;

pub struct ChargeBuilder<'a> {
    account: Option<Account<'a>>,
    workspace_overrides: Option<&'a LimitOverrides>,
    key_overrides: Option<&'a LimitOverrides>,
    now: Timestamp,
    rules: Vec<Rule>,
}

impl<'a> ChargeBuilder<'a> {
    /// Without an account, only `ip` and `global` limits apply.
    pub fn new(account: Option<Account<'a>>, now: Timestamp) -> Self {
        let in_force = |overrides: &&LimitOverrides| overrides.is_in_force(now);
        let of_workspace = account.and_then(|account| account.tenant.limit_overrides.as_ref());
        let of_key = account.and_then(|account| account.key()?.limit_overrides());
        Self {
            account,
            workspace_overrides: of_workspace.filter(in_force),
            key_overrides: of_key.filter(in_force),
            now,
            rules: Vec::new(),
        }
    }

    /// One call to the REST API, on counters apart from the key's quota.
    pub fn for_admin_call(key: &KeyRules, limits: &Limits, now: Timestamp) -> Charge {
        // No key's id has a slash.
        let name = format!("admin/{}", key.counted_as());
        let owner = Owner::new(key.workspace_id, Scope::Key, &name);
        let mut builder = ChargeBuilder::new(None, now);
        let set = FigureSet::new(limits, FigureSource::Config, Counting::default());
        builder.add_set(&set, 1, &owner);
        Charge {
            workspace: key.workspace_id,
            ..builder.finish()
        }
    }

    /// A charge of nothing, which names the counters that all of a workspace's keys share.
    pub fn for_shared_limits(
        tenant: &'a Tenant,
        plan: &'a Terms,
        route_limits: &[&'a RouteLimit],
        now: Timestamp,
    ) -> Charge {
        let account = Account {
            tenant,
            plan,
            payer: Payer::Workspace,
        };
        let mut builder = Self::new(Some(account), now);
        let cost = 0;
        builder.add_plan_limits(cost);
        for limit in route_limits.iter().filter(|limit| limit.per.needs_caller()) {
            builder.add_route_limit(limit, None, cost);
        }
        builder.finish()
    }

    pub fn finish(self) -> Charge {
        Charge {
            workspace: self.workspace_id(),
            holder: 0,
            rules: self.rules,
        }
    }

    fn workspace_id(&self) -> WorkspaceId {
        self.account
            .map_or(WorkspaceId(0), |account| account.tenant.id)
    }

    /// Adds the limits of the account's plans and of its key, which count the route's cost.
    pub fn add_plan_limits(&mut self, cost: u64) {
        let Some(account) = self.account else {
            return;
        };
        if let Some(credential) = account.credential() {
            self.add_credential_limits(account, &credential, cost);
        }
        let plan = account.plan;
        let mut shared =
            FigureSet::new(&plan.shared_limits, FigureSource::Plan, Counting::of(plan));
        let workspace_figures = self.workspace_overrides.map(|set| &set.shared_limits);
        shared.override_with(workspace_figures, FigureSource::WorkspaceOverride);
        let key_figures = self.key_overrides.map(|set| &set.shared_limits);
        shared.override_with(key_figures, FigureSource::KeyOverride);
        self.add_set(&shared, cost, &account.workspace());
    }

    fn add_credential_limits(&mut self, account: Account<'a>, credential: &Owner<'a>, cost: u64) {
        let plan = account.plan;
        let subscriber_plan = account.subscriber_plan();
        // A subscriber's keys share the plans' limits, so that more keys bring no more quota.
        let subscriber = account.subscriber();
        let owner = subscriber.as_ref().unwrap_or(credential);
        let key_figures = self.key_overrides.map(|set| &set.limits);

        let is_replaced = account.key().is_some_and(|key| key.ignores_plan)
            || subscriber_plan.is_some_and(|theirs| theirs.is_listed);
        if !is_replaced {
            let mut set = FigureSet::new(&plan.limits, FigureSource::Plan, Counting::of(plan));
            let workspace_figures = self.workspace_overrides.map(|set| &set.limits);
            set.override_with(workspace_figures, FigureSource::WorkspaceOverride);
            set.override_with(key_figures, FigureSource::KeyOverride);
            self.add_set(&set, cost, owner);
        }
        if let Some(SubscriberPlan { terms, .. }) = subscriber_plan {
            for limits in [&terms.limits, &terms.shared_limits] {
                let mut set =
                    FigureSet::new(limits, FigureSource::SubscriberPlan, Counting::of(terms));
                set.override_with(key_figures, FigureSource::KeyOverride);
                self.add_set(&set, cost, owner);
            }
        }
        if let Some(own) = account.key().and_then(KeyRules::own_limits) {
            let set = FigureSet::new(own, FigureSource::Key, Counting::of(plan));
            self.add_set(&set, cost, credential);
        }
    }

    /// Adds a limit of the config. It is left out if the account has nobody of the kind that it
    /// counts for.
    pub fn add_route_limit(
        &mut self,
        limit: &'a RouteLimit,
        client: Option<IpAddr>,
        billable_units: u64,
    ) {
        let Some(owner) = self.owner_for(limit.per, client) else {
            return;
        };
        let owner = owner.in_limit(Some(limit));
        let cost = match &limit.unit {
            Unit::Request => 1,
            Unit::Billable => billable_units,
            Unit::Meter(meter) => meter.reserve,
        };
        match self.account.zip(limit.settable_name()) {
            Some((account, name)) => self.add_settable_limit(account, limit, name, cost, &owner),
            None => self.add_set(&FigureSet::of_config(limit), cost, &owner),
        }
    }

    /// Adds an `ip` or a `global` limit for a CORS preflight that goes on to the upstream.
    ///
    /// A browser sends those unasked, so they have counters of their own. Anybody can send one, so
    /// they are limited too, though so loosely that a page gets to read its request's refusal.
    pub fn add_preflight_limit(&mut self, limit: &'a RouteLimit, client: Option<IpAddr>) {
        let preflights = Owner::new(self.workspace_id(), Scope::Global, "preflight");
        let owner = match limit.per {
            _ if limit.unit.meter_name().is_some() => return,
            Per::Global => preflights,
            Per::Ip => preflights.at_address(Scope::Ip, client),
            _ => return,
        };
        let mut set = FigureSet::of_config(limit);
        set.multiply(PREFLIGHTS_PER_REQUEST);
        self.add_set(&set, 1, &owner.in_limit(Some(limit)));
    }

    fn owner_for(&self, per: Per, client: Option<IpAddr>) -> Option<Owner<'a>> {
        let everybody = Owner::new(self.workspace_id(), Scope::Global, "");
        match per {
            Per::Global => Some(everybody),
            Per::Ip => Some(everybody.at_address(Scope::Ip, client)),
            Per::Key => self.account?.credential(),
            Per::KeyAndIp => {
                let credential = self.account?.credential()?;
                Some(credential.at_address(Scope::KeyAndIp, client))
            }
            Per::Subscriber => self.account?.subscriber().or(self.account?.credential()),
            Per::Workspace => Some(self.account?.workspace()),
            Per::Org => {
                let tenant = self.account?.tenant;
                Some(Owner::new(tenant.id, Scope::Org, &tenant.org))
            }
        }
    }

    fn add_settable_limit(
        &mut self,
        account: Account<'a>,
        limit: &RouteLimit,
        name: &str,
        cost: u64,
        owner: &Owner<'a>,
    ) {
        let named_in = |overrides: Option<&'a LimitOverrides>| overrides?.named_limits.get(name);
        let set_by = |plan, source| FigureSet::named_by(plan, limit, source);
        let key_figures = named_in(self.key_overrides);

        let mut set =
            set_by(account.plan, FigureSource::Plan).unwrap_or_else(|| FigureSet::of_config(limit));
        set.override_with(
            named_in(self.workspace_overrides),
            FigureSource::WorkspaceOverride,
        );
        if let Some(SubscriberPlan { terms, is_listed }) = account.subscriber_plan()
            && let Some(mut theirs) = set_by(terms, FigureSource::SubscriberPlan)
        {
            if is_listed && !owner.is_shared_by_subscribers() {
                set = theirs;
            } else {
                theirs.override_with(key_figures, FigureSource::KeyOverride);
                self.add_set(&theirs, cost, &account.subscriber_within(owner));
            }
        }
        set.override_with(key_figures, FigureSource::KeyOverride);
        self.add_set(&set, cost, owner);

        if let Some(limits) = account.key().and_then(|key| key.own_named_limit(name)) {
            let own = FigureSet::new(limits, FigureSource::Key, set.counting);
            self.add_set(&own, cost, &account.key_within(owner));
        }
    }

    /// Adds a rule for each figure of the set.
    fn add_set(&mut self, set: &FigureSet, cost: u64, owner: &Owner<'a>) {
        for figure in &set.figures {
            let rule = match self.account {
                Some(account) if is_counted_apart(figure, owner) => {
                    self.rule(figure, set.counting, cost, &account.key_within(owner))
                }
                _ => self.rule(figure, set.counting, cost, owner),
            };
            self.add_rule(rule);
        }
    }

    fn rule(&self, figure: &Figure, counting: Counting, cost: u64, owner: &Owner<'_>) -> Rule {
        let (measure, limit) = match (figure.entry, figure.burst) {
            (LimitEntry::Window(window), None) => {
                let period = self.period(window, owner.scope);
                let sliding = counting.algorithm == Algorithm::Sliding && window != Window::MONTH;
                (Measure::Window { period, sliding }, figure.value)
            }
            (LimitEntry::Window(window), Some(burst)) => {
                let period = self.period(window, owner.scope);
                let rate = figure.value;
                // A bucket that never refills would be a limit for all time.
                let size = if rate == 0 { 0 } else { burst };
                (Measure::Bucket { period, rate }, size)
            }
            _ => (Measure::Slots, figure.value),
        };
        let is_enforced = counting.mode == PlanMode::Enforce;
        let unit = owner.limit.map(|limit| &limit.unit);
        let (meter, is_hold) = match unit {
            _ if measure == Measure::Slots => (None, false),
            Some(Unit::Meter(meter)) => (Some(meter.name.clone()), true),
            Some(Unit::Billable) => (Some(MeterName::requests()), false),
            Some(Unit::Request) | None => (None, false),
        };
        Rule {
            label: owner
                .limit
                .map_or(LimitLabel::Plan, |limit| limit.label.clone()),
            scope: owner.scope,
            owner: owner.id(),
            measure,
            limit,
            enforced_limit: is_enforced.then_some(limit),
            source: figure.source,
            cost: if measure == Measure::Slots { 1 } else { cost },
            is_hold,
            meter,
        }
    }

    fn period(&self, window: Window, scope: Scope) -> Period {
        let mut period = Period::from(window);
        if window == Window::MONTH
            && scope.is_within_workspace()
            && let Some(account) = self.account
        {
            period.turns = account.tenant.billing.turns_around(self.now);
        }
        period
    }

    /// Two limits on one counter become one rule, with the lower of their figures.
    fn add_rule(&mut self, rule: Rule) {
        // The rules of one limit stand together.
        let same_limit = self.rules.iter_mut().rev();
        let mut same_limit = same_limit.take_while(|earlier| earlier.label == rule.label);
        let id = rule.counter_id();
        match same_limit.find(|earlier| earlier.counter_id() == id) {
            Some(earlier) => earlier.lower_to(&rule),
            None => self.rules.push(rule),
        }
    }
}

/// Whether a figure that one key's override sets must stay out of a counter that other keys share.
/// It would refill or empty their bucket, or use up the quota of its subscriber's other keys.
fn is_counted_apart(figure: &Figure, owner: &Owner<'_>) -> bool {
    let is_subscribers_quota = owner.scope == Scope::Subscriber && owner.limit.is_none();
    figure.source == FigureSource::KeyOverride && (figure.burst.is_some() || is_subscribers_quota)
}
