//! What a key or a workspace did on one day, or in a part of one. Summaries add up, and the size of
//! one is bounded by the routes, however many requests it holds.
//!
//! The breakdowns are stored as JSON, which operators query too. Its form must not change.

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use super::entry::UsageEntry;
use super::time::{DAY, HOUR, Timestamp};

const MAX_ADDRESSES: usize = 32;
/// A client can make up methods without end, so only these have totals of their own.
const METHODS: [&str; 9] = [
    "GET", "POST", "PUT", "PATCH", "DELETE", "HEAD", "OPTIONS", "CONNECT", "TRACE",
];
const OTHER_METHOD: &str = "OTHER";
/// Release 0.1.0 kept no totals by method.
pub const UNKNOWN_METHOD: &str = "";

/// In JSON, `[requests, successes, response_ms]`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(from = "[u64; 3]", into = "[u64; 3]")]
pub struct Totals {
    pub requests: u64,
    pub successes: u64,
    /// The sum over all the requests.
    pub response_ms: u64,
}

impl From<[u64; 3]> for Totals {
    fn from([requests, successes, response_ms]: [u64; 3]) -> Self {
        Self {
            requests,
            successes,
            response_ms,
        }
    }
}

impl From<Totals> for [u64; 3] {
    fn from(totals: Totals) -> Self {
        [totals.requests, totals.successes, totals.response_ms]
    }
}

impl AddAssign for Totals {
    fn add_assign(&mut self, other: Self) {
        self.requests += other.requests;
        self.successes += other.successes;
        self.response_ms += other.response_ms;
    }
}

impl std::iter::Sum for Totals {
    fn sum<I: Iterator<Item = Self>>(parts: I) -> Self {
        let mut sum = Self::default();
        for part in parts {
            sum += part;
        }
        sum
    }
}

/// In JSON, `[ip, count, last_seen, weight]`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(from = "StoredAddress", into = "StoredAddress")]
pub struct AddressCount {
    pub ip: String,
    pub count: u64,
    pub last_seen: i64,
    /// Rises with `count`, and falls as other addresses compete for its place. At 0 it can be
    /// replaced.
    pub weight: u64,
}

type StoredAddress = (String, u64, i64, u64);

impl From<StoredAddress> for AddressCount {
    fn from((ip, count, last_seen, weight): StoredAddress) -> Self {
        Self {
            ip,
            count,
            last_seen,
            weight,
        }
    }
}

impl From<AddressCount> for StoredAddress {
    fn from(address: AddressCount) -> Self {
        (address.ip, address.count, address.last_seen, address.weight)
    }
}

impl AddressCount {
    fn first_request(ip: &str, at: i64) -> Self {
        Self {
            ip: ip.into(),
            count: 1,
            last_seen: at,
            weight: 1,
        }
    }
}

#[derive(Debug, Clone, Default, PartialEq)]
pub struct Summary {
    pub totals: Totals,
    /// How many requests the gateway counted. Those beyond `totals` are unreported.
    pub expected: u64,
    pub writes: u64,
    /// Of the responses to reads.
    pub read_bytes: u64,
    /// Of the bodies of writes.
    pub write_bytes: u64,
    /// Of the bodies of reads.
    pub read_request_bytes: u64,
    /// By hour of the day.
    pub hours: BTreeMap<u32, Totals>,
    /// By the route's template, and then by method.
    pub endpoints: BTreeMap<String, BTreeMap<String, Totals>>,
    pub statuses: BTreeMap<u32, u64>,
    /// The busiest client addresses.
    pub addresses: Vec<AddressCount>,
}

/// Changes a value, which starts as the default. A map's `entry` would clone the name each time.
fn update<V: Default>(map: &mut BTreeMap<String, V>, name: &str, change: impl FnOnce(&mut V)) {
    match map.get_mut(name) {
        Some(value) => change(value),
        None => change(map.entry(name.into()).or_default()),
    }
}

fn add_each<K: Ord, V: Default + AddAssign>(sums: &mut BTreeMap<K, V>, more: BTreeMap<K, V>) {
    for (name, value) in more {
        *sums.entry(name).or_default() += value;
    }
}

impl Summary {
    pub fn add_request(&mut self, entry: &UsageEntry) {
        let context = &entry.context;
        let one = Totals {
            requests: 1,
            successes: entry.succeeded().into(),
            response_ms: entry.response_ms.into(),
        };
        self.totals += one;
        self.writes += u64::from(context.write);
        let hour = (context.at.rem_euclid(DAY) / HOUR) as u32;
        *self.hours.entry(hour).or_default() += one;
        *self.statuses.entry(entry.status).or_default() += 1;
        let method = METHODS.into_iter().find(|known| *known == context.method);
        update(&mut self.endpoints, &context.endpoint, |methods| {
            update(methods, method.unwrap_or(OTHER_METHOD), |sum| *sum += one);
        });
    }

    /// The requests from `start` on, where this is the summary of `day`. Both are whole hours.
    pub fn requests_since(&self, day: Timestamp, start: Timestamp) -> u64 {
        let first_hour = ((start.0 - day.0) / HOUR).max(0) as u32;
        self.hours
            .range(first_hour..)
            .map(|(_, totals)| totals.requests)
            .sum()
    }

