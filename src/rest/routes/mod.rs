//! Every operation of the REST API, in one file for each resource.
//!
//! A route gives its method and full path, its OpenAPI id and summary, and a handler. The handler
//! takes the authenticated call, the path's parameters and one extractor, and calls an operation of
//! `manage`, which checks the actor's access.

mod credits;
mod keys;
mod orgs;
mod overview;
mod plans;
mod platform;
mod profiles;
mod roles;
mod sites;
mod subscribers;
mod usage;
mod webhooks;
mod workspaces;

use super::api::Api;

pub fn add_all(api: &mut Api) {
    platform::add_routes(api);
    overview::add_routes(api);
    orgs::add_routes(api);
    plans::add_routes(api);
    workspaces::add_routes(api);
    subscribers::add_routes(api);
    sites::add_routes(api);
    roles::add_routes(api);
    keys::add_routes(api);
    profiles::add_routes(api);
    usage::add_routes(api);
    credits::add_routes(api);
    webhooks::add_routes(api);
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    #[test]
    fn every_operation_has_an_id_of_its_own() {
        let document = super::Api::build_document(super::add_all);
        let document = serde_json::to_value(document).unwrap();
        let mut routes_by_id = HashMap::new();
        for (path, methods) in document["paths"].as_object().unwrap() {
            for (method, operation) in methods.as_object().unwrap() {
                let route = format!("{method} {path}");
                let Some(id) = operation["operationId"].as_str() else {
                    panic!("{route} has no operation id");
                };
                if let Some(other) = routes_by_id.insert(id, route.clone()) {
                    panic!("{route} and {other} share the operation id {id}");
                }
            }
        }
        assert!(!routes_by_id.is_empty());
    }
}
