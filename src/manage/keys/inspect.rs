//! Asks the gateway about a key without using it: how much quota is left, and how a request would
//! be decided.

use std::sync::Arc;

use serde::Serialize;
use utoipa::ToSchema;

use crate::gateway::Caller;
use crate::manage::scope::Area;
use crate::manage::transaction::AdminTx;
use crate::manage::{Call, Result, or_no_such};
use crate::model::explain::{Explanation, Question};
use crate::model::form::{Input, NonNull};
use crate::model::limits::WindowState;
use crate::model::tenant::Workspace;
use crate::policy::key_rules::KeyRules;
use crate::policy::request::{ProxyFeatures, Request};
use crate::policy::tenant::Tenant;
use crate::quota::{Charge, ChargeBuilder};

#[derive(Debug, Serialize, ToSchema)]
pub struct Quota {
    /// The plan's first. One that is counted by address shows an address that has sent nothing.
    pub windows: Vec<WindowState>,
}

impl Call {
    pub async fn key_quota(&self, slug: &str, id: &str) -> Result<Quota> {
        let (tx, scope) = self.begin_read(slug, Area::Keys).await?;
        let caller = self.load_caller(tx, &scope.workspace, id).await?;
        let charge = self
            .gateway()
            .all_limits_of(&caller, &self.policy, self.now)
            .await?;
        self.read_quota(&charge).await
    }

    /// The limits that all of a workspace's keys share.
    pub async fn workspace_quota(&self, slug: &str) -> Result<Quota> {
        let (mut tx, scope) = self.begin_read(slug, Area::Usage).await?;
        let plan = or_no_such("plan", tx.db.plan(&scope.workspace.effective_plan).await?)?;
        let tenant = Tenant::from(or_no_such(
            "workspace",
            tx.db.tenant(scope.workspace.id).await?,
        )?);
        drop(tx);
        let route_limits = self.policy.limits_of_key_routes();
        let charge = ChargeBuilder::for_shared_limits(&tenant, &plan, &route_limits, self.now);
        self.read_quota(&charge).await
    }

    async fn read_quota(&self, charge: &Charge) -> Result<Quota> {
        let limiter = &self.gateway().limiter;
        let windows = limiter.window_states(charge, self.now).await?;
        Ok(Quota { windows })
    }

    pub async fn explain(
        &self,
        slug: &str,
        Input { form, issues }: Input<Question>,
    ) -> Result<Explanation> {
        let (tx, scope) = self.begin_read(slug, Area::Keys).await?;
        let id = issues.finish_with(form.key_id.as_deref())?;
        let caller = self.load_caller(tx, &scope.workspace, id).await?;
        self.check_not_read_only()?;
        let method = form.method.as_deref().unwrap_or("GET").to_ascii_uppercase();
        let request = build_request(&form, &method);
        self.gateway()
            .explain(&self.policy, caller, &request, form.ip.non_null(), self.now)
            .await
    }

    /// A stored or static key as the gateway would know it, had its secret been presented.
    async fn load_caller(
        &self,
        mut tx: AdminTx<'_>,
        workspace: &Workspace,
        id: &str,
    ) -> Result<Caller> {
        let stored = tx.db.key(workspace.id, id).await?;
        // The gateway may need a database connection of its own.
        drop(tx);
        let gateway = self.gateway();
        gateway.cache.ensure_current().await?;
        if let Some(key) = stored {
            let rules = Arc::new(KeyRules::from(&key));
            return or_no_such("key", gateway.key_caller(rules, self.now).await?);
        }
        let key = or_no_such("key", self.static_key(workspace, id))?;
        Ok(gateway.static_caller(key).await?)
    }
}

/// The request that a question describes, as if it came through a proxy with every filter.
fn build_request<'a>(question: &'a Question, method: &'a str) -> Request<'a> {
    let origin = question
        .origin
        .as_non_null()
        .map(|origin| ("origin", origin));
    let site = question.site.as_non_null().map(|site| ("x-site-id", site));
    let others = question.headers.iter().flat_map(|headers| &headers.0);
    let headers = origin
        .into_iter()
        .chain(site)
        .chain(others.map(|(name, value)| (&**name, value)))
        .map(|(name, value)| (name.as_bytes(), value.as_bytes()));
    Request {
        method: method.as_bytes(),
        host: question.host.as_non_null().map_or(&[], String::as_bytes),
        target: question.path.as_deref().unwrap_or_default().as_bytes(),
        headers: headers.collect(),
        proxy: ProxyFeatures {
            shaping: true,
            metering: true,
            ..ProxyFeatures::default()
        },
        ..Request::default()
    }
}
