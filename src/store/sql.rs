//! One way to run a query on either database. Placeholders are `?`, and the SQL text never holds a user's input.

use std::borrow::Cow;
use std::time::Duration;

use sqlx::postgres::PgArguments;
use sqlx::sqlite::SqliteArguments;
use sqlx::{Arguments, AssertSqlSafe, Executor, Postgres, Sqlite};

use super::values::{Arg, Bind, Row};
use super::{Result, postgres, sqlite};
use crate::model::key::Key;
use crate::model::names::WorkspaceId;

/// The most rows in one `INSERT` on SQLite.
const CHUNK: usize = 128;
/// For a statement on PostgreSQL. Deleting a very large workspace is the slowest.
const DEADLINE: Duration = Duration::from_secs(300);

macro_rules! arguments {
    ($kind:ty, $args:expr) => {{
        let mut arguments = <$kind>::default();
        arguments.reserve($args.len(), 0);
        for arg in $args {
            match arg {
                Arg::Int(value) => arguments.add(value),
                Arg::Bool(value) => arguments.add(value),
                Arg::Text(value) => arguments.add(value),
                Arg::Bytes(value) => arguments.add(value),
            }
            .map_err(sqlx::Error::Encode)?;
        }
        arguments
    }};
}

/// One row of values.
pub trait Cells: AsRef<[Arg]> + IntoIterator<Item = Arg, IntoIter: Send> + Send {}

impl<T: AsRef<[Arg]> + IntoIterator<Item = Arg, IntoIter: Send> + Send> Cells for T {}

pub struct Query {
    text: Cow<'static, str>,
    args: Vec<Arg>,
}

pub fn sql(text: impl Into<Cow<'static, str>>) -> Query {
    Query {
        text: text.into(),
        args: Vec::new(),
    }
}

impl Query {
    pub fn bind<T: Bind>(mut self, value: T) -> Self {
        self.args.push(value.arg());
        self
    }

    pub fn push(mut self, text: &str) -> Self {
        self.text.to_mut().push_str(text);
        self
    }

    /// Appends `text` if there is a value, and binds the value to each of its placeholders.
    pub fn filter<T: Bind + Copy>(self, text: &str, value: Option<T>) -> Self {
        match value {
            Some(value) => text
                .matches('?')
                .fold(self.push(text), |query, _| query.bind(value)),
            None => self,
        }
    }

    /// Appends a list for `IN`.
    pub fn list<T: Bind>(self, values: impl IntoIterator<Item = T>) -> Self {
        let before = self.args.len();
        let query = values.into_iter().fold(self, Self::bind);
        let placeholders = vec!["?"; query.args.len() - before].join(",");
        query.push(&format!(
            "({})",
            if placeholders.is_empty() {
                "NULL"
            } else {
                &placeholders
            }
        ))
    }

    fn for_sqlite(self) -> Result<sqlx::query::Query<'static, Sqlite, SqliteArguments>> {
        Ok(sqlx::query_with(
            AssertSqlSafe(self.text),
            arguments!(SqliteArguments, self.args),
        ))
    }

    fn for_postgres(self) -> Result<sqlx::query::Query<'static, Postgres, PgArguments>> {
        let numbered = |(index, part): (usize, &str)| {
            if index == 0 {
                part.to_owned()
            } else {
                format!("${index}{part}")
            }
        };
        let text: String = self.text.split('?').enumerate().map(numbered).collect();
        Ok(
            sqlx::query_with(AssertSqlSafe(text), arguments!(PgArguments, self.args))
                .persistent(false),
        )
    }
}

pub(super) enum TxConnection {
    Sqlite(sqlite::SqliteHandle),
    Postgres(postgres::Transaction),
}

/// A transaction. Dropping it rolls it back.
pub struct Tx {
    connection: TxConnection,
    scope: Option<WorkspaceId>,
    /// Each key that it has written other than to revoke it, as it was written.
    pub(super) written_keys: Vec<Key>,
}

impl Tx {
    pub(super) fn new(connection: TxConnection) -> Self {
        Self {
            connection,
            scope: None,
            written_keys: Vec::new(),
        }
    }

    pub(super) fn is_postgres(&self) -> bool {
        matches!(self.connection, TxConnection::Postgres(_))
    }

    /// Has PostgreSQL hide every other workspace's rows, or with `None` show them again. Returns the scope it had.
    pub async fn confine(&mut self, workspace: Option<WorkspaceId>) -> Result<Option<WorkspaceId>> {
        if self.is_postgres() {
            let scope = workspace.map_or("all".into(), |id| id.0.to_string());
            self.script(format!("SET LOCAL keyward.scope = '{scope}'"))
                .await?;
        }
        Ok(std::mem::replace(&mut self.scope, workspace))
    }

    /// Returns how many rows it changed.
    pub(super) async fn run(&mut self, query: Query) -> Result<u64> {
        Ok(match &mut self.connection {
            TxConnection::Sqlite(tx) => query
                .for_sqlite()?
                .execute(tx.connection())
                .await?
                .rows_affected(),
            TxConnection::Postgres(tx) => {
                let query = query.for_postgres()?;
                tx.run(DEADLINE, |on| Box::pin(query.execute(on)))
                    .await?
                    .rows_affected()
            }
        })
    }

