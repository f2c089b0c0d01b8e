//! Routes about the caller, the gateway's config, the platform's audit log and its manifest.

use axum::Json;

use crate::rest::api::Api;
use crate::rest::extract::{QueryAndBody, QueryString};

pub fn add_routes(api: &mut Api) {
    api.tag("Platform");

    api.get("/v1/me")
        .operation("getCaller", "Get the caller")
        .to(async |call, [], QueryString(page)| call.me(page).await.map(Json));

    api.get("/v1/audit")
        .operation(
            "listPlatformAuditEntries",
            "List the platform's audit entries",
        )
        .to(async |call, [], QueryString(query)| call.platform_audit(query).await);

    api.get("/v1/gateway")
        .operation("getGateway", "Get the gateway's routes and key settings")
        .to(async |call, [], ()| call.gateway_view().map(Json));

    api.get("/v1/manifest")
        .operation("getManifest", "Export plans, organizations and workspaces")
        .to(async |call, [], ()| call.manifest().await.map(Json));

    api.put("/v1/manifest")
        .operation("applyManifest", "Apply plans, organizations and workspaces")
        .to(async |call, [], QueryAndBody(options, manifest)| {
            call.apply_manifest(options, manifest).await.map(Json)
        });
}
