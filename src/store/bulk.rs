//! Sends many rows in few statements: as an array for each column to PostgreSQL, and as `VALUES`
//! lists to SQLite.

use sqlx::postgres::PgArguments;
use sqlx::{Arguments, AssertSqlSafe};

use super::query::SqlQuery;
use super::tx::TxConnection;
use super::values::{Arg, Row};
use super::{Result, Tx, postgres};

const MAX_SQLITE_ROWS_PER_STATEMENT: usize = 128;

/// Values, and the name of the column that each is for.
pub struct NamedRow<'c, V> {
    pub columns: &'c [&'c str],
    pub values: V,
}

/// Makes a [`NamedRow`] of `"column" => value` pairs.
macro_rules! row {
    ($($column:literal => $value:expr),+ $(,)?) => {
        $crate::store::bulk::NamedRow {
            columns: &[$($column),+],
            values: [$($crate::store::values::Bind::to_arg(&$value)),+],
        }
    };
}
pub(super) use row;

/// The values of one row: an array, or a `Vec` where the columns are known only at run time.
pub trait RowValues: IntoIterator<Item = Arg, IntoIter: Send> + Send {}

impl<T: IntoIterator<Item = Arg, IntoIter: Send> + Send> RowValues for T {}

impl Tx {
    /// Every row must have the same columns.
    pub(super) async fn insert(
        &mut self,
        table: &str,
        rows: Vec<NamedRow<'_, impl RowValues>>,
    ) -> Result<()> {
        self.upsert(table, rows, "").await
    }

    /// Inserts with an `ON CONFLICT` clause.
    pub(super) async fn upsert(
        &mut self,
        table: &str,
        rows: Vec<NamedRow<'_, impl RowValues>>,
        on_conflict: &str,
    ) -> Result<()> {
        let statement = format!("INSERT INTO {table} ({{columns}}) {{rows}} {on_conflict}");
        self.fetch_bulk(&statement, rows).await?;
        Ok(())
    }

    /// Runs a statement in which `{rows}` stands for the rows as a table, and `{columns}` for the
    /// list of their columns. On SQLite it may run several times, each with a part of the rows.
    /// With no rows, it does not run.
    pub(super) async fn fetch_bulk(
        &mut self,
        statement: &str,
        rows: Vec<NamedRow<'_, impl RowValues>>,
    ) -> Result<Vec<Row>> {
        let Some(first) = rows.first() else {
            return Ok(Vec::new());
        };
        let columns = first.columns;
        let statement = statement.replace("{columns}", &columns.join(", "));
        if let TxConnection::Postgres(transaction) = &mut self.connection {
            return fetch_with_arrays(transaction, &statement, columns, rows).await;
        }

        let tuple = format!("({})", vec!["?"; columns.len()].join(","));
        let mut rows = rows.into_iter();
        let mut results = Vec::new();
        while rows.len() > 0 {
            // Powers of two keep the number of distinct statements, and so of prepared ones, small.
            let count = MAX_SQLITE_ROWS_PER_STATEMENT.min(1 << rows.len().ilog2());
            let values = format!("VALUES {}", vec![&*tuple; count].join(","));
            let args = rows
                .by_ref()
                .take(count)
                .flat_map(|row| row.values)
                .collect();
            let query = SqlQuery::with_args(statement.replace("{rows}", &values), args);
            results.extend(self.fetch_rows(query).await?);
            self.pace.rest().await;
        }
        Ok(results)
    }
}

async fn fetch_with_arrays(
    transaction: &mut postgres::Transaction,
    statement: &str,
    columns: &[&str],
    rows: Vec<NamedRow<'_, impl RowValues>>,
) -> Result<Vec<Row>> {
    // In `FROM`, `unnest` would first copy each array into a table.
    let unnested: Vec<String> = (1..)
        .zip(columns)
        .map(|(index, name)| format!("unnest(${index}) AS {name}"))
        .collect();
    let table = format!("SELECT {}", unnested.join(", "));
    let text = statement.replace("{rows}", &table);
    let arrays = encode_as_arrays(rows, columns.len())?;
    let query = sqlx::query_with(AssertSqlSafe(text), arrays).persistent(false);
    let results = transaction
        .run(|connection| Box::pin(query.fetch_all(connection)))
        .await?;
    Ok(results.into_iter().map(Row::Postgres).collect())
}

/// Makes an array of each column, whose type is that of its first value. There must be a row.
fn encode_as_arrays(rows: Vec<NamedRow<'_, impl RowValues>>, width: usize) -> Result<PgArguments> {
    let mut columns: Vec<Vec<Arg>> = (0..width).map(|_| Vec::with_capacity(rows.len())).collect();
    for row in rows {
        for (column, value) in columns.iter_mut().zip(row.values) {
            column.push(value);
        }
    }
    let mut arguments = PgArguments::default();
    for column in columns {
        macro_rules! add_array_of {
            ($variant:path) => {{
                let values = column.into_iter().map(|arg| match arg {
                    $variant(value) => value,
                    _ => None,
                });
                arguments.add(values.collect::<Vec<_>>())
            }};
        }
        let added = match column[0] {
            Arg::Int(_) => add_array_of!(Arg::Int),
            Arg::Bool(_) => add_array_of!(Arg::Bool),
            Arg::Text(_) => add_array_of!(Arg::Text),
            Arg::Bytes(_) => add_array_of!(Arg::Bytes),
        };
        added.map_err(sqlx::Error::Encode)?;
    }
    Ok(arguments)
}
