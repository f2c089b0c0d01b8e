//! Batches of usage that could not be stored, kept so that an operator can retry them.

use super::bulk::row;
use super::query::sql;
use super::values::Row;
use super::{Result, Tx};
use crate::model::page::{Page, PageQuery};
use crate::model::time::Timestamp;
use crate::model::usage::DeadLetter;

fn read_dead_letter(row: &Row) -> Result<DeadLetter> {
    Ok(DeadLetter {
        id: row.get("id")?,
        at: row.get("at")?,
        entries: row.get("entries")?,
        reason: row.get("reason")?,
    })
}

impl Tx {
    /// Does nothing if the id is stored.
    pub async fn put_dead_letter(&mut self, letter: &DeadLetter, batch: Vec<u8>) -> Result<()> {
        let row = row! {
            "id" => letter.id,
            "at" => letter.at,
            "entries" => letter.entries,
            "reason" => letter.reason,
            "batch" => batch,
        };
        self.upsert(
            "usage_dead_letters",
            vec![row],
            "ON CONFLICT (id) DO NOTHING",
        )
        .await
    }

    pub async fn dead_letters(&mut self, page: &PageQuery) -> Result<Page<DeadLetter>> {
        let query = sql("SELECT id, at, entries, reason FROM usage_dead_letters")
            .push_if_some(" WHERE id > ?", page.after())
            .push(" ORDER BY id LIMIT ?")
            .bind(page.fetch_limit());
        let letters = self.fetch_all(query, read_dead_letter).await?;
        Ok(page.paginate(letters, |letter| letter.id.clone()))
    }

    /// The id and the batch of the first dead letter after this id.
    pub async fn next_dead_letter(&mut self, after: &str) -> Result<Option<(String, Vec<u8>)>> {
        let query =
            sql("SELECT id, batch FROM usage_dead_letters WHERE id > ? ORDER BY id LIMIT 1")
                .bind(after);
        self.fetch_optional(query, |row| Ok((row.get("id")?, row.get("batch")?)))
            .await
    }

    pub async fn replace_dead_letter(&mut self, id: &str, batch: Vec<u8>) -> Result<()> {
        let query = sql("UPDATE usage_dead_letters SET batch = ? WHERE id = ?")
            .bind(batch)
            .bind(id);
        self.execute(query).await
    }

    /// Returns how many it deleted: 1, or 0 if another call has.
    pub async fn delete_dead_letter(&mut self, id: &str) -> Result<u64> {
        let query = sql("DELETE FROM usage_dead_letters WHERE id = ?").bind(id);
        self.execute_and_count(query).await
    }

    pub async fn expire_dead_letters(&mut self, cutoff: Timestamp) -> Result<()> {
        let query = sql("DELETE FROM usage_dead_letters WHERE at < ?").bind(cutoff);
        self.execute(query).await
    }
}
