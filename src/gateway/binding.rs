//! Binds the organization, workspace and site that a request names to its caller.

use std::sync::Arc;

use super::Gateway;
use super::identify::{Caller, Identity};
use crate::model::names::SiteId;
use crate::model::problem::{Code, Problem};
use crate::model::tenant::SiteRecord;
use crate::policy::principal::Tenant;
use crate::policy::request::Request;
use crate::policy::route::Route;
use crate::policy::template::TenantParams;

/// What the upstream is told that the request is for.
#[derive(Default)]
pub struct Binding {
    /// Set where an organization-wide key names a workspace other than its own.
    pub other: Option<Arc<Tenant>>,
    pub site: Option<SiteId>,
}

const ORG: &str = "`{org}` in a route's path is bound to the key's tenant, and this request names another organization. \
                   If these are not Keyward's organizations, write `{org:any}`.";
const WORKSPACE: &str = "`{workspace}` in a route's path is bound to the key's tenant, and this request names a workspace \
                         outside its reach. If these are not Keyward's workspaces, write `{workspace:any}`.";
const SITE: &str = "`{site}` in a route's path and `X-Site-Id` are bound to the key's tenant, and must name one of its \
                    sites. If these are not Keyward's sites, write `{site:any}`.";

/// Another tenant's name gets the same answer, and the same hint, as one that does not exist.
fn foreign(hint: &'static str) -> Problem {
    Problem::not_found().with_hint(hint)
}

impl Gateway {
    pub(super) async fn bind(
        &self,
        caller: &Caller,
        route: &Route,
        params: &TenantParams,
        request: &Request<'_>,
    ) -> Result<Binding, Problem> {
        let own = &caller.tenant;
        let reaches = |tenant: &Arc<Tenant>| tenant.org == own.org;
        let org_wide = caller.key().is_some_and(|key| key.org_wide);
        let mut binding = Binding::default();

        if params.org.as_deref().is_some_and(|org| org != &*own.org) {
            return Err(foreign(ORG));
        }
        if let Some(slug) = params
            .workspace
            .as_deref()
            .filter(|slug| *slug != &*own.slug)
        {
            let other = match slug.parse() {
                Ok(slug) if org_wide => self.tenant_named(&slug).await?,
                _ => None,
            };
            binding.other = Some(other.filter(reaches).ok_or_else(|| foreign(WORKSPACE))?);
        }

        let Some(id) = named_site(caller, route, params, request)? else {
            return Ok(binding);
        };
        let site = self
            .cache
            .get::<SiteRecord>(&id)
            .await?
            .ok_or_else(|| foreign(SITE))?;
        if site.workspace_id != binding.other.as_ref().unwrap_or(own).id {
            if !org_wide || params.workspace.is_some() {
                return Err(foreign(SITE));
            }
            let other = self.cache.get::<Tenant>(&site.workspace_id).await?;
            binding.other = Some(other.filter(reaches).ok_or_else(|| foreign(SITE))?);
        }
        Ok(Binding {
            site: Some(id),
            ..binding
        })
    }
}

/// The site in the credential, the header and the path. Wherever it is named, it must be the same one.
fn named_site(
    caller: &Caller,
    route: &Route,
    params: &TenantParams,
    request: &Request<'_>,
) -> Result<Option<SiteId>, Problem> {
    let header = route
        .site
        .and_then(|_| request.headers.non_empty("x-site-id"));
    let credential = match &caller.identity {
        Identity::Site(site) => Some(site.id.as_bytes()),
        Identity::Key(_) if route.site.is_some() && header.is_none() => {
            return Err(Code::SiteRequired.because("This route needs the X-Site-Id header."));
        }
        Identity::Key(_) => None,
    };
    let mut names = [
        credential,
        header.as_deref().map(<[u8]>::trim_ascii),
        params.site.as_deref().map(str::as_bytes),
    ]
    .into_iter()
    .flatten();
    let Some(first) = names.next() else {
        return Ok(None);
    };
    if names.any(|other| other != first) {
        return Err(foreign(SITE));
    }
    let id = str::from_utf8(first)
        .ok()
        .and_then(|text| text.parse().ok());
    id.map(Some).ok_or_else(|| foreign(SITE))
}
