//! Every page, by its URL.

mod audit;
mod billing;
mod credits;
mod explain;
mod keys;
mod log_links;
mod meters;
mod orgs;
mod overrides;
mod plans;
mod profile_form;
mod profiles;
mod range;
mod requests;
mod resource;
mod roles;
mod search;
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
        .merge(workspaces::routes())
        .merge(keys::routes())
        .route("/console/{*rest}", not_found)
}

/// The route of a page that every workspace has.
fn workspace_path(suffix: &str) -> String {
    format!("/console/w/{{slug}}{suffix}")
}

fn platform_routes() -> ConsoleRouter {
    ConsoleRouter::new()
        .merge(resource::routes::<PlanResource>("/console/plans"))
        .merge(resource::routes::<OrgResource>("/console/orgs"))
        .route("/console/billing", page(billing::show))
        .route("/console/billing.csv", page(billing::download))
        .route(
            "/console/statements.csv",
            page(billing::download_statements),
        )
        .route("/console/requests", page(requests::list))
        .route("/console/search", page(search::search))
        .route("/console/audit", page(audit::list))
}

fn workspace_routes() -> ConsoleRouter {
    ConsoleRouter::new()
        .route(&workspace_path("/usage"), page(usage::show_workspace))
        .route(&workspace_path("/usage/{id}"), page(usage::show_key))
        .route(&workspace_path("/requests"), page(requests::list))
        .route(&workspace_path("/search"), page(search::search))
        .route(&workspace_path("/explain"), page(explain::show))
        .route(&workspace_path("/billing"), page(billing::show))
        .route(&workspace_path("/billing.csv"), page(billing::download))
        .route(
            &workspace_path("/statements.csv"),
            page(billing::download_statements),
        )
        .route(&workspace_path("/credits"), page(credits::list))
        .route(&workspace_path("/credits/ledger"), page(credits::ledger))
        .route(&workspace_path("/credits/grant"), page(credits::grant))
        .route(
            &workspace_path("/credits/grants/{id}/end"),
            page(credits::end_grant),
        )
        .route(
            &workspace_path("/credits/{meter}/{holder}/remove"),
            page(credits::remove),
        )
        .merge(resource::routes::<SubscriberResource>(&workspace_path(
            "/subscribers",
        )))
        .merge(resource::routes::<SiteResource>(&workspace_path("/sites")))
        .merge(resource::routes::<RoleResource>(&workspace_path("/roles")))
        .route(&workspace_path("/profiles"), page(profiles::index))
        .merge(resource::routes::<ProfileResource>(&workspace_path(
            "/profiles/{kind}",
        )))
        .route(
            &workspace_path("/profiles/{kind}/default"),
            page(profiles::choose_default),
        )
        .route(&workspace_path("/audit"), page(audit::list))
}
