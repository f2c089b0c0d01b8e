//! Routes for a workspace's subscribers.

use axum::Json;

use crate::rest::api::Api;
use crate::rest::extract::{JsonBody, QueryString};

pub fn add_routes(api: &mut Api) {
    api.tag("Subscribers");

    api.get("/v1/workspaces/{slug}/subscribers")
        .operation("listSubscribers", "List subscribers")
        .to(async |call, [slug], QueryString(page)| call.subscribers(&slug, page).await);

    api.get("/v1/workspaces/{slug}/subscribers/{id}")
        .operation("getSubscriber", "Get a subscriber")
        .to(async |call, [slug, id], ()| call.subscriber(&slug, &id).await.map(Json));

    api.put("/v1/workspaces/{slug}/subscribers/{id}")
        .operation("putSubscriber", "Put a subscriber")
        .to(async |call, [slug, id], JsonBody(subscriber)| {
            call.put_subscriber(&slug, &id, subscriber).await.map(Json)
        });

    api.delete("/v1/workspaces/{slug}/subscribers/{id}")
        .operation("deleteSubscriber", "Delete a subscriber")
        .to(async |call, [slug, id], ()| call.delete_subscriber(&slug, &id).await);
}
