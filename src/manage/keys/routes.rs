//! Which of the config's routes a key can call, be it stored or still being described in a form.

use std::collections::BTreeSet;

use super::options::known_permissions;
use crate::gateway::{KeyRoute, Methods, routes_for_keys};
use crate::manage::scope::Area;
use crate::manage::{Call, Result, or_no_such};
use crate::model::form::{Input, NonNull, suggestion};
use crate::model::key::{Key, KeyDraft, KeyType};
use crate::model::names::{Checked, KeyId, KeyName, SiteId, Slug};
use crate::model::page::PageQuery;
use crate::model::permission::{ADMIN, KEYS_MANAGE, Permission, covers};
use crate::model::problem::Problem;
use crate::model::tenant::Role;
use crate::policy::key_rules::KeyRules;
use crate::policy::permissions::PermissionSet;
use crate::policy::route::Route;
use crate::policy::tenant::Tenant;
use crate::policy::{AuthMode, Policy};

/// Each route that names a site is tried on the sites of this many of a role's grants.
const MAX_TRIED_GRANTS: usize = 16;
const MAX_UNUSED_PERMISSIONS: usize = 5;

pub struct KeyRoutes<'p> {
    /// How many of the config's routes take keys.
    pub total: usize,
    /// In the order of the config.
    pub callable: Vec<CallableRoute<'p>>,
    /// The others. Empty for an actor without `admin`, who may not learn of them.
    pub refused: Vec<(&'p Route, Problem)>,
    /// The first few of the key's own permissions that open nothing.
    pub unused_permissions: Vec<UnusedPermission>,
    pub manages_keys: bool,
    pub is_publishable_anywhere: bool,
    pub mode: AuthMode,
    /// With `site`, what an example of a request can name.
    pub org: Slug,
    pub site: Option<SiteId>,
}

pub struct CallableRoute<'p> {
    pub route: &'p Route,
    pub methods: Methods,
    /// The key may write there, as may every key that is not read-only.
    pub is_open_to_writes: bool,
    /// Set if only a grant of its role lets the key in. It is one of that grant's sites.
    pub granted_site: Option<SiteId>,
}

pub struct UnusedPermission {
    pub name: Permission,
    /// A sentence that names a similar one, or nothing.
    pub suggestion: String,
}

/// A key, and what it holds without a site and on the sites of its role's grants.
struct Holdings<'a> {
    key: &'a KeyRules,
    everywhere: PermissionSet,
    on_sites: Vec<(SiteId, PermissionSet)>,
}

impl<'a> Holdings<'a> {
    fn new(key: &'a KeyRules, tenant: &Tenant, role: Option<&Role>) -> Self {
        let grants = role.into_iter().flat_map(|role| &role.grants);
        let sites = grants.filter_map(|grant| grant.sites.first());
        let held_on = |site| key.permissions(tenant, site).into_owned();
        Self {
            key,
            everywhere: held_on(None),
            on_sites: sites
                .take(MAX_TRIED_GRANTS)
                .map(|site| (site.clone(), held_on(Some(site))))
                .collect(),
        }
    }

    fn try_route<'p>(&self, found: KeyRoute<'p>, policy: &Policy) -> Result<CallableRoute<'p>> {
        let route = found.route;
        let asks_nothing =
            route.permissions.is_empty() && route.service.is_none() && route.use_cases.is_empty();
        let takes_any_write = found.takes_writes && asks_nothing && !route.allow_read_only;
        let try_with = |held, site: Option<&SiteId>| {
            let methods = found.allowed_methods(self.key, held, policy)?;
            Ok(CallableRoute {
                route,
                methods,
                is_open_to_writes: takes_any_write && methods != Methods::ReadsOnly,
                granted_site: site.cloned(),
            })
        };
        let without_grants = try_with(&self.everywhere, None);
        let names_site = route.site.is_some() || route.template.binds("site");
        if without_grants.is_ok() || !names_site {
            return without_grants;
        }
        for (site, held) in &self.on_sites {
            if let Ok(callable) = try_with(held, Some(site)) {
                return Ok(callable);
            }
        }
        without_grants
    }
}

impl Call {
    /// Fails if the key has a permission or a use case that the actor lacks, since the answer would
    /// tell of routes that the actor cannot call.
    pub async fn key_routes(&self, slug: &str, draft: Input<KeyDraft>) -> Result<KeyRoutes<'_>> {
        let (mut tx, scope) = self.begin_read(slug, Area::Keys).await?;
        let draft = draft.into_result()?;
        let workspace = scope.workspace.id;
        let record = or_no_such("workspace", tx.db.tenant(workspace).await?)?;
        let policy = &*self.policy;
        let mut site = None;
        if policy.features.sites {
            let sites = tx.db.sites(workspace, &PageQuery::default()).await?;
            site = sites.items.into_iter().next().map(|site| site.id);
        }
        drop(tx);

        let mut key = Key::new(KeyId::generate(), workspace, KeyName::new_unchecked(""));
        key.r#type = draft.r#type.unwrap_or_default();
        key.subscriber = draft.subscriber.non_null();
        draft.fields.apply(&mut key);
        let role = Role::all_built_in()
            .chain(record.roles.iter().cloned())
            .find(|role| key.role.as_ref() == Some(&role.name));
        let authority = &scope.authority;
        authority.check_covers(&key, role.as_ref(), policy)?;

        let rules = KeyRules::from(&key);
        let holdings = Holdings::new(&rules, &Tenant::from(record), role.as_ref());
        let mut known = known_permissions(policy);
        let unused = unused_permissions(&key, &known, policy);
        known.retain(|name| authority.holds(name));
        let known: Vec<&str> = known.iter().map(|name| &**name).collect();
        let with_suggestion = |name: &Permission| UnusedPermission {
            name: name.clone(),
            suggestion: suggestion(name, &known),
        };
        let mut found = KeyRoutes {
            total: 0,
            callable: Vec::new(),
            refused: Vec::new(),
            unused_permissions: unused.into_iter().map(with_suggestion).collect(),
            manages_keys: !key.is_external() && holdings.everywhere.allows(KEYS_MANAGE),
            is_publishable_anywhere: key.r#type == KeyType::Publishable
                && key.settings.allowed_origins.is_empty(),
            mode: policy.mode,
            org: scope.workspace.org.clone(),
            site,
        };
        let sees_all_routes = authority.holds(ADMIN);
        for route in routes_for_keys(policy) {
            found.total += 1;
            match holdings.try_route(route, policy) {
                Ok(callable) => found.callable.push(callable),
                Err(refusal) if sees_all_routes => found.refused.push((route.route, refusal)),
                Err(_) => {}
            }
        }
        Ok(found)
    }
}

fn unused_permissions<'k>(
    key: &'k Key,
    known: &BTreeSet<Permission>,
    policy: &Policy,
) -> Vec<&'k Permission> {
    let routes = policy.routes.routes().iter();
    let services: BTreeSet<&str> = routes
        .filter_map(|route| route.service.as_deref())
        .collect();
    let is_used = |held: &str| {
        let alone = PermissionSet::from_iter([held]);
        let is_write = false;
        known.iter().any(|wanted| covers(held, wanted))
            || services
                .iter()
                .any(|service| alone.allows_service(service, is_write))
    };
    let own = key.settings.permissions.iter();
    own.filter(|held| !is_used(held))
        .take(MAX_UNUSED_PERMISSIONS)
        .collect()
}
