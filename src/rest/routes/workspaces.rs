//! Routes for workspaces and their audit logs.

use axum::Json;

use crate::rest::api::Api;
use crate::rest::extract::{JsonBody, QueryString};
use crate::rest::reply::Created;

pub fn add_routes(api: &mut Api) {
    api.tag("Workspaces");

    api.get("/v1/workspaces")
        .operation("listWorkspaces", "List workspaces")
        .to(async |call, [], QueryString(page)| call.workspaces(page).await);

    api.post("/v1/workspaces")
        .operation("createWorkspace", "Create a workspace")
        .to(async |call, [], JsonBody(new)| call.create_workspace(new).await.map(Created));

    api.get("/v1/workspaces/{slug}")
        .operation("getWorkspace", "Get a workspace")
        .to(async |call, [slug], ()| call.workspace(&slug).await.map(Json));

    api.patch("/v1/workspaces/{slug}")
        .operation("editWorkspace", "Edit a workspace")
        .to(async |call, [slug], JsonBody(edit)| call.edit_workspace(&slug, edit).await.map(Json));

    api.delete("/v1/workspaces/{slug}")
        .operation("deleteWorkspace", "Delete a workspace")
        .to(async |call, [slug], ()| call.delete_workspace(&slug).await);

    api.get("/v1/workspaces/{slug}/audit")
        .operation("listAuditEntries", "List audit entries")
        .to(async |call, [slug], QueryString(query)| call.audit(&slug, query).await);
}
