//! Grants and spends credits through the faults, in a workspace of its own, and then audits the
//! ledgers.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};
use tokio::time::sleep;

use super::oracle::{Oracle, PATH};
use crate::report::{Goal, Row, format_count};
use crate::servers::rest::{RestClient, number, text};

const WORKSPACE: &str = "/v1/workspaces/prepaid";
const KEYS: usize = 4;
/// Less than is asked for, so that the balances keep running out.
const GRANT: u64 = 12;
/// A kill may give back the use of this long, and no more.
const PROMISE: Duration = Duration::from_secs(5);

pub struct Credits {
    admin: RestClient,
    /// Each has a balance, and is given by its id and its secret.
    keys: Vec<(String, String)>,
    /// The ids of the acknowledged grants.
    grants: RefCell<Vec<String>>,
    served: RefCell<Vec<Instant>>,
    refused: Cell<usize>,
    /// Those that a fault met on their way.
    uncertain: Cell<usize>,
    at_risk: Cell<usize>,
}

impl Credits {
    pub async fn new(admin: RestClient, oracle: &Oracle) -> Result<Self> {
        let workspace = json!({"slug": "prepaid", "name": "Prepaid", "plan": "bench"});
        admin.send("POST", "/v1/workspaces", workspace).await?;
        let mut keys = Vec::new();
        for _ in 0..KEYS {
            let fields = json!({"name": "k", "permissions": ["shop:orders.read"]});
            let key = admin
                .send("POST", &format!("{WORKSPACE}/keys"), fields)
                .await?;
            keys.push((text(&key, "id")?.into(), text(&key, "key")?.into()));
        }
        let credits = Self {
            admin,
            keys,
            grants: RefCell::default(),
            served: RefCell::default(),
            refused: Cell::new(0),
            uncertain: Cell::new(0),
            at_risk: Cell::new(0),
        };
        for (id, _) in &credits.keys {
            credits.grant(oracle, id).await?;
        }
        Ok(credits)
    }

    async fn grant(&self, oracle: &Oracle, key_id: &str) -> Result<()> {
        let idempotency_key = self.grants.borrow().len().to_string();
        let grant = json!({"amount": GRANT, "key_id": key_id, "idempotency_key": idempotency_key});
        let answer = oracle
            .send_until_acknowledged("POST", &format!("{WORKSPACE}/credits"), &grant)
            .await?;
        self.grants.borrow_mut().push(text(&answer, "id")?.into());
        Ok(())
    }

    pub async fn grant_until(&self, oracle: &Oracle, done: &Cell<bool>) -> Result<()> {
        while !done.get() {
            self.grant(oracle, &self.keys[rand::random_range(0..KEYS)].0)
                .await?;
            sleep(Duration::from_millis(400)).await;
        }
        Ok(())
    }

    pub async fn call_until(&self, oracle: &Oracle, done: &Cell<bool>) -> Result<()> {
        while !done.get() {
            sleep(Duration::from_millis(10)).await;
            let replica = rand::random_range(0..oracle.gateways.len());
            if oracle.outages.was_affected(replica, Instant::now()) {
                continue;
            }
            let (_, secret) = &self.keys[rand::random_range(0..KEYS)];
            match oracle.gateways[replica].status(PATH, secret).await? {
                200 => self.served.borrow_mut().push(Instant::now()),
                402 => self.refused.update(|count| count + 1),
                _ => self.uncertain.update(|count| count + 1),
            }
        }
        Ok(())
    }

    /// Call it once a replica or Redis is dead. The signal was sent after `began`.
    pub fn note_kill(&self, began: Instant) {
        let recent = self
            .served
            .borrow()
            .iter()
            .filter(|at| **at + PROMISE > began)
            .count();
        self.at_risk.update(|count| count + recent);
    }

    pub async fn into_row(self) -> Result<Row> {
        let balances = self.admin.items(&format!("{WORKSPACE}/credits")).await?;
        let ledger = self
            .admin
            .items(&format!("{WORKSPACE}/credits/ledger"))
            .await?;
        let signed =
            |item: &Value, name: &str| item[name].as_i64().context("an amount is no number");
        let mut sums: BTreeMap<&str, i64> = BTreeMap::new();
        let mut recorded = Vec::new();
        let mut taken = 0;
        for entry in &ledger {
            *sums.entry(text(entry, "holder")?).or_default() += signed(entry, "amount")?;
            match text(entry, "type")? {
                "grant" => recorded.push(text(entry, "grant_id")?),
                _ => taken += signed(entry, "amount")?.unsigned_abs() as usize,
            }
        }
        ensure!(
            balances.len() == KEYS,
            "{} of {KEYS} balances are left",
            balances.len()
        );
        for balance in &balances {
            let sum = sums.get(text(balance, "holder")?);
            ensure!(
                sum == Some(&signed(balance, "balance")?),
                "a ledger sums to {sum:?}: {balance}"
            );
            taken += number(balance, "held")?;
        }
        let mut acknowledged = self.grants.take();
        acknowledged.sort();
        recorded.sort_unstable();
        ensure!(
            recorded == acknowledged,
            "{} grants were acknowledged, and the ledger has {}",
            acknowledged.len(),
            recorded.len()
        );

        let served = self.served.borrow().len();
        let least = served.saturating_sub(self.at_risk.get());
        let most = served + self.uncertain.get();
        ensure!(
            (least..=most).contains(&taken),
            "{taken} credits were taken, and not {least} to {most}"
        );
        let note = format!(
            "each ledger sums to its balance and has all {} grants; {} requests got 402",
            format_count(acknowledged.len()),
            format_count(self.refused.get())
        );
        let pair = (served.saturating_sub(taken) as f64, served as f64);
        let work = "Prepaid requests in the soak whose credit a fault gave back";
        Ok(Row::percentage(work, Goal::None, &[pair], "requests").note(note))
    }
}
