//! Plans. Every actor may read them, and the admin token alone writes them.

use serde_json::json;

use super::transaction::{AdminTx, Mode};
use super::{Call, Result, or_no_such};
use crate::model::change::CacheTag;
use crate::model::form::{Input, Issues, NonNull};
use crate::model::limits::NamedLimits;
use crate::model::names::{Checked, DEFAULT_NAME, PlanName};
use crate::model::page::{Page, PageQuery};
use crate::model::plan::{Plan, PlanForm, Terms};
use crate::model::plan_edit::PlanEdit;
use crate::model::pricing::Pricing;
use crate::model::problem::Code;

impl Call {
    pub async fn plans(&self, page: Input<PageQuery>) -> Result<Page<Plan>> {
        let mut tx = self.begin_unchecked_read().await?;
        let plans = tx.db.plans(&page.into_result()?).await?;
        Ok(plans.map(|plan| self.with_warnings(plan)))
    }

    pub async fn plan(&self, name: &str) -> Result<Plan> {
        let mut tx = self.begin_unchecked_read().await?;
        let terms = or_no_such("plan", tx.db.plan(name).await?)?;
        Ok(self.with_warnings(Plan::new(PlanName::new_unchecked(name), terms)))
    }

    fn with_warnings(&self, plan: Plan) -> Plan {
        Plan {
            warnings: self.policy.plan_warnings(&plan.terms),
            ..plan
        }
    }

    pub async fn put_plan(&self, name: &str, input: Input<PlanForm>) -> Result<Plan> {
        let mut tx = self.begin_on_platform(Mode::Write).await?;
        let plan = self.put_plan_in(&mut tx, name, input, &[name]).await?;
        tx.commit().await?;
        Ok(plan)
    }

    /// The plan is read under the write lock, so edits at the same time do not undo each other.
    pub async fn edit_plan(
        &self,
        name: &str,
        Input { form, mut issues }: Input<PlanEdit>,
    ) -> Result<Plan> {
        let mut tx = self.begin_on_platform(Mode::Write).await?;
        let mut terms = or_no_such("plan", tx.db.plan(name).await?)?;
        if issues.is_empty() {
            form.apply(&mut terms, &mut issues);
        }
        issues.finish()?;
        // As a whole plan, it goes through every check of one.
        let edited = Input::read(&json!(terms));
        let plan = self.put_plan_in(&mut tx, name, edited, &[name]).await?;
        tx.commit().await?;
        Ok(plan)
    }

    /// `written` are all the plans that the transaction writes, which may list each other.
    pub(super) async fn put_plan_in(
        &self,
        tx: &mut AdminTx<'_>,
        name: &str,
        Input { form, mut issues }: Input<PlanForm>,
        written: &[&str],
    ) -> Result<Plan> {
        let name = issues.parse_name_from_url("name", name, form.name.as_ref());
        if let Some(listed) = form.subscriber_plans.as_non_null() {
            check_subscriber_plans_exist(tx, &listed.0, written, &mut issues).await?;
        }
        let terms = Terms::from(form);
        let before = match &name {
            Some(name) => tx.db.plan(name).await?,
            None => None,
        };
        let none = NamedLimits::new();
        let named_before = before.as_ref().map_or(&none, |before| &before.named_limits);
        self.policy
            .limits
            .check_names(&terms.named_limits, named_before, &mut issues);
        let pricing = terms.pricing();
        let pricing_before = before.as_ref().map(Terms::pricing).unwrap_or_default();
        self.check_pricing(&pricing, &pricing_before, &mut issues);
        let plan = Plan::new(issues.finish_with(name)?, terms);
        if pricing != pricing_before {
            tx.db
                .keep_former_prices(&plan.name, &pricing_before)
                .await?;
        }
        tx.db.put_plan(&plan).await?;
        tx.audit("plan", &plan.name, before.as_ref(), Some(&plan.terms));
        tx.invalidate([CacheTag::Plan(plan.name.clone())]);
        Ok(self.with_warnings(plan))
    }

    /// A meter that had a price `before` passes, so that one which has left the config blocks no
    /// other change.
    fn check_pricing(&self, pricing: &Pricing, before: &Pricing, issues: &mut Issues) {
        let has_amounts = pricing.base_price.is_some() || !pricing.prices.is_empty();
        if has_amounts && pricing.currency.is_none() && !issues.has_issue_in(&["currency"]) {
            issues.invalid("currency", "Prices need a currency, such as USD.");
        }
        for meter in pricing
            .prices
            .keys()
            .filter(|meter| !before.prices.contains_key(*meter))
        {
            if let Err(reason) = self.policy.meters.find(meter) {
                issues.invalid(&format!("prices.{meter}"), reason);
            }
        }
    }

    pub async fn delete_plan(&self, name: &str) -> Result<()> {
        let mut tx = self.begin_on_platform(Mode::Write).await?;
        self.delete_plan_in(&mut tx, name, &[name]).await?;
        tx.commit().await
    }

    /// `deleted` are all the plans that the transaction deletes, which may list each other.
    pub(super) async fn delete_plan_in(
        &self,
        tx: &mut AdminTx<'_>,
        name: &str,
        deleted: &[&str],
    ) -> Result<()> {
        let terms = or_no_such("plan", tx.db.plan(name).await?)?;
        if name == DEFAULT_NAME {
            return Err(Code::InUse
                .because("The plan `default` applies wherever no other does. Edit it instead."));
        }
        if tx.db.plan_in_use(name).await? {
            return Err(Code::InUse.because(
                "An organization, a workspace or a subscriber is on this plan. Move them first.",
            ));
        }
        for other in tx.db.all_plans().await? {
            let mut listed = other.terms.subscriber_plans.iter().flatten();
            if !deleted.contains(&&*other.name) && listed.any(|listed| &**listed == name) {
                return Err(Code::InUse.because(format!(
                    "The plan `{}` has this one in its `subscriber_plans`. Remove it there first.",
                    other.name
                )));
            }
        }
        if terms.currency.is_some() {
            tx.db.keep_former_prices(name, &terms.pricing()).await?;
        }
        tx.db.delete_plan(name).await?;
        tx.audit("plan", name, Some(&terms), None);
        tx.invalidate([CacheTag::Plan(PlanName::new_unchecked(name))]);
        Ok(())
    }
}

/// Records an issue if a form's field `plan` names a plan that does not exist.
pub(super) async fn check_plan_exists(
    tx: &mut AdminTx<'_>,
    name: Option<&PlanName>,
    issues: &mut Issues,
) -> Result<()> {
    if let Some(name) = name
        && tx.db.plan(name).await?.is_none()
    {
        issues.invalid("plan", "There is no such plan.");
    }
    Ok(())
}

async fn check_subscriber_plans_exist(
    tx: &mut AdminTx<'_>,
    listed: &[PlanName],
    written: &[&str],
    issues: &mut Issues,
) -> Result<()> {
    for (index, name) in listed.iter().enumerate() {
        if !written.contains(&&**name) && tx.db.plan(name).await?.is_none() {
            issues.invalid(
                &format!("subscriber_plans[{index}]"),
                "There is no such plan. Create it first.",
            );
        }
    }
    Ok(())
}
