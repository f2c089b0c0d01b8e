//! Routes for a workspace's sites.

use axum::Json;

use crate::rest::api::Api;
use crate::rest::extract::{JsonBody, QueryString};
use crate::rest::reply::Created;

pub fn add_routes(api: &mut Api) {
    api.tag("Sites");

    api.get("/v1/workspaces/{slug}/sites")
        .operation("listSites", "List sites")
        .to(async |call, [slug], QueryString(page)| call.sites(&slug, page).await);

    api.post("/v1/workspaces/{slug}/sites")
        .operation("createSite", "Create a site")
        .to(async |call, [slug], JsonBody(new)| call.create_site(&slug, new).await.map(Created));

    api.get("/v1/workspaces/{slug}/sites/{id}")
        .operation("getSite", "Get a site")
        .to(async |call, [slug, id], ()| call.site(&slug, &id).await.map(Json));

    api.patch("/v1/workspaces/{slug}/sites/{id}")
        .operation("editSite", "Edit a site")
        .to(async |call, [slug, id], JsonBody(edit)| {
            call.edit_site(&slug, &id, edit).await.map(Json)
        });

    api.delete("/v1/workspaces/{slug}/sites/{id}")
        .operation("deleteSite", "Delete a site")
        .to(async |call, [slug, id], ()| call.delete_site(&slug, &id).await);
}
