//! Sends rows to PostgreSQL with `COPY`, in its binary format.

use bytes::BufMut;

use super::Result;
use super::bulk::NamedRow;
use super::postgres::Transaction;
use super::values::Arg;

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

/// Rows in `COPY`'s format, and their columns.
pub(super) struct CopyData {
    columns: &'static [&'static str],
    bytes: Vec<u8>,
}

impl CopyData {
    pub fn new() -> Self {
        Self {
            columns: &[],
            bytes: HEADER.to_vec(),
        }
    }

    /// Every row must have the same columns.
    pub fn push(&mut self, row: &NamedRow<'static, impl AsRef<[Arg]>>) {
        self.columns = row.columns;
        self.bytes.put_i16(row.columns.len() as i16);
        for value in row.values.as_ref() {
            put_value(&mut self.bytes, value);
        }
    }

    /// There must be a row, and row-level security must not bind this role on the table.
    pub async fn send(mut self, transaction: &mut Transaction, table: &str) -> Result<()> {
        self.bytes.put_i16(NONE);
        let statement = format!(
            "COPY {table} ({}) FROM STDIN BINARY",
            self.columns.join(", ")
        );
        transaction
            .run(|connection| {
                Box::pin(async move {
                    let mut copy = connection.copy_in_raw(&statement).await?;
                    // In parts, so that the connection's buffer stays small.
                    for part in self.bytes.chunks(1 << 16) {
                        copy.send(part).await?;
                    }
                    copy.finish().await
                })
            })
            .await?;
        Ok(())
    }
}
