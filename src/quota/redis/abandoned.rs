//! The list through which replicas tell each other of requests that ended during their check.

use crate::model::proxy::StreamId;
use crate::redis::Redis;

const KEY: &str = "keyward:abandoned";
/// Appends ids of 8 bytes, keeps the last 1,024 for 5 s, and returns them all.
const APPEND: &str = "local ids = ((redis.call('GET', KEYS[1]) or '') .. ARGV[1]):sub(-8192) \
                      redis.call('PSETEX', KEYS[1], 5000, ids) return ids";

/// Adds these ids, and returns the latest of every replica. Without Redis there are none, and the
/// requests' slots are freed by their leases.
pub async fn exchange(redis: &Redis, own: &[StreamId]) -> Vec<StreamId> {
    let command = if own.is_empty() {
        redis::cmd("GET").arg(KEY).clone()
    } else {
        let ids: Vec<u8> = own.iter().flat_map(|id| id.0.to_be_bytes()).collect();
        redis::cmd("EVAL")
            .arg(APPEND)
            .arg(1)
            .arg(KEY)
            .arg(ids)
            .clone()
    };
    let Ok(Some(list)) = redis.call::<Option<Vec<u8>>>(&command).await else {
        return Vec::new();
    };
    let (ids, _) = list.as_chunks();
    ids.iter()
        .map(|id| StreamId(u64::from_be_bytes(*id)))
        .collect()
}
