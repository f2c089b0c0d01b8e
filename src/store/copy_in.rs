//! Sends rows to PostgreSQL with `COPY`, in its binary format.

use bytes::BufMut;

use super::bulk::{NamedRow, RowValues};
use super::tx::TxConnection;
use super::values::Arg;
use super::{Result, Tx};

/// The signature, no flags, and no extension.
const HEADER: &[u8] = b"PGCOPY\n\xff\r\n\0\0\0\0\0\0\0\0\0";
/// In place of a value's length, or of a row's number of columns at the end.
const NONE: i16 = -1;

fn put_value(data: &mut Vec<u8>, value: &Arg) {
    let bytes: &[u8] = match value {
        Arg::Int(Some(number)) => &number.to_be_bytes(),
        Arg::Bool(Some(flag)) => &[u8::from(*flag)],
        Arg::Text(Some(text)) => text.as_bytes(),
        Arg::Bytes(Some(bytes)) => bytes,
        Arg::Int(None) | Arg::Bool(None) | Arg::Text(None) | Arg::Bytes(None) => {
            return data.put_i32(NONE.into());
        }
    };
    data.put_i32(bytes.len() as i32);
    data.put_slice(bytes);
}

impl Tx {
    /// On SQLite it inserts them. On PostgreSQL, row-level security must not bind this role on the
    /// table.
    pub(super) async fn copy_in(
        &mut self,
        table: &str,
        rows: Vec<NamedRow<'_, impl RowValues>>,
    ) -> Result<()> {
        let TxConnection::Postgres(transaction) = &mut self.connection else {
            return self.insert(table, rows).await;
        };
        let Some(columns) = rows.first().map(|row| row.columns) else {
            return Ok(());
        };
        let mut data = HEADER.to_vec();
        for row in rows {
            data.put_i16(columns.len() as i16);
            for value in row.values {
                put_value(&mut data, &value);
            }
        }
        data.put_i16(NONE);
        let statement = format!("COPY {table} ({}) FROM STDIN BINARY", columns.join(", "));
        transaction
            .run(|connection| {
                Box::pin(async move {
                    let mut copy = connection.copy_in_raw(&statement).await?;
                    copy.send(data).await?;
                    copy.finish().await
                })
            })
            .await?;
        Ok(())
    }
}
