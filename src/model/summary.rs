//! One key's or one workspace's day, as it is stored. Its size is bounded by the routes, however
//! many requests it holds.
//!
//! It is protobuf. Add fields, and never renumber one.

use std::collections::BTreeMap;

use prost::Message;

use super::entry::UsageEntry;
use super::time::{DAY, HOUR, Timestamp};

const MAX_ADDRESSES: usize = 32;

#[derive(Clone, Copy, PartialEq, Message)]
pub struct Totals {
    #[prost(uint64, tag = "1")]
    pub requests: u64,
    #[prost(uint64, tag = "2")]
    pub successes: u64,
    /// The sum over all the requests.
    #[prost(uint64, tag = "3")]
    pub response_ms: u64,
}

impl std::ops::AddAssign for Totals {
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

#[derive(Clone, PartialEq, Message)]
pub struct AddressCount {
    #[prost(string, tag = "1")]
    pub ip: String,
    #[prost(uint64, tag = "2")]
    pub count: u64,
    #[prost(int64, tag = "3")]
    pub last_seen: i64,
    /// Rises with `count`, and falls as other addresses compete for its place. At 0 it can be
    /// replaced.
    #[prost(uint64, tag = "4")]
    weight: u64,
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

#[derive(Clone, PartialEq, Message)]
pub struct Summary {
    /// It must stay the first field, which [`SummaryPrefix`] relies on.
    #[prost(message, required, tag = "1")]
    pub totals: Totals,
    /// How many requests the gateway counted. Those beyond `totals` are unreported.
    #[prost(uint64, tag = "2")]
    pub expected: u64,
    #[prost(uint64, tag = "3")]
    pub writes: u64,
    /// Of the responses to reads.
    #[prost(uint64, tag = "4")]
    pub read_bytes: u64,
    /// Of the bodies of writes.
    #[prost(uint64, tag = "5")]
    pub write_bytes: u64,
    /// By hour of the day.
    #[prost(btree_map = "uint32, message", tag = "6")]
    pub hours: BTreeMap<u32, Totals>,
    #[prost(btree_map = "string, message", tag = "7")]
    pub endpoints: BTreeMap<String, Totals>,
    #[prost(btree_map = "uint32, uint64", tag = "8")]
    pub statuses: BTreeMap<u32, u64>,
    /// The busiest client addresses.
    #[prost(message, repeated, tag = "9")]
    pub addresses: Vec<AddressCount>,
    /// Of the bodies of reads.
    #[prost(uint64, tag = "10")]
    pub read_request_bytes: u64,
}

/// The first field of a [`Summary`], for reports that read many and need no more.
#[derive(Clone, Copy, PartialEq, Message)]
pub struct SummaryPrefix {
    #[prost(message, required, tag = "1")]
    pub totals: Totals,
}

impl Summary {
    pub fn add_request(&mut self, entry: &UsageEntry) {
        let one = Totals {
            requests: 1,
            successes: entry.succeeded().into(),
            response_ms: entry.response_ms.into(),
        };
        self.totals += one;
        self.writes += u64::from(entry.context.write);
        let hour = (entry.context.at.rem_euclid(DAY) / HOUR) as u32;
        *self.hours.entry(hour).or_default() += one;
        *self.statuses.entry(entry.status).or_default() += 1;
        // The map's `entry` would clone the name for every request.
        if let Some(totals) = self.endpoints.get_mut(&entry.context.endpoint) {
            *totals += one;
        } else {
            self.endpoints.insert(entry.context.endpoint.clone(), one);
        }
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
}

#[cfg(test)]
mod tests {
    use super::*;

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
            summary.add_address(&std::net::Ipv4Addr::from(address).to_string(), 0);
        }
        let busiest = summary
            .addresses
            .iter()
            .max_by_key(|address| address.count)
            .unwrap();
        assert_eq!((&*busiest.ip, busiest.count), ("0.0.0.1", 100_000));
        assert!(summary.encoded_len() < 1_000);
    }
}
