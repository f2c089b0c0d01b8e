//! Works out which counters a request is charged to, and the limit on each.
//!
//! A figure is replaced by the next of these that sets it: the config, the workspace's plan, the
//! workspace's overrides, a subscriber's plan that the workspace's lists, the key's overrides. What
//! can only lower, which is a key's own limits and any other subscriber's plan, applies beside that.

use std::net::IpAddr;

use super::charge::Charge;
use super::figures::{Counting, Figure, FigureSet};
use super::owner::Owner;
use super::rule::{Measure, Period, Rule};
use crate::model::limits::{FigureSource, LimitEntry, LimitOverrides, Limits, Scope, Window};
use crate::model::names::{SiteId, WorkspaceId};
use crate::model::plan::{Algorithm, PlanMode, Terms};
use crate::model::time::Timestamp;
use crate::policy::key_rules::KeyRules;
use crate::policy::limit::{LimitLabel, Per, RouteLimit};
use crate::policy::tenant::Tenant;

/// Who is charged, and under which plans.
#[derive(Clone, Copy)]
pub struct Account<'a> {
    pub tenant: &'a Tenant,
    /// The workspace's.
    pub plan: &'a Terms,
    pub payer: Payer<'a>,
}

#[derive(Clone, Copy)]
pub enum Payer<'a> {
    Key(&'a KeyRules, Option<SubscriberPlan<'a>>),
    Site(&'a SiteId),
    /// Nobody in particular, so only what the whole workspace shares applies.
    Workspace,
}

#[derive(Clone, Copy)]
pub struct SubscriberPlan<'a> {
    pub terms: &'a Terms,
    /// It is in the `subscriber_plans` of the workspace's plan.
    pub is_listed: bool,
}

