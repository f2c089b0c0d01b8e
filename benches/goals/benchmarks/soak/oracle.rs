//! Tracks what each key should get, by the acknowledged writes, and checks every answer against it.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::{Value, json};
use tokio::time::sleep;

use super::outages::{Outages, SURVIVOR};
use super::tally::PROMISE;
use crate::servers::process::HANG_TIMEOUT;
use crate::servers::rest::{RestClient, WORKSPACE, list, text};

const KEYS: usize = 200;
pub const PATH: &str = "/r000000/orders/1";

#[derive(Clone, Default, PartialEq)]
struct Key {
    id: String,
    secret: String,
    /// The secret that the last rotation ended, or one that never was.
    former: String,
    revoked: bool,
    lacks_permission: bool,
    /// Odd while a write is under way, when either answer is right.
    version: usize,
}

#[derive(Clone, Copy, Default)]
pub struct Counts {
    pub requests: usize,
    pub unavailable: usize,
    /// Those that went to a replica which no fault touched, and so had to be decided.
    pub unaffected: usize,
    /// How many of those got 503 all the same.
    pub unaffected_unavailable: usize,
    /// Those that were certainly decided with a known key.
    pub recordable: usize,
    /// Those that may have been.
    pub maybe_recordable: usize,
    /// Recordable ones that a replica may still have held in memory when it was killed.
    pub at_risk: usize,
}

pub struct Oracle {
    pub outages: Outages,
    admins: Vec<RestClient>,
    pub gateways: Vec<RestClient>,
    keys: RefCell<Vec<Key>>,
    counts: Cell<Counts>,
    /// For each replica, when its recordable requests were answered.
    answered: [RefCell<Vec<Instant>>; 3],
}

fn permissions(lacks_permission: bool) -> Value {
    if lacks_permission {
        json!(["shop:carts.read"])
    } else {
        json!(["shop:orders.read"])
    }
}

impl Oracle {
    pub async fn new(admins: Vec<RestClient>, gateways: Vec<RestClient>) -> Result<Self> {
        let mut keys = Vec::new();
        for index in 0..KEYS {
            let (id, secret) = admins[0]
                .create_key(json!({"name": "k", "permissions": permissions(false)}))
                .await?;
            keys.push(Key {
                id,
                secret,
                former: format!("never-{index}"),
                ..Key::default()
            });
        }
        Ok(Self {
            outages: Outages::default(),
            admins,
            gateways,
            keys: keys.into(),
            counts: Cell::default(),
            answered: Default::default(),
        })
    }

    pub fn counts(&self) -> Counts {
        self.counts.get()
    }

    /// Counts the requests that the replica answered within the promised time of its kill, which
    /// came after `began`, as at risk.
    pub fn note_kill(&self, replica: usize, began: Instant) {
        let recent = self.answered[replica]
            .take()
            .iter()
            .filter(|at| **at + PROMISE > began)
            .count();
        self.counts.update(|counts| Counts {
            at_risk: counts.at_risk + recent,
            ..counts
        });
    }

    pub async fn call_until(&self, done: &Cell<bool>) -> Result<()> {
        while !done.get() {
            self.call(
                rand::random_range(0..self.gateways.len()),
                rand::random_range(0..KEYS),
                rand::random_bool(0.1),
            )
            .await?;
            sleep(Duration::from_millis(25)).await;
        }
        Ok(())
    }

