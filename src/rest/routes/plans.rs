//! Routes for plans.

use axum::Json;

use crate::rest::api::Api;
use crate::rest::extract::{JsonBody, QueryString};

pub fn add_routes(api: &mut Api) {
    api.tag("Plans");

    api.get("/v1/plans")
        .operation("listPlans", "List plans")
        .to(async |call, [], QueryString(page)| call.plans(page).await);

    api.get("/v1/plans/{name}")
        .operation("getPlan", "Get a plan")
        .to(async |call, [name], ()| call.plan(&name).await.map(Json));

    api.put("/v1/plans/{name}")
        .operation("putPlan", "Put a plan")
        .to(async |call, [name], JsonBody(plan)| call.put_plan(&name, plan).await.map(Json));

    api.patch("/v1/plans/{name}")
        .operation("editPlan", "Edit a plan")
        .to(async |call, [name], JsonBody(edit)| call.edit_plan(&name, edit).await.map(Json));

    api.delete("/v1/plans/{name}")
        .operation("deletePlan", "Delete a plan")
        .to(async |call, [name], ()| call.delete_plan(&name).await);
}
