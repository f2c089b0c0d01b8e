//! The `filter_config` in Envoy's config, which says what Keyward cannot see of that file.

use serde::Deserialize;

use super::instance::{self, Instance, ModuleError};
use crate::policy::request::ProxyFeatures;

/// These mean what ext_authz's context extensions of the same names do.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Declared {
    keyward_shaping: bool,
    keyward_metering: bool,
    keyward_appends_xff: bool,
}

pub struct FilterConfig {
    pub(super) instance: Option<&'static Instance>,
    pub(super) proxy: ProxyFeatures,
}

impl FilterConfig {
    /// Starts Keyward, unless it runs already or Envoy `is_validating` its config. It returns once
    /// Keyward is ready, or with `None` once it has said why not on standard error.
    pub fn load(json: &[u8], is_validating: bool) -> Option<Self> {
        Self::try_load(json, is_validating)
            .inspect_err(|error| match error {
                // Each line of a config error starts with its position.
                ModuleError::Config(_) => eprintln!("{error}"),
                _ => eprintln!("keyward: error: {error}"),
            })
            .ok()
    }

    fn try_load(json: &[u8], is_validating: bool) -> Result<Self, ModuleError> {
        let declared = if json.is_empty() {
            Declared::default()
        } else {
            serde_json::from_slice(json).map_err(ModuleError::FilterConfig)?
        };
        let instance = if is_validating {
            instance::check_config()?;
            None
        } else {
            Some(instance::start()?)
        };
        let proxy = ProxyFeatures {
            rate_limit_filters: false,
            shaping: declared.keyward_shaping,
            metering: declared.keyward_metering,
            // The filter reports on a request as often as that log does.
            slot_log: true,
            appends_forwarded_for: declared.keyward_appends_xff,
        };
        Ok(Self { instance, proxy })
    }
}