    pub fn add_bytes(&mut self, entry: &UsageEntry) {
        if entry.context.write {
            self.write_bytes = self.write_bytes.saturating_add(entry.request_bytes);
        } else {
            self.read_bytes = self.read_bytes.saturating_add(entry.response_bytes);
            self.read_request_bytes = self.read_request_bytes.saturating_add(entry.request_bytes);
        }
    }

    /// Counts an address by the Misra-Gries algorithm for frequent items: an address with more than
    /// a 33rd of the requests is always kept, and no count is ever too high.
    pub fn add_address(&mut self, ip: &str, at: i64) {
        if let Some(known) = self.addresses.iter_mut().find(|known| known.ip == ip) {
            known.count += 1;
            known.weight += 1;
            known.last_seen = known.last_seen.max(at);
        } else if let Some(replaceable) = self.addresses.iter_mut().find(|known| known.weight == 0)
        {
            *replaceable = AddressCount::first_request(ip, at);
        } else if self.addresses.len() < MAX_ADDRESSES {
            self.addresses.push(AddressCount::first_request(ip, at));
        } else {
            for known in &mut self.addresses {
                known.weight -= 1;
            }
        }
    }

    /// Adds another part of the same day.
    pub fn merge(&mut self, other: Self) {
        self.totals += other.totals;
        self.expected = self.expected.saturating_add(other.expected);
        self.writes += other.writes;
        self.read_bytes = self.read_bytes.saturating_add(other.read_bytes);
        self.write_bytes = self.write_bytes.saturating_add(other.write_bytes);
        self.read_request_bytes = self
            .read_request_bytes
            .saturating_add(other.read_request_bytes);
        add_each(&mut self.hours, other.hours);
        add_each(&mut self.statuses, other.statuses);
        for (endpoint, methods) in other.endpoints {
            add_each(self.endpoints.entry(endpoint).or_default(), methods);
        }
        self.merge_addresses(other.addresses);
    }

    /// Taking the first weight that has no place from all the others keeps the promises of
    /// [`Self::add_address`] (Agarwal and others, "Mergeable Summaries").
    fn merge_addresses(&mut self, others: Vec<AddressCount>) {
        for other in others {
            match self.addresses.iter_mut().find(|known| known.ip == other.ip) {
                Some(known) => {
                    known.count += other.count;
                    known.weight += other.weight;
                    known.last_seen = known.last_seen.max(other.last_seen);
                }
                None => self.addresses.push(other),
            }
        }
        if self.addresses.len() <= MAX_ADDRESSES {
            return;
        }
        self.addresses
            .sort_by_key(|address| Reverse((address.weight, address.count)));
        let left_out = self.addresses[MAX_ADDRESSES].weight;
        self.addresses.truncate(MAX_ADDRESSES);
        for kept in &mut self.addresses {
            kept.weight -= left_out;
        }
    }
}

#[cfg(test)]
mod tests {
    use std::net::Ipv4Addr;

    use proptest::prelude::*;

    use super::*;
    use crate::policy::seeded_proptest_config;

    #[test]
    fn a_span_of_hours_may_begin_before_within_or_after_a_day() {
        let one = Totals {
            requests: 1,
            ..Totals::default()
        };
        let hours = [(0, one), (10, one), (23, one)];
        let summary = Summary {
            hours: hours.into(),
            ..Summary::default()
        };
        let since =
            |hour: i64| summary.requests_since(Timestamp(DAY), Timestamp(DAY + hour * HOUR));
        assert_eq!([-5, 0, 10, 11, 24].map(since), [3, 3, 2, 1, 0]);
    }

    #[test]
    fn a_million_addresses_take_bounded_room_and_do_not_hide_the_busiest() {
        let mut summary = Summary::default();
        for n in 0..1_000_000_u32 {
            // Every tenth request is from the same address.
            let address = if n % 10 == 9 { 1 } else { n + 2 };
            summary.add_address(&Ipv4Addr::from(address).to_string(), 0);
        }
        let busiest = summary
            .addresses
            .iter()
            .max_by_key(|address| address.count)
            .unwrap();
        assert_eq!((&*busiest.ip, busiest.count), ("0.0.0.1", 100_000));
        assert!(serde_json::to_string(&summary.addresses).unwrap().len() < 1_000);
    }

    proptest! {
        #![proptest_config(seeded_proptest_config(100))]

        #[test]
        fn merged_parts_keep_each_frequent_address_and_count_none_too_high(
            parts in prop::collection::vec(
                prop::collection::vec(prop_oneof![1 => 0_u32..4, 5 => 0_u32..500], 0..200),
                1..20,
            ),
        ) {
            let mut merged = Summary::default();
            let mut exact: BTreeMap<String, u64> = BTreeMap::new();
            for addresses in parts {
                let mut part = Summary::default();
                for address in addresses {
                    part.add_address(&address.to_string(), 0);
                    *exact.entry(address.to_string()).or_default() += 1;
                }
                merged.merge(part);
            }
            prop_assert!(merged.addresses.len() <= MAX_ADDRESSES);
            let requests: u64 = exact.values().sum();
            for (ip, count) in exact {
                match merged.addresses.iter().find(|kept| kept.ip == ip) {
                    Some(kept) => prop_assert!(kept.count <= count),
                    None => prop_assert!(count * 33 <= requests),
                }
            }
        }
    }
}
