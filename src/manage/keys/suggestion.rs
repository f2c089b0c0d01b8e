//! The permissions that the console ticks on a new key, so that a key made without changing anything
//! can call something. The REST API has no such default.

use super::options::KeyOptions;
use crate::gateway::{KeyRoute, routes_for_keys};
use crate::manage::Call;
use crate::model::key::Key;
use crate::model::names::{Checked, WorkspaceId};
use crate::model::permission::{ADMIN, ANALYTICS_READ, Permission, covers, manages_keys};
use crate::policy::key_rules::KeyRules;
use crate::policy::permissions::PermissionSet;
use crate::policy::route::Route;

/// Each request carries its key's permissions to the upstream.
const MAX_SUGGESTED: usize = 100;

impl Call {
    /// Those of the config's `key_defaults`, if it gives a role or any permission. Otherwise the
    /// routes' permissions for reading, and if those open no route, what one route asks for.
    pub fn suggested_permissions(&self, options: &KeyOptions) -> Vec<Permission> {
        let blank = &options.blank;
        if blank.role.is_some() || !blank.settings.permissions.is_empty() {
            return blank.settings.permissions.clone();
        }
        let rules = KeyRules::from(&Key {
            r#type: blank.r#type,
            settings: blank.settings.clone(),
            ..Key::new(blank.id.clone(), WorkspaceId(0), blank.name.clone())
        });
        let opens = |held: &PermissionSet, route: &KeyRoute<'_>| {
            route.allowed_methods(&rules, held, &self.policy).is_ok()
        };
        // It is sorted, and has only what the actor holds.
        let offered = &options.permissions;
        let may_suggest =
            |name: &Permission| offered.binary_search(name).is_ok() && !is_privileged(name);

        let reads = offered
            .iter()
            .filter(|name| has_word(name, "read") && may_suggest(name));
        let reads: Vec<Permission> = reads.take(MAX_SUGGESTED).cloned().collect();
        let held = to_set(&reads);
        let mut routes: Vec<KeyRoute<'_>> = routes_for_keys(&self.policy).collect();
        if routes.iter().any(|route| opens(&held, route)) {
            return reads;
        }
        routes.sort_by_key(|found| !found.route.matches_method(b"GET"));
        for found in &routes {
            let asked = asked_by(found.route);
            if asked.iter().all(may_suggest) && opens(&to_set(&asked), found) {
                return asked;
            }
        }
        Vec::new()
    }
}

fn to_set(permissions: &[Permission]) -> PermissionSet {
    permissions.iter().map(|name| &**name).collect()
}

fn asked_by(route: &Route) -> Vec<Permission> {
    let mut asked = route.permissions.clone();
    if let Some(service) = &route.service {
        let verb = if route.matches_method(b"GET") {
            "read"
        } else {
            "write"
        };
        asked.push(Permission::new_unchecked(&format!("{service}:{verb}")));
    }
    asked
}

/// It gives access to Keyward itself, or its name says that it is not for everybody.
fn is_privileged(name: &str) -> bool {
    manages_keys(name)
        || covers(name, ANALYTICS_READ)
        || has_word(name, ADMIN)
        || name.ends_with('*')
}

fn has_word(permission: &str, word: &str) -> bool {
    let mut words = permission.split([':', '.', '/', '_', '-']);
    words.any(|own| own.eq_ignore_ascii_case(word))
}
