//! Every operation of the REST API. `W` is `/v1/workspaces/{slug}`.

use axum::Json;

use super::api::Api;
use super::extract::{JsonBody, QueryAndBody, QueryString};
use super::reply::Created;

/// Adds operations to an [`Api`], each as `"METHOD path" "Summary" |call, [parameters], input| answer;`.
macro_rules! operations {
    ($api:expr, $($signature:literal $summary:literal |$call:ident, [$($name:ident),*] $(, $input:ident: $kind:ty)?| $answer:expr;)*) => {
        $api$(.on($signature, $summary, |$call, [$($name),*], operations!(@pattern $($input)?): operations!(@type $($kind)?)| async move {
            $(let $input = $input.0;)?
            $answer
        }))*
    };
    (@pattern) => { () };
    (@pattern $input:ident) => { $input };
    (@type) => { () };
    (@type $kind:ty) => { $kind };
}

pub fn all() -> Api {
    [platform, workspaces, keys, profiles, usage]
        .into_iter()
        .fold(Api::default(), |api, add| add(api))
}

fn platform(api: Api) -> Api {
    let api = operations! { api.tag("Platform"),
        "GET /v1/me" "Get the caller" |call, [], page: QueryString<_>| call.me(page).await.map(Json);
        "GET /v1/audit" "List the platform's audit entries" |call, [], page: QueryString<_>| call.platform_audit(page).await;
    };
    let api = operations! { api.tag("Organizations"),
        "GET /v1/orgs" "List organizations" |call, [], page: QueryString<_>| call.orgs(page).await;
        "POST /v1/orgs" "Create an organization" |call, [], new: JsonBody<_>| call.create_org(new).await.map(Created);
        "GET /v1/orgs/{slug}" "Get an organization" |call, [slug]| call.org(&slug).await.map(Json);
        "PATCH /v1/orgs/{slug}" "Edit an organization"
            |call, [slug], edit: JsonBody<_>| call.edit_org(&slug, edit).await.map(Json);
        "DELETE /v1/orgs/{slug}" "Delete an organization" |call, [slug]| call.delete_org(&slug).await;
    };
    operations! { api.tag("Plans"),
        "GET /v1/plans" "List plans" |call, [], page: QueryString<_>| call.plans(page).await;
        "GET /v1/plans/{name}" "Get a plan" |call, [name]| call.plan(&name).await.map(Json);
        "PUT /v1/plans/{name}" "Put a plan" |call, [name], plan: JsonBody<_>| call.put_plan(&name, plan).await.map(Json);
        "DELETE /v1/plans/{name}" "Delete a plan" |call, [name]| call.delete_plan(&name).await;
    }
}

fn workspaces(api: Api) -> Api {
    let api = operations! { api.tag("Workspaces"),
        "GET /v1/workspaces" "List workspaces" |call, [], page: QueryString<_>| call.workspaces(page).await;
        "POST /v1/workspaces" "Create a workspace"
            |call, [], new: JsonBody<_>| call.create_workspace(new).await.map(Created);
        "GET W" "Get a workspace" |call, [slug]| call.workspace(&slug).await.map(Json);
        "PATCH W" "Edit a workspace" |call, [slug], edit: JsonBody<_>| call.edit_workspace(&slug, edit).await.map(Json);
        "DELETE W" "Delete a workspace" |call, [slug]| call.delete_workspace(&slug).await;
        "GET W/audit" "List audit entries" |call, [slug], page: QueryString<_>| call.audit(&slug, page).await;
    };
    let api = operations! { api.tag("Subscribers"),
        "GET W/subscribers" "List subscribers" |call, [slug], page: QueryString<_>| call.subscribers(&slug, page).await;
        "GET W/subscribers/{id}" "Get a subscriber" |call, [slug, id]| call.subscriber(&slug, &id).await.map(Json);
        "PUT W/subscribers/{id}" "Put a subscriber"
            |call, [slug, id], fields: JsonBody<_>| call.put_subscriber(&slug, &id, fields).await.map(Json);
        "DELETE W/subscribers/{id}" "Delete a subscriber" |call, [slug, id]| call.delete_subscriber(&slug, &id).await;
    };
    let api = operations! { api.tag("Sites"),
        "GET W/sites" "List sites" |call, [slug], page: QueryString<_>| call.sites(&slug, page).await;
        "POST W/sites" "Create a site" |call, [slug], new: JsonBody<_>| call.create_site(&slug, new).await.map(Created);
        "GET W/sites/{id}" "Get a site" |call, [slug, id]| call.site(&slug, &id).await.map(Json);
        "PATCH W/sites/{id}" "Edit a site"
            |call, [slug, id], edit: JsonBody<_>| call.edit_site(&slug, &id, edit).await.map(Json);
        "DELETE W/sites/{id}" "Delete a site" |call, [slug, id]| call.delete_site(&slug, &id).await;
    };
    operations! { api.tag("Roles"),
        "GET W/roles" "List roles" |call, [slug], page: QueryString<_>| call.roles(&slug, page).await;
        "GET W/roles/{name}" "Get a role" |call, [slug, name]| call.role(&slug, &name).await.map(Json);
        "PUT W/roles/{name}" "Put a role"
            |call, [slug, name], role: JsonBody<_>| call.put_role(&slug, &name, role).await.map(Json);
        "DELETE W/roles/{name}" "Delete a role" |call, [slug, name]| call.delete_role(&slug, &name).await;
    }
}

