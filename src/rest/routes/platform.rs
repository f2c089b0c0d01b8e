//! Routes about the caller and the platform's audit log.

use axum::Json;

use crate::rest::api::Api;
use crate::rest::extract::QueryString;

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
        .to(async |call, [], QueryString(page)| call.platform_audit(page).await);
}
