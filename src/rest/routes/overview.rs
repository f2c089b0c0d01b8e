//! Routes for what a dashboard shows across workspaces.

use axum::Json;

use crate::rest::api::Api;
use crate::rest::extract::QueryString;

pub fn add_routes(api: &mut Api) {
    api.tag("Overview");

    api.get("/v1/overview")
        .operation("getOverview", "Get the traffic of all workspaces")
        .to(async |call, [], QueryString(range)| call.overview(range).await.map(Json));

    api.get("/v1/overview/workspaces")
        .operation(
            "listWorkspaceStandings",
            "List workspaces with their use and amount due",
        )
        .to(async |call, [], QueryString(query)| call.standings(query).await);

    api.get("/v1/overview/expiring-keys")
        .operation("listExpiringKeys", "List the keys that expire soon")
        .to(async |call, [], QueryString(query)| call.keys_due_to_expire(query).await);

    api.get("/v1/features")
        .operation("getFeatures", "Get the optional parts that the routes use")
        .to(async |call, [], ()| Ok(Json(call.features())));
}