fn keys(api: Api) -> Api {
    operations! { api.tag("Keys"),
    "GET W/keys" "List keys" |call, [slug], query: QueryString<_>| call.keys(&slug, query).await;
    "POST W/keys" "Create a key" |call, [slug], new: JsonBody<_>| call.create_key(&slug, new).await.map(Created);
    "GET W/keys/{id}" "Get a key" |call, [slug, id]| call.key(&slug, &id).await.map(Json);
    "PATCH W/keys/{id}" "Edit a key"
        |call, [slug, id], edit: JsonBody<_>| call.edit_key(&slug, &id, edit).await.map(Json);
    "DELETE W/keys/{id}" "Delete a key" |call, [slug, id]| call.delete_key(&slug, &id).await;
    "POST W/keys/{id}/rotate" "Rotate a key"
        |call, [slug, id], rotation: JsonBody<_, false>| call.rotate_key(&slug, &id, rotation).await.map(Json);
    "POST W/keys/{id}/restore" "Restore a key" |call, [slug, id]| call.restore_key(&slug, &id).await.map(Json);
    "GET W/keys/{id}/quota" "Get a key's quota" |call, [slug, id]| call.key_quota(&slug, &id).await.map(Json);
    "POST W/keys/import" "Import keys"
        |call, [slug], input: QueryAndBody<_, _>| call.import_keys(&slug, input.0, input.1).await.map(Json);
    "POST W/explain" "Explain a request" |call, [slug], asked: JsonBody<_>| call.explain(&slug, asked).await.map(Json);
    "POST /v1/keys/revoke" "Revoke a leaked key"
        |call, [], leaked: JsonBody<_>| call.revoke_leaked_key(leaked).await.map(|(_, key)| Json(key));
    "POST W/keys/{id}/revoke" "Revoke a key" |call, [slug, id]| call.revoke_key(&slug, &id).await.map(Json);
    }
}

fn profiles(api: Api) -> Api {
    operations! { api.tag("Profiles"),
        "GET W/profiles/{kind}" "List profiles"
            |call, [slug, kind], page: QueryString<_>| call.profiles(&slug, &kind, page).await;
        "POST W/profiles/{kind}" "Create a profile"
            |call, [slug, kind], new: JsonBody<_>| call.create_profile(&slug, &kind, new).await.map(Created);
        "PUT W/profiles/{kind}/default" "Set the default profile"
            |call, [slug, kind], chosen: JsonBody<_>| call.set_default_profile(&slug, &kind, chosen).await.map(Json);
        "GET W/profiles/{kind}/{id}" "Get a profile"
            |call, [slug, kind, id]| call.profile(&slug, &kind, &id).await.map(Json);
        "PATCH W/profiles/{kind}/{id}" "Edit a profile"
            |call, [slug, kind, id], edit: JsonBody<_>| call.edit_profile(&slug, &kind, &id, edit).await.map(Json);
        "DELETE W/profiles/{kind}/{id}" "Delete a profile"
            |call, [slug, kind, id], how: QueryString<_>| call.delete_profile(&slug, &kind, &id, how).await;
    }
}

fn usage(api: Api) -> Api {
    operations! { api.tag("Usage"),
        "GET W/keys/{id}/usage" "Get a key's usage"
            |call, [slug, id], range: QueryString<_>| call.key_usage(&slug, &id, range).await.map(Json);
        "GET W/sites/{id}/usage" "Get a site's usage"
            |call, [slug, id], range: QueryString<_>| call.site_usage(&slug, &id, range).await.map(Json);
        "GET W/usage" "Get a workspace's usage"
            |call, [slug], query: QueryString<_>| call.workspace_usage(&slug, query).await.map(Json);
        "GET W/usage/daily" "Get daily usage" |call, [slug], query: QueryString<_>| call.daily_usage(&slug, query).await;
        "GET W/usage/billing" "Get a bill" |call, [slug], query: QueryString<_>| call.billing(Some(&slug), query).await;
        "POST W/usage/erase" "Erase personal data"
            |call, [slug], erasure: JsonBody<_>| call.erase_usage(&slug, erasure).await.map(Json);
        "GET /v1/usage/billing" "Get every bill" |call, [], query: QueryString<_>| call.billing(None, query).await;
        "GET /v1/usage/dead-letters" "List dead letters" |call, [], page: QueryString<_>| call.dead_letters(page).await;
        "POST /v1/usage/dead-letters/retry" "Retry dead letters" |call, []| call.retry_dead_letters().await.map(Json);
    }
}
