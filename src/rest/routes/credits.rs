//! Routes for prepaid credits.

use crate::rest::api::Api;
use crate::rest::extract::{JsonBody, QueryString};

pub fn add_routes(api: &mut Api) {
    api.tag("Credits");

    api.get("/v1/workspaces/{slug}/credits")
        .operation("listBalances", "List balances")
        .to(async |call, [slug], QueryString(query)| call.credits(&slug, query).await);

    api.post("/v1/workspaces/{slug}/credits")
        .operation("grantCredits", "Grant credits")
        .to(async |call, [slug], JsonBody(grant)| call.grant_credits(&slug, grant).await);

    api.delete("/v1/workspaces/{slug}/credits")
        .operation("removeBalance", "Remove a balance")
        .to(async |call, [slug], QueryString(name)| call.remove_credits(&slug, name).await);

    api.delete("/v1/workspaces/{slug}/credits/grants/{id}")
        .operation("endGrant", "End a grant")
        .to(async |call, [slug, id], ()| call.end_grant(&slug, &id).await);

    api.get("/v1/workspaces/{slug}/credits/ledger")
        .operation("listLedgerEntries", "List the ledger's entries")
        .to(async |call, [slug], QueryString(query)| call.credit_ledger(&slug, query).await);
}
