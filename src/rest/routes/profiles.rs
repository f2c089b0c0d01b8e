//! Routes for a workspace's data profiles.

use axum::Json;

use crate::rest::api::Api;
use crate::rest::extract::{JsonBody, QueryString};
use crate::rest::reply::Created;

pub fn add_routes(api: &mut Api) {
    api.tag("Profiles");

    api.get("/v1/workspaces/{slug}/profiles/{kind}")
        .operation("listProfiles", "List profiles")
        .to(async |call, [slug, kind], QueryString(page)| call.profiles(&slug, &kind, page).await);

    api.post("/v1/workspaces/{slug}/profiles/{kind}")
        .operation("createProfile", "Create a profile")
        .to(async |call, [slug, kind], JsonBody(new)| {
            call.create_profile(&slug, &kind, new).await.map(Created)
        });

    api.put("/v1/workspaces/{slug}/profiles/{kind}/default")
        .operation("setDefaultProfile", "Set the default profile")
        .to(async |call, [slug, kind], JsonBody(choice)| {
            call.set_default_profile(&slug, &kind, choice)
                .await
                .map(Json)
        });

    api.get("/v1/workspaces/{slug}/profiles/{kind}/{id}")
        .operation("getProfile", "Get a profile")
        .to(async |call, [slug, kind, id], ()| call.profile(&slug, &kind, &id).await.map(Json));

    api.patch("/v1/workspaces/{slug}/profiles/{kind}/{id}")
        .operation("editProfile", "Edit a profile")
        .to(async |call, [slug, kind, id], JsonBody(edit)| {
            call.edit_profile(&slug, &kind, &id, edit).await.map(Json)
        });

    api.delete("/v1/workspaces/{slug}/profiles/{kind}/{id}")
        .operation("deleteProfile", "Delete a profile")
        .to(async |call, [slug, kind, id], QueryString(removal)| {
            call.delete_profile(&slug, &kind, &id, removal).await
        });
}
