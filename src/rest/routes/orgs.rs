//! Routes for organizations.

use axum::Json;

use crate::rest::api::Api;
use crate::rest::extract::{JsonBody, QueryString};
use crate::rest::reply::Created;

pub fn add_routes(api: &mut Api) {
    api.tag("Organizations");

    api.get("/v1/orgs")
        .operation("listOrganizations", "List organizations")
        .to(async |call, [], QueryString(page)| call.orgs(page).await);

    api.post("/v1/orgs")
        .operation("createOrganization", "Create an organization")
        .to(async |call, [], JsonBody(new)| call.create_org(new).await.map(Created));

    api.get("/v1/orgs/{slug}")
        .operation("getOrganization", "Get an organization")
        .to(async |call, [slug], ()| call.org(&slug).await.map(Json));

    api.patch("/v1/orgs/{slug}")
        .operation("editOrganization", "Edit an organization")
        .to(async |call, [slug], JsonBody(edit)| call.edit_org(&slug, edit).await.map(Json));

    api.delete("/v1/orgs/{slug}")
        .operation("deleteOrganization", "Delete an organization")
        .to(async |call, [slug], ()| call.delete_org(&slug).await);
}
