//! Every page, by its URL.

mod audit;
mod billing;
mod credits;
mod explain;
mod keys;
mod meters;
mod orgs;
mod overrides;
mod plans;
mod profiles;
mod resource;
mod roles;
mod sites;
mod statement;
mod subscribers;
mod traffic;
mod usage;
mod workspaces;

use self::orgs::OrgResource;
use self::plans::PlanResource;
use self::profiles::ProfileResource;
use self::roles::RoleResource;
use self::sites::SiteResource;
use self::subscribers::SubscriberResource;
use super::ConsoleRouter;
use super::handler::page;
use crate::model::problem::Problem;

pub(super) fn routes() -> ConsoleRouter {
    let not_found = page(|_| async { Err(Problem::not_found()) });
    platform_routes()
        .merge(workspace_routes())
        .route("/console/{*rest}", not_found)
}

fn platform_routes() -> ConsoleRouter {
    ConsoleRouter::new()
        .route("/console", page(workspaces::home))
        .route("/console/workspaces", page(workspaces::list))
        .route("/console/workspaces/new", page(workspaces::create))
        .merge(resource::routes::<PlanResource>("/console/plans"))
        .merge(resource::routes::<OrgResource>("/console/orgs"))
        .route("/console/billing", page(billing::show))
        .route("/console/billing.csv", page(billing::download))
        .route(
            "/console/statements.csv",
            page(billing::download_statements),
        )
        .route("/console/audit", page(audit::list))
        .route("/console/leak", page(keys::revoke_leaked))
}

fn workspace_routes() -> ConsoleRouter {
    let path = |suffix: &str| format!("/console/w/{{slug}}{suffix}");
    ConsoleRouter::new()
        .route(&path(""), page(workspaces::index))
        .route(&path("/usage"), page(usage::show_workspace))
        .route(&path("/usage/{id}"), page(usage::show_key))
        .route(&path("/keys"), page(keys::list))
        .route(&path("/keys/new"), page(keys::create))
        .route(&path("/keys/{id}"), page(keys::show))
        .route(&path("/keys/{id}/edit"), page(keys::edit))
        .route(&path("/keys/{id}/rotate"), page(keys::rotate))
        .route(&path("/keys/{id}/revoke"), page(keys::revoke))
        .route(&path("/keys/{id}/restore"), page(keys::restore))
        .route(&path("/keys/{id}/delete"), page(keys::delete))
        .route(&path("/explain"), page(explain::show))
        .route(&path("/billing"), page(billing::show))
        .route(&path("/billing.csv"), page(billing::download))
        .route(&path("/credits"), page(credits::list))
        .route(&path("/credits/ledger"), page(credits::ledger))
        .route(&path("/credits/grant"), page(credits::grant))
        .route(&path("/credits/grants/{id}/end"), page(credits::end_grant))
        .route(
            &path("/credits/{meter}/{holder}/remove"),
            page(credits::remove),
        )
        .merge(resource::routes::<SubscriberResource>(&path(
            "/subscribers",
        )))
        .merge(resource::routes::<SiteResource>(&path("/sites")))
        .merge(resource::routes::<RoleResource>(&path("/roles")))
        .route(&path("/profiles"), page(profiles::index))
        .merge(resource::routes::<ProfileResource>(&path(
            "/profiles/{kind}",
        )))
        .route(
            &path("/profiles/{kind}/default"),
            page(profiles::choose_default),
        )
        .route(&path("/audit"), page(audit::list))
        .route(&path("/settings"), page(workspaces::edit))
        .route(&path("/settings/delete"), page(workspaces::delete))
}
