//! Routes for what a dashboard shows across workspaces.

use axum::Json;

use crate::rest::api::Api;

pub fn add_routes(api: &mut Api) {
    api.tag("Overview");

    api.get("/v1/features")
        .operation("getFeatures", "Get the optional parts that the routes use")
        .to(async |call, [], ()| Ok(Json(call.features())));
}
