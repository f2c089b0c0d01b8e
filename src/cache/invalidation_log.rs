//! Remembers recent writes, to tell whether something that was read earlier still holds.
//!
//! Its memory is bounded. A read from before what it remembers counts as stale, so forgetting a
//! write can cost a query but cannot revive what the write replaced.

use std::collections::{BTreeMap, VecDeque};

use foldhash::{HashMap, HashSet};

use crate::model::change::{CacheTag, Change, Position, Revision};

const MAX_REMEMBERED: usize = 50_000;

#[derive(Debug)]
pub struct InvalidationLog {
    /// The latest change that has been recorded.
    applied: Position,
    /// Every change after this revision is in `last_changed`. A read from before it is stale.
    floor: Revision,
    last_changed: HashMap<CacheTag, Revision>,
    /// Each tag of each remembered change, in the order in which they will be forgotten.
    oldest_first: VecDeque<(Revision, CacheTag)>,
    /// The stamp of each remembered revision, which tells this history from one that was lost.
    stamps: BTreeMap<Revision, i64>,
    /// The tags of writes that the database has lost, until another write names them.
    lost: HashSet<CacheTag>,
}

impl InvalidationLog {
    pub fn starting_at(position: Position) -> Self {
        Self {
            applied: position,
            floor: position.revision,
            last_changed: HashMap::default(),
            oldest_first: VecDeque::new(),
            stamps: [(position.revision, position.stamp)].into(),
            lost: HashSet::default(),
        }
    }

    pub fn position(&self) -> Position {
        self.applied
    }

    /// Whether something that was read at `read_at` is known to be unchanged since.
    pub fn is_current(&self, tag: &CacheTag, read_at: Position) -> bool {
        if read_at.revision < self.floor {
            return false;
        }
        // The read is from a history that the database lost, or from ahead of this replica.
        if self.stamps.get(&read_at.revision) != Some(&read_at.stamp) {
            return false;
        }
        let is_workspace = matches!(tag, CacheTag::Workspace(_));
        if is_workspace && self.has_changed_since(&CacheTag::AllWorkspaces, read_at.revision) {
            return false;
        }
        !self.has_changed_since(tag, read_at.revision)
    }

    fn has_changed_since(&self, tag: &CacheTag, revision: Revision) -> bool {
        self.last_changed
            .get(tag)
            .is_some_and(|changed| *changed > revision)
    }

    /// Changes may arrive out of order.
    pub fn record(&mut self, change: Change) {
        let Position { revision, stamp } = change.position;
        self.applied = self.applied.max(change.position);
        self.stamps.insert(revision, stamp);
        if self.stamps.len() > MAX_REMEMBERED {
            self.stamps.pop_first();
        }
        for tag in change.tags {
            self.record_tag(revision, tag);
        }
    }

    fn record_tag(&mut self, revision: Revision, tag: CacheTag) {
        self.forget_lost(&tag);
        if tag == CacheTag::Everything {
            self.floor = self.floor.max(revision);
            return;
        }
        let last_changed = self.last_changed.entry(tag.clone()).or_default();
        *last_changed = revision.max(*last_changed);
        self.oldest_first.push_back((revision, tag));
        if self.oldest_first.len() > MAX_REMEMBERED {
            self.forget_oldest();
        }
    }

    fn forget_oldest(&mut self) {
        let Some((revision, tag)) = self.oldest_first.pop_front() else {
            return;
        };
        self.floor = self.floor.max(revision);
        if self.last_changed.get(&tag) == Some(&revision) {
            self.last_changed.remove(&tag);
        }
    }

    /// Resumes from a change log that does not continue the one so far: it was pruned, or a standby
    /// that lacked the last writes was promoted. `recent` is the end of that log, oldest first.
    pub fn reset(&mut self, recent: Vec<Change>) {
        self.add_lost_writes(&recent);
        self.forget_rewritten(&recent);
        let lost = std::mem::take(&mut self.lost);

        let mut recent = recent.into_iter();
        let start = recent.next().map_or(Position::NONE, |first| first.position);
        *self = Self::starting_at(start);
        for change in recent {
            self.record(change);
        }
        self.lost = lost;
    }

    /// Marks as lost the tags of each remembered write that `recent` should hold and does not.
    fn add_lost_writes(&mut self, recent: &[Change]) {
        let Some(first) = recent.first() else { return };
        let recent_stamps: HashMap<Revision, i64> = recent
            .iter()
            .map(|change| (change.position.revision, change.position.stamp))
            .collect();
        for (revision, tag) in &self.oldest_first {
            // A plan only sets quotas, which is no reason to refuse every key that has it.
            if matches!(tag, CacheTag::Plan(_) | CacheTag::AllWorkspaces) {
                continue;
            }
            let is_in_range = *revision >= first.position.revision;
            if is_in_range && recent_stamps.get(revision) != self.stamps.get(revision) {
                self.lost.insert(tag.clone());
            }
        }
    }

