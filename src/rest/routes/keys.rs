//! Routes for keys.

use axum::Json;

use crate::rest::api::Api;
use crate::rest::extract::{JsonBody, OptionalJsonBody, QueryAndBody, QueryString};
use crate::rest::reply::Created;

pub fn add_routes(api: &mut Api) {
    api.tag("Keys");

    api.get("/v1/workspaces/{slug}/keys")
        .operation("listKeys", "List keys")
        .to(async |call, [slug], QueryString(query)| call.keys(&slug, query).await);

    api.post("/v1/workspaces/{slug}/keys")
        .operation("createKey", "Create a key")
        .to(async |call, [slug], JsonBody(new)| call.create_key(&slug, new).await.map(Created));

    api.get("/v1/workspaces/{slug}/keys/{id}")
        .operation("getKey", "Get a key")
        .to(async |call, [slug, id], ()| call.key(&slug, &id).await.map(Json));

    api.patch("/v1/workspaces/{slug}/keys/{id}")
        .operation("editKey", "Edit a key")
        .to(async |call, [slug, id], JsonBody(edit)| {
            call.edit_key(&slug, &id, edit).await.map(Json)
        });

    api.delete("/v1/workspaces/{slug}/keys/{id}")
        .operation("deleteKey", "Delete a key")
        .to(async |call, [slug, id], ()| call.delete_key(&slug, &id).await);

    api.post("/v1/workspaces/{slug}/keys/{id}/rotate")
        .operation("rotateKey", "Rotate or renew a key")
        .to(async |call, [slug, id], OptionalJsonBody(rotation)| {
            call.rotate_key(&slug, &id, rotation).await.map(Json)
        });

    api.delete("/v1/workspaces/{slug}/keys/{id}/previous-secret")
        .operation("endPreviousSecret", "End a key's previous secret")
        .to(async |call, [slug, id], ()| call.end_previous_secret(&slug, &id).await);

    api.post("/v1/workspaces/{slug}/keys/{id}/restore")
        .operation("restoreKey", "Restore a key")
        .to(async |call, [slug, id], ()| call.restore_key(&slug, &id).await.map(Json));

    api.get("/v1/workspaces/{slug}/keys/{id}/quota")
        .operation("getKeyQuota", "Get a key's quota")
        .to(async |call, [slug, id], ()| call.key_quota(&slug, &id).await.map(Json));

    api.post("/v1/workspaces/{slug}/keys/import")
        .operation("importKeys", "Import keys")
        .to(async |call, [slug], QueryAndBody(options, import)| {
            call.import_keys(&slug, options, import).await.map(Json)
        });

    api.post("/v1/workspaces/{slug}/explain")
        .operation("explainRequest", "Explain a request")
        .to(async |call, [slug], JsonBody(question)| call.explain(&slug, question).await.map(Json));

    api.post("/v1/keys/revoke")
        .operation("revokeLeakedKey", "Revoke a leaked key")
        .to(async |call, [], JsonBody(leaked)| {
            let (_slug, key) = call.revoke_leaked_key(leaked).await?;
            Ok(Json(key))
        });

    api.post("/v1/workspaces/{slug}/keys/{id}/revoke")
        .operation("revokeKey", "Revoke a key")
        .to(async |call, [slug, id], ()| call.revoke_key(&slug, &id).await.map(Json));
}
