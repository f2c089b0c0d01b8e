//! Routes for the deliveries of webhooks.

use axum::Json;

use crate::rest::api::Api;
use crate::rest::extract::QueryString;

pub fn add_routes(api: &mut Api) {
    api.tag("Webhooks");

    api.get("/v1/webhooks/deliveries")
        .operation("listWebhookDeliveries", "List deliveries")
        .to(async |call, [], QueryString(query)| call.deliveries(query).await);

    api.post("/v1/webhooks/deliveries/{id}/retry")
        .operation("retryWebhookDelivery", "Send a delivery again")
        .to(async |call, [id], ()| call.retry_delivery(&id).await.map(Json));
}
