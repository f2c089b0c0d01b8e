//! What only the in-process counters have: threads, sweeps and a journal.

use super::{at, bucket, charge, fixed, length, named, rule};
use crate::model::limits::{Scope, Window};
use crate::model::time::{DAY, HOUR, Timestamp};
use crate::quota::charge::{Action, Charge};
use crate::quota::local::{Journal, LocalCounters, MAX_BY_ADDRESS, WindowsToSave};
use crate::quota::rule::{Measure, Rule};
use crate::store::{SavedCounter, Store};

fn admitted(counters: &LocalCounters, charge: &Charge, now: Timestamp, attempts: usize) -> usize {
    let outcomes = (0..attempts).map(|_| counters.apply(Action::Spend, charge, now));
    outcomes.filter(|readings| readings.admitted).count()
}

async fn embedded_store(folder: &tempfile::TempDir) -> Store {
    let store = Store::embedded(folder.path()).await.unwrap();
    store.migrate().await.unwrap();
    store
}

#[test]
fn every_counter_expires() {
    let mut rules = Vec::from(Window::BASIC.map(|window| rule(1, fixed(window), 5)));
    rules.extend([
        rule(1, fixed(Window::WEEK), 5),
        rule(1, bucket(1, Window::DAY), 5),
        rule(1, Measure::Slots, 5),
        named(Scope::Ip, rule(1, fixed(length("15m")), 5)),
    ]);
    let counters = LocalCounters::default();
    let now = at("2027-01-01T10:00:00Z");
    admitted(&counters, &charge(&rules), now, 1);
    assert_eq!(counters.count(), rules.len());
    counters.sweep(now.plus(32 * DAY));
    assert_eq!(counters.count(), 0);
}

#[test]
fn racing_threads_get_exactly_the_shared_limit() {
    let counters = LocalCounters::default();
    let now = at("2027-01-01T10:00:00Z");
    let spend = |key: u128| {
        let rules = [
            rule(key, fixed(Window::DAY), 900),
            rule(4, fixed(Window::DAY), 3_000),
        ];
        admitted(&counters, &charge(&rules), now, 2_000)
    };
    let total: usize = std::thread::scope(|scope| {
        let threads = [1, 2, 3, 5, 6, 7].map(|key| scope.spawn(move || spend(key)));
        threads
            .into_iter()
            .map(|thread| thread.join().unwrap())
            .sum()
    });
    assert_eq!(total, 3_000);
}

#[test]
fn a_flood_of_addresses_evicts_neither_a_key_nor_a_busy_address() {
    let counters = LocalCounters::default();
    let now = at("2027-01-01T10:00:00Z");
    // All are in one shard, which has a 256th of the room.
    let in_first_shard = |rule: Rule| {
        charge(&[Rule {
            owner: (rule.owner >> 16) << 8,
            ..rule
        }])
    };
    let from_address =
        |number| in_first_shard(named(Scope::Ip, rule(number, fixed(Window::HOUR), 5)));
    let of_key = in_first_shard(rule(1, fixed(Window::HOUR), 1));
    assert_eq!(admitted(&counters, &of_key, now, 1), 1);
    assert_eq!(admitted(&counters, &from_address(1), now, 9), 5);

    for number in 2..20_000 {
        assert_eq!(admitted(&counters, &from_address(number), now, 1), 1);
    }
    assert!(counters.count() <= 1 + MAX_BY_ADDRESS);
    assert_eq!(admitted(&counters, &of_key, now, 1), 0);
    assert_eq!(admitted(&counters, &from_address(1), now, 1), 0);
}

