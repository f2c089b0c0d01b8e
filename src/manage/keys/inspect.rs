//! Questions that the gateway answers about a key: its quota, and the fate of a request.

use std::sync::Arc;

use serde::Serialize;
use utoipa::ToSchema;

use crate::gateway::Caller;
use crate::manage::scope::Area;
use crate::manage::{Call, Result, or_not_found};
use crate::model::explain::{Explanation, Question};
use crate::model::form::Input;
use crate::policy::request::{ProxyFeatures, Request};
use crate::quota::{Charge, Payer, WindowState};

#[derive(Debug, Serialize, ToSchema)]
pub struct Quota {
    pub windows: Vec<WindowState>,
}

impl Call {
    /// The key as the gateway would know it, had its secret been presented.
    async fn as_caller(&self, slug: &str, id: impl FnOnce() -> Result<String>) -> Result<Caller> {
        let (mut tx, scope) = self.begin_read(slug, Area::Keys).await?;
        let id = id()?;
        let stored = tx.db.key(scope.workspace.id, &id).await?;
        // The gateway may need a connection of its own.
        drop(tx);
        self.gateway().cache.ensure_current().await?;
        match stored {
            Some(key) => or_not_found(
                self.gateway()
                    .key_caller(Arc::new((&key).into()), self.now)
                    .await?,
            ),
            None => Ok(self
                .gateway()
                .static_caller(or_not_found(self.static_key(&scope.workspace, &id))?)
                .await?),
        }
    }

    pub async fn key_quota(&self, slug: &str, id: &str) -> Result<Quota> {
        let charge = self
            .gateway()
            .charge_for(&self.as_caller(slug, || Ok(id.into())).await?, 0)
            .await?;
        Ok(Quota {
            windows: self
                .gateway()
                .limiter
                .window_states(&charge, self.now)
                .await?,
        })
    }

    /// The windows that all of a workspace's keys share.
    pub async fn workspace_quota(&self, slug: &str) -> Result<Quota> {
        let (mut tx, scope) = self.begin_read(slug, Area::Usage).await?;
        let plan = or_not_found(tx.db.plan(&scope.workspace.effective_plan).await?)?;
        drop(tx);
        let charge = Charge::new(scope.workspace.id, &plan, Payer::Workspace, 0);
        Ok(Quota {
            windows: self
                .gateway()
                .limiter
                .window_states(&charge, self.now)
                .await?,
        })
    }

    pub async fn explain(
        &self,
        slug: &str,
        Input { form, issues }: Input<Question>,
    ) -> Result<Explanation> {
        let caller = self
            .as_caller(slug, || {
                issues.finish_with(form.key_id.as_deref().map(Into::into))
            })
            .await?;
        self.check_not_read_only()?;
        let named = [("origin", &form.origin), ("x-site-id", &form.site)];
        let named = named
            .into_iter()
            .filter_map(|(name, value)| Some((name, value.as_ref()?.as_ref()?)));
        let further = form
            .headers
            .iter()
            .flat_map(|headers| &headers.0)
            .map(|(name, value)| (&**name, value));
        let method = form.method.as_deref().unwrap_or("GET").to_ascii_uppercase();
        let request = Request {
            method: method.as_bytes(),
            host: form
                .host
                .iter()
                .flatten()
                .next()
                .map_or(&[], String::as_bytes),
            target: form.path.as_deref().unwrap_or_default().as_bytes(),
            headers: named
                .chain(further)
                .map(|(name, value)| (name.as_bytes(), value.as_bytes()))
                .collect(),
            proxy: ProxyFeatures {
                shaping: true,
                ..ProxyFeatures::default()
            },
            ..Request::default()
        };
        self.gateway()
            .explain(&self.policy, caller, &request, form.ip.flatten(), self.now)
            .await
    }
}
