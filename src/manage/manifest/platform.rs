//! Applies a manifest's plans and organizations. Those named `default` are never pruned.

use std::collections::BTreeMap;

use super::applier::{Applier, creation_input, unlisted, whole_input};
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::manifest::{ManifestChange, OrgSpec};
use crate::model::names::{DEFAULT_NAME, PlanName, Slug};
use crate::model::plan::Terms;

type Plans = BTreeMap<PlanName, Terms>;
type Orgs = BTreeMap<Slug, OrgSpec>;

impl Applier<'_> {
    pub(super) async fn write_plans(&mut self, stored: &Plans, desired: &Plans) -> Result<()> {
        let names: Vec<&str> = desired.keys().map(|name| &**name).collect();
        for (name, terms) in desired {
            let path = format!("plans.{name}");
            for warning in self.call.policy.plan_warnings(terms) {
                self.report.warnings.push(format!("{path}: {warning}"));
            }
            if let Some(change) = ManifestChange::between(path, stored.get(name), terms) {
                let input = whole_input(terms);
                let outcome = self.call.put_plan_in(&mut self.tx, name, input, &names);
                let outcome = outcome.await;
                self.record(change, outcome)?;
            }
        }
        Ok(())
    }

    pub(super) async fn prune_plans(&mut self, stored: &Plans, desired: &Plans) -> Result<()> {
        let mut names = unlisted(stored, desired);
        names.retain(|name| *name != DEFAULT_NAME);
        let names = self.prunable(names);
        for name in &names {
            let outcome = self.call.delete_plan_in(&mut self.tx, name, &names).await;
            self.record_deletion(format!("plans.{name}"), outcome)?;
        }
        Ok(())
    }

    pub(super) async fn write_orgs(&mut self, stored: &Orgs, desired: &Orgs) -> Result<()> {
        for (slug, org) in desired {
            let before = stored.get(slug);
            let Some(change) = ManifestChange::between(format!("orgs.{slug}"), before, org) else {
                continue;
            };
            let outcome = if before.is_some() {
                let input = Input::read(&change.body());
                self.call.edit_org_in(&mut self.tx, slug, input).await
            } else {
                let input = creation_input(&change, "slug", slug);
                self.call.create_org_in(&mut self.tx, input).await
            };
            self.record(change, outcome)?;
        }
        Ok(())
    }

    pub(super) async fn prune_orgs(&mut self, stored: &Orgs, desired: &Orgs) -> Result<()> {
        let mut slugs = unlisted(stored, desired);
        slugs.retain(|slug| *slug != DEFAULT_NAME);
        for slug in self.prunable(slugs) {
            let outcome = self.call.delete_org_in(&mut self.tx, slug).await;
            self.record_deletion(format!("orgs.{slug}"), outcome)?;
        }
        Ok(())
    }
}
