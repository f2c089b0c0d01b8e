//! Tells an actor who they are authenticated as, and which workspaces they can see.

use serde::Serialize;
use utoipa::ToSchema;

use super::actor::{Actor, Person};
use super::{Call, Result};
use crate::model::form::Input;
use crate::model::names::{Name, Slug};
use crate::model::page::{Page, PageQuery};

#[derive(Debug, Serialize, ToSchema)]
pub struct Me {
    /// As the audit log names the caller.
    pub actor: String,
    /// A person's name, from their token. A platform admin has no `org`, `roles` or `workspace`.
    pub sub: Option<String>,
    pub org: Option<Slug>,
    /// Of several, `admin` or `owner` if that is among them, and otherwise the first.
    pub role: Option<String>,
    pub roles: Vec<String>,
    pub workspace: Option<Slug>,
    /// One page of the workspaces in reach.
    pub workspaces: Vec<Reachable>,
    pub next_cursor: Option<String>,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct Reachable {
    pub slug: Slug,
    pub name: Name,
    pub org: Slug,
}

impl Call {
    pub async fn me(&self, page: Input<PageQuery>) -> Result<Me> {
        self.check_not_key()?;
        let Page {
            items: workspaces,
            next_cursor,
        } = self.visible_workspaces(page).await?;
        let person = match &self.actor {
            Actor::Person(person) => Some(person),
            Actor::Root | Actor::PlatformAdmin(_) | Actor::Key(..) => None,
        };
        let sub = match &self.actor {
            Actor::PlatformAdmin(name) => Some(name),
            _ => person.map(|person| &person.sub),
        };
        Ok(Me {
            actor: self.actor.name(),
            sub: sub.cloned(),
            org: person.map(|person| person.org.clone()),
            role: person.and_then(Person::main_role).cloned(),
            roles: person
                .map(|person| person.roles.clone())
                .unwrap_or_default(),
            workspace: person.and_then(|person| person.workspace.clone()),
            workspaces,
            next_cursor,
        })
    }

    pub async fn visible_workspaces(&self, page: Input<PageQuery>) -> Result<Page<Reachable>> {
        let mut tx = self.begin_unchecked_read().await?;
        let visible = self.actor.tenant_filter();
        let page = tx.db.workspaces(visible, &page.into_result()?).await?;
        Ok(page.map(|workspace| Reachable {
            slug: workspace.slug,
            name: workspace.name,
            org: workspace.org,
        }))
    }
}
