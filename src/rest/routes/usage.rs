//! Routes for usage reports, the request log, bills, statements, erasure and dead letters.

use axum::Json;

use crate::rest::api::Api;
use crate::rest::extract::{JsonBody, QueryString};

pub fn add_routes(api: &mut Api) {
    api.tag("Usage");

    api.get("/v1/workspaces/{slug}/keys/{id}/usage")
        .operation("getKeyUsage", "Get a key's usage")
        .to(async |call, [slug, id], QueryString(range)| {
            call.key_usage(&slug, &id, range).await.map(Json)
        });

    api.get("/v1/workspaces/{slug}/sites/{id}/usage")
        .operation("getSiteUsage", "Get a site's usage")
        .to(async |call, [slug, id], QueryString(range)| {
            call.site_usage(&slug, &id, range).await.map(Json)
        });

    api.get("/v1/workspaces/{slug}/usage")
        .operation("getWorkspaceUsage", "Get a workspace's usage")
        .to(async |call, [slug], QueryString(query)| {
            call.workspace_usage(&slug, query).await.map(Json)
        });

    api.get("/v1/workspaces/{slug}/usage/daily")
        .operation("getDailyUsage", "Get daily usage")
        .to(async |call, [slug], QueryString(query)| call.daily_usage(&slug, query).await);

    api.get("/v1/workspaces/{slug}/usage/meters")
        .operation("getMeterUsage", "Get each day's use of each meter")
        .to(async |call, [slug], QueryString(query)| call.meter_usage(&slug, query).await);

    api.get("/v1/workspaces/{slug}/requests")
        .operation("listRequests", "List requests")
        .to(async |call, [slug], QueryString(query)| call.requests(&slug, query).await);

    api.get("/v1/workspaces/{slug}/usage/billing")
        .operation("getBill", "Get a bill")
        .to(async |call, [slug], QueryString(query)| call.billing(Some(&slug), query).await);

    api.get("/v1/workspaces/{slug}/usage/statement")
        .operation("getStatement", "Get a statement")
        .to(async |call, [slug], QueryString(query)| call.statement(&slug, query).await);

    api.post("/v1/workspaces/{slug}/usage/erase")
        .operation("erasePersonalData", "Erase personal data")
        .to(async |call, [slug], JsonBody(erasure)| {
            call.erase_usage(&slug, erasure).await.map(Json)
        });

    api.get("/v1/requests")
        .operation("listEveryRequest", "List the requests of every workspace")
        .to(async |call, [], QueryString(query)| call.every_request(query).await);

    api.get("/v1/usage/billing")
        .operation("getEveryBill", "Get every bill")
        .to(async |call, [], QueryString(query)| call.billing(None, query).await);

    api.get("/v1/usage/statements")
        .operation("getEveryStatement", "Get every statement")
        .to(async |call, [], QueryString(query)| call.statements(query).await);

    api.get("/v1/usage/dead-letters")
        .operation("listDeadLetters", "List dead letters")
        .to(async |call, [], QueryString(page)| call.dead_letters(page).await);

    api.post("/v1/usage/dead-letters/retry")
        .operation("retryDeadLetters", "Retry dead letters")
        .to(async |call, [], ()| call.retry_dead_letters().await.map(Json));
}
