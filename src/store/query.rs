//! Builds a query for either database. Placeholders are `?`, and the SQL text never holds a user's
//! input.

use std::borrow::Cow;

use sqlx::postgres::PgArguments;
use sqlx::query::Query;
use sqlx::sqlite::SqliteArguments;
use sqlx::{Arguments, AssertSqlSafe, Postgres, Sqlite};

use super::Result;
use super::values::{Arg, Bind};

/// Turns [`Arg`]s into sqlx's arguments for one database.
macro_rules! encode_arguments {
    ($arguments:ty, $args:expr) => {{
        let mut arguments = <$arguments>::default();
        arguments.reserve($args.len(), 0);
        for arg in $args {
            let added = match arg {
                Arg::Int(value) => arguments.add(value),
                Arg::Bool(value) => arguments.add(value),
                Arg::Text(value) => arguments.add(value),
                Arg::Bytes(value) => arguments.add(value),
            };
            added.map_err(sqlx::Error::Encode)?;
        }
        arguments
    }};
}

/// SQL text, and a value for each of its placeholders.
pub struct SqlQuery {
    text: Cow<'static, str>,
    args: Vec<Arg>,
}

pub fn sql(text: impl Into<Cow<'static, str>>) -> SqlQuery {
    SqlQuery::with_args(text, Vec::new())
}

impl SqlQuery {
    pub fn with_args(text: impl Into<Cow<'static, str>>, args: Vec<Arg>) -> Self {
        Self {
            text: text.into(),
            args,
        }
    }

    /// Binds the next placeholder.
    pub fn bind<T: Bind>(mut self, value: T) -> Self {
        self.args.push(value.to_arg());
        self
    }

    pub fn push(mut self, text: &str) -> Self {
        self.text.to_mut().push_str(text);
        self
    }

    /// If there is a value, appends `text`, which has one placeholder, and binds the value to it.
    pub fn push_if_some<T: Bind>(self, text: &str, value: Option<T>) -> Self {
        match value {
            Some(value) => self.push(text).bind(value),
            None => self,
        }
    }

    /// Appends a list for `IN`. An empty one matches nothing.
    pub fn push_list<T: Bind>(mut self, values: &[T]) -> Self {
        if values.is_empty() {
            return self.push("(NULL)");
        }
        self.args.extend(values.iter().map(T::to_arg));
        let placeholders = vec!["?"; values.len()].join(",");
        self.push(&format!("({placeholders})"))
    }

    pub fn into_sqlite(self) -> Result<Query<'static, Sqlite, SqliteArguments>> {
        let arguments = encode_arguments!(SqliteArguments, self.args);
        Ok(sqlx::query_with(AssertSqlSafe(self.text), arguments))
    }

    /// The statement is unnamed, as PgBouncer needs.
    pub fn into_postgres(self) -> Result<Query<'static, Postgres, PgArguments>> {
        let text = number_placeholders(&self.text);
        let arguments = encode_arguments!(PgArguments, self.args);
        Ok(sqlx::query_with(AssertSqlSafe(text), arguments).persistent(false))
    }
}

/// Replaces each `?` with PostgreSQL's `$1`, `$2` and so on.
fn number_placeholders(text: &str) -> String {
    let mut numbered = String::with_capacity(text.len());
    for (index, part) in text.split('?').enumerate() {
        if index > 0 {
            numbered.push_str(&format!("${index}"));
        }
        numbered.push_str(part);
    }
    numbered
}
