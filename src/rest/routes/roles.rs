//! Routes for a workspace's roles.

use axum::Json;

use crate::rest::api::Api;
use crate::rest::extract::{JsonBody, QueryString};

pub fn add_routes(api: &mut Api) {
    api.tag("Roles");

    api.get("/v1/workspaces/{slug}/roles")
        .operation("listRoles", "List roles")
        .to(async |call, [slug], QueryString(page)| call.roles(&slug, page).await);

    api.get("/v1/workspaces/{slug}/roles/{name}")
        .operation("getRole", "Get a role")
        .to(async |call, [slug, name], ()| call.role(&slug, &name).await.map(Json));

    api.put("/v1/workspaces/{slug}/roles/{name}")
        .operation("putRole", "Put a role")
        .to(async |call, [slug, name], JsonBody(role)| {
            call.put_role(&slug, &name, role).await.map(Json)
        });

    api.delete("/v1/workspaces/{slug}/roles/{name}")
        .operation("deleteRole", "Delete a role")
        .to(async |call, [slug, name], ()| call.delete_role(&slug, &name).await);
}