    async fn call(&self, replica: usize, index: usize, with_former: bool) -> Result<()> {
        let key = self.keys.borrow()[index].clone();
        let sent = Instant::now();
        let secret = if with_former {
            &key.former
        } else {
            &key.secret
        };
        let status = self.gateways[replica].status(PATH, secret).await?;
        let expected = if with_former || key.revoked {
            401
        } else if key.lacks_permission {
            403
        } else {
            200
        };
        // No write to the key overlapped with the request.
        let settled = key.version.is_multiple_of(2) && self.keys.borrow()[index] == key;
        ensure!(
            !settled || status == expected || status == 503,
            "replica {replica} gave key {} {status}, and not {expected}",
            key.id
        );

        let surely_decided = settled && status != 503;
        // Any secret of a revoked key is known, and so recorded.
        let former_is_known = key.revoked && key.former.starts_with("kw_");
        let known = !with_former || former_is_known;
        let mut counts = self.counts.get();
        counts.requests += 1;
        counts.unavailable += usize::from(status == 503);
        if !self.outages.was_affected(replica, sent) {
            counts.unaffected += 1;
            counts.unaffected_unavailable += usize::from(status == 503);
        }
        counts.maybe_recordable += usize::from(!surely_decided);
        if surely_decided && known {
            counts.recordable += 1;
            self.answered[replica].borrow_mut().push(Instant::now());
        }
        self.counts.set(counts);
        Ok(())
    }

    /// After each write, every replica is asked at once. Returns how many writes there were.
    pub async fn write_until(&self, done: &Cell<bool>) -> Result<usize> {
        let mut writes = 0;
        while !done.get() {
            let index = rand::random_range(0..KEYS);
            self.keys.borrow_mut()[index].version += 1;
            let before = self.keys.borrow()[index].clone();
            let after = self.write(before).await?;
            // It committed just before the kill. A replica that had not read it yet is cut off, and
            // may serve its cache.
            if self.outages.is_database_down() {
                while self.outages.was_affected(SURVIVOR, Instant::now()) {
                    sleep(Duration::from_millis(100)).await;
                }
            }
            self.keys.borrow_mut()[index] = Key {
                version: after.version + 1,
                ..after
            };
            let probes = (0..self.gateways.len())
                .flat_map(|replica| [false, true].map(|former| self.call(replica, index, former)));
            futures_util::future::try_join_all(probes).await?;
            writes += 1;
            sleep(Duration::from_millis(100)).await;
        }
        Ok(writes)
    }

    /// Each attempt goes to any replica.
    pub async fn send_until_acknowledged(
        &self,
        method: &str,
        path: &str,
        body: &Value,
    ) -> Result<Value> {
        let began = Instant::now();
        loop {
            match self.admins[rand::random_range(0..self.admins.len())]
                .send(method, path, body)
                .await
            {
                Ok(answer) => return Ok(answer),
                Err(error) => ensure!(
                    began.elapsed() < HANG_TIMEOUT,
                    "a write never succeeded: {error:#}"
                ),
            }
            sleep(Duration::from_millis(100)).await;
        }
    }

    async fn write(&self, mut key: Key) -> Result<Key> {
        let (method, step, body) = match rand::random_range(0..3) {
            0 => {
                key.revoked = !key.revoked;
                (
                    "POST",
                    if key.revoked { "/revoke" } else { "/restore" },
                    json!({}),
                )
            }
            1 => {
                key.lacks_permission = !key.lacks_permission;
                (
                    "PATCH",
                    "",
                    json!({"permissions": permissions(key.lacks_permission)}),
                )
            }
            _ => ("POST", "/rotate", json!({})),
        };
        let path = format!("{WORKSPACE}/keys/{}{step}", key.id);
        let answer = self.send_until_acknowledged(method, &path, &body).await?;
        if let Ok(secret) = text(&answer, "key") {
            key.former = std::mem::replace(&mut key.secret, secret.into());
        }
        Ok(key)
    }

    /// No acknowledged write is missing from the database.
    pub async fn check_stored(&self) -> Result<()> {
        let page = self.admins[0]
            .get(&format!("{WORKSPACE}/keys?limit=500"))
            .await?;
        for key in self.keys.borrow().iter() {
            let is_stored = |found: &Value| {
                found["id"] == key.id
                    && found["prefix"] == key.secret[..10]
                    && found["permissions"] == permissions(key.lacks_permission)
                    && (found["status"] == "revoked") == key.revoked
            };
            ensure!(
                list(&page, "items")?.iter().any(is_stored),
                "a write to key {} was lost",
                key.id
            );
        }
        Ok(())
    }
}
