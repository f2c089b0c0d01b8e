//! Tenant isolation: the organization, workspace and site that a request names must be its
//! caller's.

use std::sync::Arc;

use super::Gateway;
use super::caller::{Caller, Identity};
use crate::model::names::SiteId;
use crate::model::problem::{Code, Problem};
use crate::model::tenant::SiteRecord;
use crate::policy::request::Request;
use crate::policy::route::Route;
use crate::policy::template::TenantParams;
use crate::policy::tenant::Tenant;

const ORG_HINT: &str = "`{org}` in a route's path is bound to the key's tenant, and this request \
    names another organization. If these are not Keyward's organizations, write `{org:any}`.";
const WORKSPACE_HINT: &str = "`{workspace}` in a route's path is bound to the key's tenant, and \
    this request names a workspace outside its reach. If these are not Keyward's workspaces, write \
    `{workspace:any}`.";
const SITE_HINT: &str = "`{site}` in a route's path and `X-Site-Id` are bound to the key's tenant, \
    and must name one of its sites. If these are not Keyward's sites, write `{site:any}`.";

/// The workspace and site that the upstream is told the request is for.
pub struct Binding {
    /// Set where an organization-wide key names a workspace other than its own.
    pub other_tenant: Option<Arc<Tenant>>,
    pub site: Option<SiteId>,
}

impl Binding {
    pub fn tenant<'a>(&'a self, caller: &'a Caller) -> &'a Tenant {
        self.other_tenant.as_ref().unwrap_or(&caller.tenant)
    }
}

impl Gateway {
    /// Refuses a request that names anything outside the caller's workspace, or for an
    /// organization-wide key, outside its organization.
    pub(super) async fn bind(
        &self,
        caller: &Caller,
        route: &Route,
        params: &TenantParams,
        request: &Request<'_>,
    ) -> Result<Binding, Problem> {
        let own = &caller.tenant;
        let is_org_wide = caller.key().is_some_and(|key| key.org_wide);
        let mut binding = Binding {
            other_tenant: None,
            site: None,
        };

        if let Some(org) = &params.org
            && *org != *own.org
        {
            return Err(not_found(ORG_HINT));
        }

        if let Some(slug) = &params.workspace
            && *slug != *own.slug
        {
            if !is_org_wide {
                return Err(not_found(WORKSPACE_HINT));
            }
            let slug = slug.parse().map_err(|_| not_found(WORKSPACE_HINT))?;
            let other = self.tenant_by_slug(&slug).await?;
            binding.other_tenant =
                Some(require_same_org(other, own).map_err(|_| not_found(WORKSPACE_HINT))?);
        }

        if let Some(id) = requested_site(caller, route, params, request)? {
            let Some(site) = self.cache.get::<SiteRecord>(&id).await? else {
                return Err(not_found(SITE_HINT));
            };
            if site.workspace_id != binding.tenant(caller).id {
                // A site chooses the workspace only if the path has not done so.
                if !is_org_wide || params.workspace.is_some() {
                    return Err(not_found(SITE_HINT));
                }
                let other = self.cache.get::<Tenant>(&site.workspace_id).await?;
                binding.other_tenant =
                    Some(require_same_org(other, own).map_err(|_| not_found(SITE_HINT))?);
            }
            binding.site = Some(id);
        }
        Ok(binding)
    }
}

/// Another tenant's name gets the same answer, and the same hint, as one that does not exist.
fn not_found(hint: &'static str) -> Problem {
    Problem::not_found().with_hint(hint)
}

pub fn require_same_org(other: Option<Arc<Tenant>>, own: &Tenant) -> Result<Arc<Tenant>, Problem> {
    match other {
        Some(other) if other.org == own.org => Ok(other),
        _ => Err(Problem::not_found()),
    }
}

/// The site in the credential, the header and the path. Wherever it is named, it must be the same.
fn requested_site(
    caller: &Caller,
    route: &Route,
    params: &TenantParams,
    request: &Request<'_>,
) -> Result<Option<SiteId>, Problem> {
    let is_site_route = route.site.is_some();
    let header = if is_site_route {
        request.headers.non_empty("x-site-id")
    } else {
        None
    };
    if is_site_route && header.is_none() && caller.key().is_some() {
        return Err(Code::SiteRequired.because("This route needs the X-Site-Id header."));
    }
    let in_credential = match &caller.identity {
        Identity::Site(site) => Some(site.id.as_bytes()),
        Identity::Key(_) => None,
    };
    let in_header = header.as_deref().map(<[u8]>::trim_ascii);
    let in_path = params.site.as_deref().map(str::as_bytes);

    let mut names = [in_credential, in_header, in_path].into_iter().flatten();
    let Some(first) = names.next() else {
        return Ok(None);
    };
    if names.any(|other| other != first) {
        return Err(not_found(SITE_HINT));
    }
    let text = str::from_utf8(first).map_err(|_| not_found(SITE_HINT))?;
    let id = text.parse().map_err(|_| not_found(SITE_HINT))?;
    Ok(Some(id))
}
