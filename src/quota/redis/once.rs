//! Calls that must happen exactly once. A call that times out may still have run, so each has a
//! number by which Redis knows a repeat. It is then sent until Redis answers.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use crate::redis::{CallFailure, Redis};

const RETRY_INTERVAL: Duration = Duration::from_millis(50);
/// A failure that leaves the link up is not one that waiting will mend.
const MAX_FAILURES_WHILE_UP: usize = 3;

pub struct OnceScript {
    source: String,
    hash: String,
}

impl OnceScript {
    /// The script must return a string.
    pub fn new(script: &str) -> Self {
        let once = include_str!("lua/once.lua");
        let source =
            format!("return (function(...)\n{once}end)(function(KEYS, ARGV)\n{script}end)");
        Self {
            hash: redis::Script::new(&source).get_hash().into(),
            source,
        }
    }
}

pub struct OnceCall<'a> {
    pub script: &'a OnceScript,
    /// The hash tag of its keys.
    pub tag: &'a str,
    pub keys: &'a [String],
    pub arguments: &'a [&'a [u8]],
}

pub struct OnceSender {
    redis: Redis,
    id: u64,
    last_number: AtomicU64,
}

impl OnceSender {
    pub fn new(redis: Redis) -> Self {
        Self {
            redis,
            id: rand::random(),
            last_number: AtomicU64::new(0),
        }
    }

    /// `None` if it was given up, as it is after `stop`. Calls of one tag must not overlap.
    pub async fn send(&self, call: OnceCall<'_>, stop: &CancellationToken) -> Option<Vec<u8>> {
        let number = self.last_number.fetch_add(1, Relaxed) + 1;
        let command = |name, script: &str| {
            let mut command = redis::cmd(name);
            command
                .arg(script)
                .arg(call.keys.len() + 1)
                .arg(call.keys)
                .arg(format!("keyward:o:{{{}}}:{:x}", call.tag, self.id))
                .arg(call.arguments)
                .arg(number);
            command
        };
        let mut failures_while_up = 0;
        loop {
            let reply = match self
                .redis
                .call(&command("EVALSHA", &call.script.hash))
                .await
            {
                Err(CallFailure::NoScript) => {
                    self.redis.call(&command("EVAL", &call.script.source)).await
                }
                reply => reply,
            };
            if let Ok(reply) = reply {
                return Some(reply);
            }
            failures_while_up += usize::from(self.redis.is_up());
            if failures_while_up == MAX_FAILURES_WHILE_UP {
                return None;
            }
            stop.run_until_cancelled(sleep(RETRY_INTERVAL)).await?;
        }
    }
}
