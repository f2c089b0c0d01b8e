//! Every page, by its address.

mod audit;
mod billing;
mod explain;
mod keys;
mod orgs;
mod plans;
mod profiles;
mod resource;
mod roles;
mod sites;
mod subscribers;
mod usage;
mod workspaces;

use super::Routes;
use super::request::page;

pub(super) fn routes() -> Routes {
    let within = |rest: &str| format!("/console/w/{{slug}}{rest}");
    Routes::new()
        .route("/console", page(workspaces::home))
        .route("/console/workspaces", page(workspaces::list))
        .route("/console/workspaces/new", page(workspaces::create))
        .merge(resource::routes::<plans::PlanResource>("/console/plans"))
        .merge(resource::routes::<orgs::OrgResource>("/console/orgs"))
        .route("/console/billing", page(billing::show))
        .route("/console/billing.csv", page(billing::download))
        .route("/console/audit", page(audit::list))
        .route("/console/leak", page(keys::revoke_leaked))
        .route(&within(""), page(workspaces::enter))
        .route(&within("/usage"), page(usage::of_workspace))
        .route(&within("/usage/{id}"), page(usage::of_key))
        .route(&within("/keys"), page(keys::list))
        .route(&within("/keys/new"), page(keys::create))
        .route(&within("/keys/{id}"), page(keys::show))
        .route(&within("/keys/{id}/edit"), page(keys::edit))
        .route(&within("/keys/{id}/rotate"), page(keys::rotate))
        .route(&within("/keys/{id}/revoke"), page(keys::revoke))
        .route(&within("/keys/{id}/restore"), page(keys::restore))
        .route(&within("/keys/{id}/delete"), page(keys::delete))
        .route(&within("/explain"), page(explain::ask))
        .route(&within("/billing"), page(billing::show))
        .route(&within("/billing.csv"), page(billing::download))
        .merge(resource::routes::<subscribers::SubscriberResource>(
            &within("/subscribers"),
        ))
        .merge(resource::routes::<sites::SiteResource>(&within("/sites")))
        .merge(resource::routes::<roles::RoleResource>(&within("/roles")))
        .route(&within("/profiles"), page(profiles::enter))
        .merge(resource::routes::<profiles::ProfileResource>(&within(
            "/profiles/{kind}",
        )))
        .route(
            &within("/profiles/{kind}/default"),
            page(profiles::choose_default),
        )
        .route(&within("/audit"), page(audit::list))
        .route(&within("/settings"), page(workspaces::edit))
        .route(&within("/settings/delete"), page(workspaces::delete))
        .route(
            "/console/{*rest}",
            page(|_| async { Err(crate::model::problem::Problem::not_found()) }),
        )
}
