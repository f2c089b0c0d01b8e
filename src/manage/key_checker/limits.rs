//! Checks that a key's own limits only lower what it would have without them.
//!
//! The gateway applies both either way. This is so that nobody sets a figure that has no effect.

use super::KeyChecker;
use crate::model::form::Issues;
use crate::model::key::{Key, KeySettings};
use crate::model::limits::{LimitOverrides, Limits, NamedLimits};
use crate::policy::limit::RouteLimit;

impl KeyChecker<'_> {
    /// What each of the workspace's keys may use: the plan's limits, under the workspace's
    /// overrides.
    pub(in crate::manage) fn workspace_limits(&self) -> Limits {
        let overrides = self.in_force(&self.scope.workspace.overrides);
        overridden(&self.plan.limits, overrides.map(|set| &set.limits))
    }

    /// The same for a limit of the config.
    pub(in crate::manage) fn workspace_named_limit(
        &self,
        name: &str,
        limit: &RouteLimit,
    ) -> Limits {
        let base = self.plan.named_limits.get(name).unwrap_or(&limit.limits);
        let overrides = self.in_force(&self.scope.workspace.overrides);
        overridden(base, overrides.and_then(|set| set.named_limits.get(name)))
    }

    /// Cuts the figures of the config's `key_defaults` down to what the workspace's keys may have.
    pub(super) fn clamp_to_plan(&self, settings: &mut KeySettings) {
        settings.limits = clamped(&settings.limits, &self.workspace_limits());
        for (name, limits) in &mut settings.named_limits {
            if let Ok(in_config) = self.call.policy.limits.find(name) {
                *limits = clamped(limits, &self.workspace_named_limit(name, in_config));
            }
        }
    }

    pub(super) fn check_limits(&self, limits: &Limits, key: &Key, issues: &mut Issues) {
        let theirs = self.subscriber_plan(key.subscriber.as_ref());
        let mut bounds = Vec::new();
        if !theirs.is_some_and(|plan| self.plan.lists_subscriber_plan(&plan.name)) {
            bounds.push(self.workspace_limits());
        }
        bounds.extend(theirs.map(|plan| plan.terms.limits.clone()));
        let raised = self
            .in_force(&key.settings.overrides)
            .map(|set| &set.limits);
        issues.within("limits", |issues| {
            check_within(limits, &bounds, raised, issues)
        });
    }

    pub(super) fn check_named_limits(&self, named: &NamedLimits, key: &Key, issues: &mut Issues) {
        let catalog = &self.call.policy.limits;
        catalog.check_names(named, &key.settings.named_limits, issues);
        let theirs = self.subscriber_plan(key.subscriber.as_ref());
        for (name, limits) in named {
            let Ok(in_config) = catalog.find(name) else {
                continue;
            };
            let mut bounds = vec![self.workspace_named_limit(name, in_config)];
            if let Some(plan) = theirs
                && let Some(figures) = plan.terms.named_limits.get(name)
            {
                if self.plan.lists_subscriber_plan(&plan.name) {
                    bounds.clear();
                }
                bounds.push(figures.clone());
            }
            let raised = self
                .in_force(&key.settings.overrides)
                .and_then(|set| set.named_limits.get(name));
            issues.within(&format!("named_limits.{name}"), |issues| {
                check_within(limits, &bounds, raised, issues);
            });
        }
    }

    fn in_force<'o>(&self, overrides: &'o Option<LimitOverrides>) -> Option<&'o LimitOverrides> {
        overrides
            .as_ref()
            .filter(|set| set.is_in_force(self.call.now))
    }
}

fn clamped(limits: &Limits, allowed: &Limits) -> Limits {
    let clamp = |(entry, figure): (_, u64)| {
        (
            entry,
            allowed.get(entry).map_or(figure, |most| figure.min(most)),
        )
    };
    limits.iter().map(clamp).collect()
}

fn overridden(limits: &Limits, replacements: Option<&Limits>) -> Limits {
    let replacements = replacements.into_iter().flat_map(Limits::iter);
    limits.iter().chain(replacements).collect()
}

/// `key_override` replaces the figures that it names in all of the bounds.
fn check_within(
    limits: &Limits,
    bounds: &[Limits],
    key_override: Option<&Limits>,
    issues: &mut Issues,
) {
    for (entry, figure) in limits.iter() {
        let lowest = bounds.iter().filter_map(|bound| bound.get(entry)).min();
        let most = key_override.and_then(|set| set.get(entry)).or(lowest);
        if let Some(most) = most
            && figure > most
        {
            issues.invalid(
                &entry.to_string(),
                format!("The plan allows at most {most}."),
            );
        }
    }
}