    /// Takes out of `lost` the tags of those writes in `recent` that are new to this replica.
    fn forget_rewritten(&mut self, recent: &[Change]) {
        let oldest_remembered = self.stamps.keys().next();
        for change in recent {
            let Position { revision, stamp } = change.position;
            let is_recorded = self.stamps.get(&revision) == Some(&stamp);
            let is_too_old = oldest_remembered.is_some_and(|oldest| revision < *oldest);
            if is_recorded || is_too_old {
                continue;
            }
            for tag in &change.tags {
                self.lost.remove(tag);
            }
        }
    }

    pub fn lost(&self) -> &HashSet<CacheTag> {
        &self.lost
    }

    pub fn forget_lost(&mut self, tag: &CacheTag) {
        self.lost.remove(tag);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::names::WorkspaceId;

    fn workspace(id: i64) -> CacheTag {
        CacheTag::Workspace(WorkspaceId(id))
    }

    fn at(revision: Revision) -> Position {
        Position::unstamped(revision)
    }

    fn stamped(revision: Revision, stamp: i64) -> Position {
        Position { revision, stamp }
    }

    fn change(position: Position, tag: CacheTag) -> Change {
        Change {
            position,
            tags: vec![tag],
        }
    }

    fn lost_workspaces(log: &InvalidationLog) -> Vec<i64> {
        (1..=4)
            .filter(|id| log.lost().contains(&workspace(*id)))
            .collect()
    }

    /// The promoted standby has only the first of four writes, and has made one of its own.
    fn after_a_failover() -> InvalidationLog {
        let mut log = InvalidationLog::starting_at(at(0));
        log.record(change(at(1), workspace(2)));
        log.record(change(at(2), workspace(2)));
        log.record(change(at(3), workspace(3)));
        log.record(change(at(4), workspace(4)));
        log.reset(vec![
            change(at(0), workspace(1)),
            change(at(1), workspace(2)),
            change(stamped(2, 9), workspace(3)),
        ]);
        log
    }

    #[test]
    fn a_read_that_a_write_overtook_is_not_current() {
        let mut log = InvalidationLog::starting_at(at(5));
        log.record(change(at(6), workspace(1)));
        assert!(!log.is_current(&workspace(1), at(5)));
        assert!(log.is_current(&workspace(1), at(6)));
        assert!(log.is_current(&workspace(2), at(5)));
    }

    #[test]
    fn a_read_from_before_the_log_is_not_current() {
        let mut log = InvalidationLog::starting_at(at(5));
        log.record(change(at(6), workspace(1)));
        assert!(!log.is_current(&workspace(2), at(4)));
    }

    #[test]
    fn a_write_to_all_workspaces_overtakes_a_read_of_any() {
        let mut log = InvalidationLog::starting_at(at(6));
        log.record(change(at(7), CacheTag::AllWorkspaces));
        assert!(!log.is_current(&workspace(2), at(6)));
    }

    #[test]
    fn a_read_from_the_future_or_from_a_lost_history_is_not_current() {
        let log = InvalidationLog::starting_at(stamped(5, 1));
        assert!(!log.is_current(&workspace(1), stamped(6, 1)));
        assert!(!log.is_current(&workspace(1), stamped(5, 2)));
    }

    #[test]
    fn a_write_that_a_new_history_lacks_is_lost_until_its_tag_is_written_again() {
        let mut log = after_a_failover();
        assert_eq!(lost_workspaces(&log), [2, 4]);
        log.record(change(stamped(3, 9), workspace(4)));
        assert_eq!(lost_workspaces(&log), [2]);
    }

    #[test]
    fn a_log_that_was_only_pruned_loses_nothing_more_and_brings_nothing_back() {
        let mut log = after_a_failover();
        log.record(change(stamped(3, 9), workspace(4)));
        log.reset(vec![change(stamped(70, 9), workspace(1))]);
        assert_eq!(lost_workspaces(&log), [2]);
    }

    #[test]
    fn forgetting_a_write_never_revives_what_it_replaced() {
        let mut log = InvalidationLog::starting_at(at(0));
        log.record(Change {
            position: at(1),
            tags: (0..MAX_REMEMBERED as i64 + 10).map(workspace).collect(),
        });
        assert_eq!(log.last_changed.len(), MAX_REMEMBERED);
        assert!(!log.is_current(&workspace(3), at(0)));
    }
}
