//! Measures how much usage the kills lose without a trace.
//!
//! A request that got 503 may have been counted all the same, and enough of those would hide a
//! loss. So this has a workspace of its own, and calls no replica that is known to be failing.

use std::cell::{Cell, RefCell};
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;
use tokio::time::sleep;

use super::oracle::{Oracle, PATH};
use crate::report::{Goal, Row, format_count};
use crate::servers::rest::{RestClient, list, number, text};

const WORKSPACE: &str = "/v1/workspaces/tally";
/// A kill may lose what was served this recently, and no more.
pub const PROMISE: Duration = Duration::from_millis(100);

pub struct Tally {
    admin: RestClient,
    secret: String,
    /// For each replica, when it served each request.
    served: [RefCell<Vec<Instant>>; 3],
    /// Those that a fault met on their way.
    uncertain: Cell<usize>,
    at_risk: Cell<usize>,
}

impl Tally {
    pub async fn new(admin: RestClient) -> Result<Self> {
        let workspace = json!({"slug": "tally", "name": "Tally", "plan": "bench"});
        admin.send("POST", "/v1/workspaces", workspace).await?;
        let fields = json!({"name": "k", "permissions": ["shop:orders.read"]});
        let key = admin
            .send("POST", &format!("{WORKSPACE}/keys"), fields)
            .await?;
        Ok(Self {
            secret: text(&key, "key")?.into(),
            admin,
            served: Default::default(),
            uncertain: Cell::new(0),
            at_risk: Cell::new(0),
        })
    }

    pub async fn call_until(&self, oracle: &Oracle, done: &Cell<bool>) -> Result<()> {
        while !done.get() {
            sleep(Duration::from_millis(5)).await;
            let replica = rand::random_range(0..self.served.len());
            if oracle.outages.was_affected(replica, Instant::now()) {
                continue;
            }
            match oracle.gateways[replica].status(PATH, &self.secret).await? {
                200 => self.served[replica].borrow_mut().push(Instant::now()),
                _ => self.uncertain.update(|count| count + 1),
            }
        }
        Ok(())
    }

    /// Call it once the replica is dead. The signal was sent after `began`.
    pub fn note_kill(&self, replica: usize, began: Instant) {
        let served = self.served[replica].borrow();
        let recent = served.iter().filter(|at| **at + PROMISE > began).count();
        self.at_risk.update(|count| count + recent);
    }

    /// An upper bound, since it takes each uncertain request for one that was decided.
    pub async fn into_row(self) -> Result<Row> {
        let days = self.admin.get(&format!("{WORKSPACE}/usage/daily")).await?;
        let sum = |column| -> Result<usize> {
            list(&days, "items")?
                .iter()
                .map(|day| number(day, column))
                .sum()
        };
        let unreported = sum("unreported")?;
        let accounted = sum("read_count")? + unreported;
        let served: usize = self.served.iter().map(|times| times.borrow().len()).sum();
        let least = served - self.at_risk.get();
        let most = served + self.uncertain.get();
        ensure!(
            (least..=most).contains(&accounted),
            "the tally's usage accounts for {accounted} requests, and not {least} to {most}"
        );
        let work = "Requests in the soak that are neither recorded nor unreported";
        let pair = ((most - accounted) as f64, most as f64);
        let note = format!("{} more show as unreported", format_count(unreported));
        Ok(Row::percentage(work, Goal::AtMost(0.05), &[pair], "requests").note(note))
    }
}