#[tokio::test]
async fn the_journal_stays_short_and_restores_every_counter() {
    let folder = tempfile::tempdir().unwrap();
    let store = embedded_store(&folder).await;
    let now = at("2027-01-01T10:00:00Z");
    let counters = LocalCounters::default();
    let daily = |owner| charge(&[rule(owner, fixed(Window::DAY), 99)]);
    let journal = Journal::restore(store.clone(), &counters, now)
        .await
        .unwrap();

    // Owner 0 is used once, so only compaction carries it on.
    for round in 0..20 {
        let first_owner = if round == 0 { 0 } else { 1 };
        for owner in first_owner..10_000 {
            admitted(&counters, &daily(owner), now, 1);
        }
        journal
            .save(&counters, WindowsToSave::LongWindows)
            .await
            .unwrap();
    }
    let pages = store.read().await.unwrap().counter_pages(0).await.unwrap();
    assert!(pages.iter().map(|(_, page)| page.len()).sum::<usize>() <= 80_000);

    for (later, expected) in [(0, [1, 20]), (DAY, [0, 0])] {
        let now = now.plus(later);
        let restored = LocalCounters::default();
        Journal::restore(store.clone(), &restored, now)
            .await
            .unwrap();
        let used = |owner| restored.apply(Action::Read, &daily(owner), now).counters[0].used;
        assert_eq!([0, 9_999].map(used), expected);
    }
}

#[tokio::test]
async fn the_journal_restores_durations_addresses_and_a_part_of_a_token() {
    let folder = tempfile::tempdir().unwrap();
    let store = embedded_store(&folder).await;
    let start = at("2027-01-01T10:00:00Z");
    let counters = LocalCounters::default();
    let journal = Journal::restore(store.clone(), &counters, start)
        .await
        .unwrap();
    let of_address = charge(&[named(Scope::Ip, rule(1, fixed(length("3d")), 5))]);
    let token_a_day = charge(&[rule(2, bucket(1, Window::DAY), 5)]);
    admitted(&counters, &of_address, start, 3);
    admitted(&counters, &token_a_day, start, 4);
    admitted(&counters, &token_a_day, start.plus(20 * HOUR), 1);
    journal
        .save(&counters, WindowsToSave::LongWindows)
        .await
        .unwrap();

    let restored = LocalCounters::default();
    Journal::restore(store, &restored, start.plus(21 * HOUR))
        .await
        .unwrap();
    assert_eq!(admitted(&restored, &of_address, start.plus(HOUR), 9), 2);
    assert_eq!(admitted(&restored, &token_a_day, start.plus(DAY - 1), 9), 0);
    assert_eq!(admitted(&restored, &token_a_day, start.plus(DAY), 9), 1);
}

#[test]
fn each_kind_of_counter_has_its_released_id() {
    let id = |rule: Rule| {
        format!(
            "{:032x}",
            Rule {
                owner: u128::MAX << 8,
                ..rule
            }
            .counter_id()
            .0
        )
    };
    let ids = [
        rule(0, fixed(Window::MONTH), 1),
        rule(0, fixed(length("15m")), 1),
        rule(0, bucket(1, Window::MONTH), 1),
        rule(0, Measure::Slots, 1),
        named(Scope::Ip, rule(0, fixed(Window::MINUTE), 1)),
    ];
    let endings = ["ffffff04", "00038410", "00000011", "00000012", "00003c90"];
    assert_eq!(
        ids.map(id),
        endings.map(|ending| format!("{}{ending}", "f".repeat(24)))
    );
}

#[tokio::test]
async fn a_months_use_that_the_first_release_saved_is_restored() {
    let folder = tempfile::tempdir().unwrap();
    let store = embedded_store(&folder).await;
    let month = rule(1, fixed(Window::MONTH), 10);
    let saved = SavedCounter {
        id: month.owner | 4,
        started_at: at("2027-01-01T00:00:00Z"),
        used: 7,
        previous: 0,
    };
    let mut tx = store.write().await.unwrap();
    tx.append_counters(&[saved]).await.unwrap();
    tx.commit().await.unwrap();

    let counters = LocalCounters::default();
    let now = at("2027-01-31T23:00:00Z");
    Journal::restore(store, &counters, now).await.unwrap();
    assert_eq!(admitted(&counters, &charge(&[month]), now, 9), 3);
}
