//! Remembers recent writes, to tell whether something that was read earlier still holds.

use std::collections::{BTreeMap, VecDeque};

use foldhash::{HashMap, HashSet};

use crate::model::change::{CacheTag, Change, Position, Revision};

const MAX_REMEMBERED: usize = 50_000;

#[derive(Debug)]
pub struct InvalidationLog {
    applied: Position,
    /// Every change after this revision is in `latest`. What was read before it cannot be vouched for.
    floor: Revision,
    latest: HashMap<CacheTag, Revision>,
    oldest_first: VecDeque<(Revision, CacheTag)>,
    stamps: BTreeMap<Revision, i64>,
    /// What was touched by writes that the database has since lost, and by none after them.
    lost: HashSet<CacheTag>,
}

impl InvalidationLog {
    pub fn starting_at(position: Position) -> Self {
        Self {
            applied: position,
            floor: position.0,
            latest: HashMap::default(),
            oldest_first: VecDeque::new(),
            stamps: [position].into(),
            lost: HashSet::default(),
        }
    }

    /// Takes up a log that does not continue the one so far: it was pruned, or a standby that lacked the last writes
    /// was promoted. `recent` is its end, oldest first.
    pub fn start_over(&mut self, recent: Vec<Change>) {
        let start = recent
            .first()
            .map_or((-1, 0), |first| (first.revision, first.stamp));
        self.update_lost(&recent, start.0);
        let lost = std::mem::take(&mut self.lost);
        *self = Self::starting_at(start);
        recent
            .into_iter()
            .skip(1)
            .for_each(|change| self.record(change));
        self.lost = lost;
    }

    /// Adds what was touched by the writes that `recent` lacks, and removes what its new writes touch. `first` is its
    /// first revision, or negative if it is empty.
    fn update_lost(&mut self, recent: &[Change], first: Revision) {
        let stamps: HashMap<Revision, i64> = recent
            .iter()
            .map(|change| (change.revision, change.stamp))
            .collect();
        for (revision, tag) in &self.oldest_first {
            let is_lost = first >= 0
                && *revision >= first
                && stamps.get(revision) != self.stamps.get(revision);
            // A plan only sets quotas, which is no reason to refuse every key that has it.
            if is_lost && !matches!(tag, CacheTag::Plan(_) | CacheTag::AllWorkspaces) {
                self.lost.insert(tag.clone());
            }
        }
        let unseen = recent
            .iter()
            .filter(|change| self.stamps.get(&change.revision) != Some(&change.stamp));
        for tag in unseen
            .filter(|change| Some(&change.revision) >= self.stamps.keys().next())
            .flat_map(|change| &change.tags)
        {
            self.lost.remove(tag);
        }
    }

    pub fn lost(&self) -> &HashSet<CacheTag> {
        &self.lost
    }

    pub fn forget_lost(&mut self, tag: &CacheTag) {
        self.lost.remove(tag);
    }

    pub fn position(&self) -> Position {
        self.applied
    }

    pub fn record(&mut self, change: Change) {
        self.applied = self.applied.max((change.revision, change.stamp));
        self.stamps.insert(change.revision, change.stamp);
        if self.stamps.len() > MAX_REMEMBERED {
            self.stamps.pop_first();
        }
        change
            .tags
            .into_iter()
            .for_each(|tag| self.note(change.revision, tag));
    }

    fn note(&mut self, revision: Revision, tag: CacheTag) {
        self.forget_lost(&tag);
        if tag == CacheTag::Everything {
            self.floor = self.floor.max(revision);
            return;
        }
        let latest = self.latest.entry(tag.clone()).or_default();
        *latest = revision.max(*latest);
        self.oldest_first.push_back((revision, tag));
        if self.oldest_first.len() > MAX_REMEMBERED
            && let Some((forgotten, tag)) = self.oldest_first.pop_front()
        {
            self.floor = self.floor.max(forgotten);
            if self.latest.get(&tag) == Some(&forgotten) {
                self.latest.remove(&tag);
            }
        }
    }

    /// Whether no known write since `read_at` has touched the subject.
    pub fn is_current(&self, tag: &CacheTag, (read_at, stamp): Position) -> bool {
        let unchanged = |tag: &CacheTag| {
            self.latest
                .get(tag)
                .is_none_or(|changed| *changed <= read_at)
        };
        let inherited =
            !matches!(tag, CacheTag::Workspace(_)) || unchanged(&CacheTag::AllWorkspaces);
        read_at >= self.floor
            && self.stamps.get(&read_at) == Some(&stamp)
            && unchanged(tag)
            && inherited
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::names::WorkspaceId;

    fn workspace(id: i64) -> CacheTag {
        CacheTag::Workspace(WorkspaceId(id))
    }

    fn write(invalidations: &mut InvalidationLog, revision: Revision, tag: CacheTag) {
        invalidations.record(Change {
            revision,
            stamp: 0,
            tags: vec![tag],
        });
    }

    #[test]
    fn a_read_that_a_write_overtook_is_not_current() {
        let mut invalidations = InvalidationLog::starting_at((5, 0));
        write(&mut invalidations, 6, workspace(1));
        assert!(
            !invalidations.is_current(&workspace(1), (5, 0))
                && invalidations.is_current(&workspace(1), (6, 0))
        );
        assert!(
            invalidations.is_current(&workspace(2), (5, 0))
                && !invalidations.is_current(&workspace(2), (4, 0))
        );
        write(&mut invalidations, 7, CacheTag::AllWorkspaces);
        assert!(!invalidations.is_current(&workspace(2), (6, 0)));
    }

    #[test]
    fn a_read_from_the_future_or_from_a_lost_history_is_not_current() {
        let invalidations = InvalidationLog::starting_at((5, 1));
        assert!(
            !invalidations.is_current(&workspace(1), (6, 1))
                && !invalidations.is_current(&workspace(1), (5, 2))
        );
    }

    #[test]
    fn a_write_that_a_new_history_lacks_is_lost_until_its_subject_is_written_again() {
        let change = |revision, stamp, id| Change {
            revision,
            stamp,
            tags: vec![workspace(id)],
        };
        let lost = |invalidations: &InvalidationLog| {
            (1..=4)
                .filter(|id| invalidations.lost().contains(&workspace(*id)))
                .collect::<Vec<_>>()
        };
        let mut invalidations = InvalidationLog::starting_at((0, 0));
        [(1, 2), (2, 2), (3, 3), (4, 4)]
            .into_iter()
            .for_each(|(revision, id)| write(&mut invalidations, revision, workspace(id)));

        invalidations.start_over(vec![change(0, 0, 1), change(1, 0, 2), change(2, 9, 3)]);
        assert_eq!(lost(&invalidations), [2, 4]);
        invalidations.record(change(3, 9, 4));
        assert_eq!(lost(&invalidations), [2]);
        // A log that was only pruned loses nothing more, and brings nothing back.
        invalidations.start_over(vec![change(70, 9, 1)]);
        assert_eq!(lost(&invalidations), [2]);
    }

    #[test]
    fn forgetting_a_write_never_revives_what_it_replaced() {
        let mut invalidations = InvalidationLog::starting_at((0, 0));
        invalidations.record(Change {
            revision: 1,
            stamp: 0,
            tags: (0..MAX_REMEMBERED as i64 + 10).map(workspace).collect(),
        });
        assert_eq!(invalidations.latest.len(), MAX_REMEMBERED);
        assert!(!invalidations.is_current(&workspace(3), (0, 0)));
    }
}
