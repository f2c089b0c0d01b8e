//! Every operation of the REST API, in one file for each resource.
//!
//! A route gives its method and full path, its OpenAPI id and summary, and a handler. The handler
//! takes the authenticated call, the path's parameters and one extractor, and calls an operation of
//! `manage`, which checks the actor's access.

mod keys;
mod orgs;
mod plans;
mod platform;
mod profiles;
mod roles;
mod sites;
mod subscribers;
mod usage;
mod workspaces;

use super::api::Api;

pub fn all() -> Api {
    let mut api = Api::default();
    platform::add_routes(&mut api);
    orgs::add_routes(&mut api);
    plans::add_routes(&mut api);
    workspaces::add_routes(&mut api);
    subscribers::add_routes(&mut api);
    sites::add_routes(&mut api);
    roles::add_routes(&mut api);
    keys::add_routes(&mut api);
    profiles::add_routes(&mut api);
    usage::add_routes(&mut api);
    api
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    #[test]
    fn every_operation_has_an_id_of_its_own() {
        let (_, document) = super::all().finish();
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