    pub(super) async fn rows(&mut self, query: Query) -> Result<Vec<Row>> {
        Ok(match &mut self.connection {
            TxConnection::Sqlite(tx) => query
                .for_sqlite()?
                .fetch_all(tx.connection())
                .await?
                .into_iter()
                .map(Row::Sqlite)
                .collect(),
            TxConnection::Postgres(tx) => {
                let query = query.for_postgres()?;
                tx.run(DEADLINE, |on| Box::pin(query.fetch_all(on)))
                    .await?
                    .into_iter()
                    .map(Row::Postgres)
                    .collect()
            }
        })
    }

    pub(super) async fn script(&mut self, script: impl Into<Cow<'static, str>>) -> Result<()> {
        let script = sqlx::raw_sql(AssertSqlSafe(script.into()));
        match &mut self.connection {
            TxConnection::Sqlite(tx) => _ = tx.connection().execute(script).await?,
            TxConnection::Postgres(tx) => _ = tx.run(DEADLINE, |on| on.execute(script)).await?,
        }
        Ok(())
    }

    pub(super) async fn all<T>(
        &mut self,
        query: Query,
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Vec<T>> {
        self.rows(query).await?.iter().map(read).collect()
    }

    pub(super) async fn optional<T>(
        &mut self,
        query: Query,
        read: impl Fn(&Row) -> Result<T>,
    ) -> Result<Option<T>> {
        self.rows(query).await?.first().map(read).transpose()
    }

    pub(super) async fn one(&mut self, query: Query) -> Result<Row> {
        Ok(self
            .rows(query)
            .await?
            .pop()
            .ok_or(sqlx::Error::RowNotFound)?)
    }

    pub(super) async fn exists(&mut self, query: Query) -> Result<bool> {
        Ok(!self.rows(query.push(" LIMIT 1")).await?.is_empty())
    }

    /// Inserts many rows in few statements. `into` is a table and its columns, and `conflict` an `ON CONFLICT` or empty.
    pub(super) async fn insert(
        &mut self,
        into: &str,
        rows: Vec<impl Cells>,
        conflict: &str,
    ) -> Result<()> {
        self.over(&format!("INSERT INTO {into} {{rows}} {conflict}"), rows)
            .await
            .map(drop)
    }

    /// Runs a statement in which `{rows}` stands for a table of values, perhaps in several parts.
    pub(super) async fn over(
        &mut self,
        statement: &str,
        rows: Vec<impl Cells>,
    ) -> Result<Vec<Row>> {
        let Some(width) = rows.first().map(|row| row.as_ref().len()) else {
            return Ok(Vec::new());
        };
        if let TxConnection::Postgres(tx) = &mut self.connection {
            let arrays: Vec<String> = (1..=width).map(|index| format!("${index}")).collect();
            let text = statement.replace(
                "{rows}",
                &format!("SELECT * FROM unnest({})", arrays.join(",")),
            );
            let query =
                sqlx::query_with(AssertSqlSafe(text), as_arrays(rows, width)?).persistent(false);
            return Ok(tx
                .run(DEADLINE, |on| Box::pin(query.fetch_all(on)))
                .await?
                .into_iter()
                .map(Row::Postgres)
                .collect());
        }
        let tuple = format!("({})", vec!["?"; width].join(","));
        let (mut rows, mut results) = (rows.into_iter(), Vec::new());
        while rows.len() > 0 {
            // Powers of two keep the number of distinct statements, and so of prepared ones, small.
            let count = CHUNK.min(1 << rows.len().ilog2());
            let text = statement.replace(
                "{rows}",
                &format!("VALUES {}", vec![&*tuple; count].join(",")),
            );
            let args = rows.by_ref().take(count).flatten().collect();
            results.extend(
                self.rows(Query {
                    text: text.into(),
                    args,
                })
                .await?,
            );
        }
        Ok(results)
    }

    pub async fn commit(self) -> Result<()> {
        match self.connection {
            TxConnection::Sqlite(tx) => tx.commit().await,
            TxConnection::Postgres(tx) => tx.commit().await,
        }
    }
}

/// One array for each column.
fn as_arrays(rows: Vec<impl Cells>, width: usize) -> Result<PgArguments> {
    let mut columns: Vec<Vec<Arg>> = (0..width).map(|_| Vec::with_capacity(rows.len())).collect();
    for row in rows {
        columns
            .iter_mut()
            .zip(row)
            .for_each(|(column, cell)| column.push(cell));
    }
    let mut arguments = PgArguments::default();
    for column in columns {
        macro_rules! add {
            ($kind:path) => {
                arguments.add(
                    column
                        .into_iter()
                        .map(|cell| if let $kind(value) = cell { value } else { None })
                        .collect::<Vec<_>>(),
                )
            };
        }
        match column[0] {
            Arg::Int(_) => add!(Arg::Int),
            Arg::Bool(_) => add!(Arg::Bool),
            Arg::Text(_) => add!(Arg::Text),
            Arg::Bytes(_) => add!(Arg::Bytes),
        }
        .map_err(sqlx::Error::Encode)?;
    }
    Ok(arguments)
}
