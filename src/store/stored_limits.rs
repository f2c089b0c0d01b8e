//! The stored form of the documents that hold limits.
//!
//! Release 0.1.0 cannot read a set of limits with anything but the five basic windows, and answers
//! 503 for its keys. Its replicas serve on during an upgrade, and skip fields that they do not
//! know. So a set is stored with its basic windows alone, and whole in a field beside it.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use crate::model::key::KeySettings;
use crate::model::limits::{LimitEntry, Limits};
use crate::model::plan::Terms;

#[derive(Serialize, Deserialize)]
pub struct StoredTerms {
    #[serde(flatten)]
    terms: Terms,
    #[serde(skip_serializing_if = "Option::is_none")]
    whole_limits: Option<Limits>,
    #[serde(skip_serializing_if = "Option::is_none")]
    whole_shared_limits: Option<Limits>,
}

impl StoredTerms {
    pub fn new(terms: &Terms) -> Self {
        let mut terms = terms.clone();
        Self {
            whole_limits: reduce_to_basic(&mut terms.limits),
            whole_shared_limits: reduce_to_basic(&mut terms.shared_limits),
            terms,
        }
    }

    pub fn into_terms(self) -> Terms {
        Terms {
            limits: self.whole_limits.unwrap_or(self.terms.limits),
            shared_limits: self.whole_shared_limits.unwrap_or(self.terms.shared_limits),
            ..self.terms
        }
    }
}

#[derive(Serialize, Deserialize)]
pub struct StoredKeySettings<'a> {
    #[serde(flatten)]
    settings: Cow<'a, KeySettings>,
    #[serde(skip_serializing_if = "Option::is_none")]
    whole_limits: Option<Limits>,
}

impl<'a> StoredKeySettings<'a> {
    pub fn new(settings: &'a KeySettings) -> Self {
        let mut settings = Cow::Borrowed(settings);
        let mut whole_limits = None;
        if !settings.limits.iter().all(is_basic) {
            whole_limits = reduce_to_basic(&mut settings.to_mut().limits);
        }
        Self {
            settings,
            whole_limits,
        }
    }

    pub fn into_settings(self) -> KeySettings {
        let mut settings = self.settings.into_owned();
        if let Some(whole) = self.whole_limits {
            settings.limits = whole;
        }
        settings
    }
}

fn is_basic((entry, _): (LimitEntry, u64)) -> bool {
    matches!(entry, LimitEntry::Window(window) if window.basic_number().is_some())
}

/// Returns the whole set, if it had more than the basic windows.
fn reduce_to_basic(limits: &mut Limits) -> Option<Limits> {
    if limits.iter().all(is_basic) {
        return None;
    }
    let basic = limits.iter().filter(|figure| is_basic(*figure)).collect();
    Some(std::mem::replace(limits, basic))
}