impl<'a> Account<'a> {
    fn key(self) -> Option<&'a KeyRules> {
        match self.payer {
            Payer::Key(key, _) => Some(key),
            Payer::Site(_) | Payer::Workspace => None,
        }
    }

    fn subscriber_plan(self) -> Option<SubscriberPlan<'a>> {
        match self.payer {
            Payer::Key(_, plan) => plan,
            Payer::Site(_) | Payer::Workspace => None,
        }
    }

    /// The key or the site.
    fn credential(self) -> Option<Owner<'a>> {
        match self.payer {
            Payer::Key(key, _) => Some(Owner::new(self.tenant.id, Scope::Key, key.counted_as())),
            Payer::Site(site) => Some(Owner::new(self.tenant.id, Scope::Site, site)),
            Payer::Workspace => None,
        }
    }

    fn subscriber(self) -> Option<Owner<'a>> {
        let id = self.key()?.subscriber.as_ref()?;
        Some(Owner::new(self.tenant.id, Scope::Subscriber, id))
    }

    fn workspace(self) -> Owner<'a> {
        Owner::new(self.tenant.id, Scope::Workspace, "")
    }
}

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
        let mut builder = Self::new(None, now);
        let set = FigureSet::new(limits, FigureSource::Config, Counting::default());
        builder.add_set(&set, 1, |_| &owner);
        Charge {
            workspace: key.workspace_id,
            ..builder.finish()
        }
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
        let workspace = account.workspace();
        self.add_set(&shared, cost, |_| &workspace);
    }

    fn add_credential_limits(&mut self, account: Account<'a>, credential: &Owner<'_>, cost: u64) {
        let plan = account.plan;
        let subscriber_plan = account.subscriber_plan();
        let subscriber = account.subscriber();
        let key_figures = self.key_overrides.map(|set| &set.limits);
        let add_plan_set = |builder: &mut Self, mut set: FigureSet| {
            set.override_with(key_figures, FigureSource::KeyOverride);
            // A subscriber's keys share the plans' limits, so that more keys bring no more quota.
            // One key's override is counted apart, or it would use up the others' share.
            builder.add_set(&set, cost, |figure| match &subscriber {
                Some(subscriber) if figure.source != FigureSource::KeyOverride => subscriber,
                _ => credential,
            });
        };

        let is_replaced = account.key().is_some_and(|key| key.ignores_plan)
            || subscriber_plan.is_some_and(|theirs| theirs.is_listed);
        if !is_replaced {
            let mut set = FigureSet::new(&plan.limits, FigureSource::Plan, Counting::of(plan));
            let workspace_figures = self.workspace_overrides.map(|set| &set.limits);
            set.override_with(workspace_figures, FigureSource::WorkspaceOverride);
            add_plan_set(self, set);
        }
        if let Some(SubscriberPlan { terms, .. }) = subscriber_plan {
            for limits in [&terms.limits, &terms.shared_limits] {
                let set = FigureSet::new(limits, FigureSource::SubscriberPlan, Counting::of(terms));
                add_plan_set(self, set);
            }
        }
        if let Some(own) = account.key().and_then(KeyRules::own_limits) {
            let set = FigureSet::new(own, FigureSource::Key, Counting::of(plan));
            self.add_set(&set, cost, |_| credential);
        }
    }

    /// Adds a limit of the config, in which a request counts 1. It is left out if the account has
    /// nobody of the kind that it counts for.
    pub fn add_route_limit(&mut self, limit: &RouteLimit, client: Option<IpAddr>) {
        let Some(owner) = self.owner_for(limit.per, client) else {
            return;
        };
        let owner = owner.in_limit(limit);
        let counting = Counting {
            algorithm: limit.algorithm,
            mode: limit.mode,
        };
        match self.account.zip(limit.settable_name()) {
            Some((account, name)) => {
                self.add_settable_limit(account, limit, name, counting, &owner)
            }
            None => {
                let set = FigureSet::new(&limit.limits, FigureSource::Config, counting);
                self.add_set(&set, 1, |_| &owner);
            }
        }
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
        counting: Counting,
        owner: &Owner<'_>,
    ) {
        let named_in = |overrides: Option<&'a LimitOverrides>| overrides?.named_limits.get(name);
        let plan = account.plan;
        let mut set = match plan.named_limits.get(name) {
            Some(limits) => FigureSet::new(limits, FigureSource::Plan, counting.under(plan)),
            None => FigureSet::new(&limit.limits, FigureSource::Config, counting),
        };
        set.override_with(
            named_in(self.workspace_overrides),
            FigureSource::WorkspaceOverride,
        );

        // A subscriber or a key that lowers a counter which others share gets one of its own.
        let is_shared_beyond_subscriber = matches!(owner.scope, Scope::Workspace | Scope::Org);
        let is_shared_beyond_key = is_shared_beyond_subscriber || owner.scope == Scope::Subscriber;
        let mut lower = None;
        if let Some(SubscriberPlan { terms, is_listed }) = account.subscriber_plan()
            && let Some(limits) = terms.named_limits.get(name)
        {
            let theirs =
                FigureSet::new(limits, FigureSource::SubscriberPlan, counting.under(terms));
            if is_listed && !is_shared_beyond_subscriber {
                set = theirs;
            } else {
                lower = Some(theirs);
            }
        }
        set.override_with(named_in(self.key_overrides), FigureSource::KeyOverride);
        self.add_set(&set, 1, |_| owner);

        if let Some(mut lower) = lower {
            lower.override_with(named_in(self.key_overrides), FigureSource::KeyOverride);
            let owner = match account.subscriber() {
                Some(subscriber) if is_shared_beyond_subscriber => subscriber.in_limit(limit),
                _ => owner.clone(),
            };
            self.add_set(&lower, 1, |_| &owner);
        }
        if let Some(limits) = account.key().and_then(|key| key.own_named_limit(name)) {
            let owner = match account.credential() {
                Some(key) if is_shared_beyond_key => key.in_limit(limit),
                _ => owner.clone(),
            };
            let own = FigureSet::new(limits, FigureSource::Key, set.counting);
            self.add_set(&own, 1, |_| &owner);
        }
    }

    /// Adds a rule for each window of the set, and one for its `concurrent`.
    fn add_set<'o>(
        &mut self,
        set: &FigureSet,
        cost: u64,
        owner_of: impl Fn(&Figure) -> &'o Owner<'o>,
    ) {
        // Only the shortest window takes it.
        let mut burst = set.burst();
        for figure in &set.figures {
            let owner = owner_of(figure);
            let mut limit = figure.value;
            let mut source = figure.source;
            let measure = match (figure.entry, burst.take()) {
                (LimitEntry::Burst, _) => continue,
                (LimitEntry::Concurrent, _) => Measure::Slots,
                (LimitEntry::Window(window), None) => Measure::Window {
                    period: self.period(window, owner.scope),
                    sliding: set.counting.algorithm == Algorithm::Sliding
                        && window != Window::MONTH,
                },
                (LimitEntry::Window(window), Some(burst)) => {
                    // A bucket that never refills would be a limit for all time.
                    limit = if figure.value == 0 { 0 } else { burst.value };
                    source = source.max(burst.source);
                    Measure::Bucket {
                        period: self.period(window, owner.scope),
                        rate: figure.value,
                    }
                }
            };
            let is_enforced = set.counting.mode == PlanMode::Enforce;
            self.add_rule(Rule {
                label: owner
                    .limit
                    .map_or(LimitLabel::Plan, |limit| limit.label.clone()),
                scope: owner.scope,
                owner: owner.id(),
                measure,
                limit,
                enforced_limit: is_enforced.then_some(limit),
                source,
                cost: if measure == Measure::Slots { 1 } else { cost },
                is_hold: false,
            });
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
