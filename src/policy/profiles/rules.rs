//! What one profile document says of one type of record, and whether that is as strict as another.

use crate::model::profile::{Document, Level, Redaction, TypeOrField};

#[derive(Debug, Clone, Copy)]
pub struct TypeRules<'a> {
    pub document: &'a Document,
    pub(super) r#type: &'a str,
    /// Whether the document's filters apply to the type.
    pub filtered: bool,
    pub(super) redactable: &'a [TypeOrField],
}

impl<'a> TypeRules<'a> {
    pub fn level(self) -> Level {
        if !self.document.enabled {
            return Level::None;
        }
        let level = self.document.visibility_by_type.get(self.r#type);
        level.copied().unwrap_or(Level::All)
    }

    pub fn includes_host(self) -> bool {
        self.document.include_host_by_type.get(self.r#type) == Some(&true)
    }

    pub fn needs_completion(self) -> bool {
        self.document.delay_until_completed_by_type.get(self.r#type) == Some(&true)
    }

    pub(super) fn delay_seconds(self) -> u64 {
        let seconds = self.document.delays_seconds.get(self.r#type);
        seconds.copied().unwrap_or(0)
    }

    /// The fields to hash or remove. A field may come more than once.
    pub(super) fn redactions(self) -> impl Iterator<Item = (&'a str, Redaction)> {
        // `none` must be narrower than any other profile. So from what it still sends, such as an
        // error, it removes every field that any profile could.
        let always_removed = if self.level() == Level::None {
            self.redactable
        } else {
            &[]
        };
        let for_type = self.document.identity_redaction_by_type.get(self.r#type);
        for_type
            .into_iter()
            .flatten()
            .chain(&self.document.identity_redaction)
            .map(|(field, redaction)| (&**field, *redaction))
            .filter(|(_, redaction)| *redaction != Redaction::Keep)
            .chain(
                always_removed
                    .iter()
                    .map(|field| (&**field, Redaction::Remove)),
            )
    }

    /// Whether it certainly shows nothing that `other` hides, and nothing sooner.
    pub(super) fn shows_no_more_than(self, other: Self) -> bool {
        if !self.redacts_as_much_as(other) {
            return false;
        }
        if self.level() == Level::None {
            return true;
        }
        if other.needs_completion() && !self.needs_completion() {
            return false;
        }
        self.has_level_as_narrow_as(other)
            && self.delay_seconds() >= other.delay_seconds()
            && self.filters_as_much_as(other)
    }

    fn redacts_as_much_as(self, other: Self) -> bool {
        other.redactions().all(|(their_field, theirs)| {
            self.redactions()
                .any(|(our_field, ours)| our_field == their_field && ours >= theirs)
        })
    }

    fn has_level_as_narrow_as(self, other: Self) -> bool {
        match other.level() {
            Level::All => true,
            Level::Registered => self.level() != Level::All,
            // None of the other levels is sure to contain another.
            theirs => {
                let adds_host = self.includes_host() && !other.includes_host();
                self.level() == theirs && !adds_host
            }
        }
    }

    fn filters_as_much_as(self, other: Self) -> bool {
        if !self.filtered {
            return true;
        }
        let ours = self.document.filters.allow_and_deny_lists();
        let theirs = other.document.filters.allow_and_deny_lists();
        for ((we_allow, we_deny), (they_allow, they_deny)) in ours.into_iter().zip(theirs) {
            if !we_deny.is_superset(they_deny) {
                return false;
            }
            // An empty allow list allows everything.
            let allows_more = we_allow.is_empty() || !we_allow.is_subset(they_allow);
            if !they_allow.is_empty() && allows_more {
                return false;
            }
        }
        true
    }
}
