//! Reads CSV as spreadsheets save it: finds the header, and turns each row below it into a key.

use serde_json::Map;

use super::cells::{CellType, trim_cell};
use super::columns::SheetColumn;
use super::records::{CsvRecord, read_records};
use super::rows::ParsedRows;

/// Every one is tried on the header, so Excel's `sep=;` line is passed over like a title.
const DELIMITERS: [u8; 4] = *b",;\t|";
/// How many rows a title and notes may take above the header.
const MAX_PREAMBLE_ROWS: usize = 50;
const MAX_COLUMNS: usize = 16_384;

pub fn read(text: &str, rows: &mut ParsedRows) {
    let Some((delimiter, header)) = find_first(text, |record| record.is_header()) else {
        return report_missing_header(text, rows);
    };
    let columns = read_columns(&header, rows);
    if !rows.errors.is_empty() {
        return;
    }
    for record in read_records(text, delimiter).filter(|record| record.line > header.line) {
        if record.has_unclosed_quote() {
            let reason = "A quotation mark opens here and is not closed, \
                so the row is cut short or runs into the next.";
            rows.line_error(record.line, reason);
            continue;
        }
        if record.is_header() {
            // Joined exports repeat their header, which must not become a key.
            if record.headings().eq(header.headings()) {
                continue;
            }
            let reason = "This is a second header, with other columns. Split the file here.";
            return rows.line_error(record.line, reason);
        }
        read_row(&record, &columns, rows);
    }
}

/// The earliest record near the top that matches under any delimiter, and that delimiter.
fn find_first(text: &str, matches: fn(&CsvRecord<'_>) -> bool) -> Option<(u8, CsvRecord<'_>)> {
    DELIMITERS
        .into_iter()
        .filter_map(|delimiter| {
            let mut preamble = read_records(text, delimiter).take(MAX_PREAMBLE_ROWS);
            Some((delimiter, preamble.find(matches)?))
        })
        .min_by_key(|(_, record)| record.line)
}

/// Until a row is known to be the header its cells may be secrets, so these errors quote none.
fn report_missing_header(text: &str, rows: &mut ParsedRows) {
    if let Some((_, record)) = find_first(text, |record| record.has_name_heading()) {
        rows.line_error(record.line, "The header has no `sha256` or `key` column.");
    } else if let Some((_, record)) = find_first(text, |record| record.has_secret_heading()) {
        rows.line_error(record.line, "The header has no `name` column.");
    } else {
        let reason = "There is no header. \
            Expected a row that names the columns, such as `name,sha256` or `name,key`.";
        rows.line_error(1, reason);
    }
}

/// `None` stands for a column without a heading, which may be there as long as it is empty.
fn read_columns(header: &CsvRecord<'_>, rows: &mut ParsedRows) -> Vec<Option<SheetColumn>> {
    let mut columns = Vec::new();
    for heading in header.cells.iter().take(MAX_COLUMNS).map(trim_cell) {
        if heading.is_empty() {
            columns.push(None);
            continue;
        }
        match read_column(heading, &columns) {
            Ok(column) => columns.push(Some(column)),
            Err(reason) => {
                rows.field_error(header.line, heading, reason);
                columns.push(None);
            }
        }
    }
    columns
}

fn read_column(heading: &str, earlier: &[Option<SheetColumn>]) -> Result<SheetColumn, String> {
    let column = SheetColumn::from_heading(heading)?;
    let mut earlier = earlier.iter().flatten();
    if let Some(other) = earlier.find(|other| other.overlaps(&column)) {
        return Err(format!("The column `{}` sets this too.", other.path));
    }
    Ok(column)
}

fn read_row(record: &CsvRecord<'_>, columns: &[Option<SheetColumn>], rows: &mut ParsedRows) {
    let earlier_errors = rows.errors.len();
    let mut fields = Map::new();
    for (index, text) in record.cells.iter().map(trim_cell).enumerate() {
        let Some(column) = columns.get(index).and_then(Option::as_ref) else {
            if text.is_empty() {
                continue;
            }
            let reason = format!(
                "Column {} has a value but no heading. \
                 A cell that holds the delimiter needs quotes.",
                index + 1
            );
            return rows.line_error(record.line, reason);
        };
        if text.is_empty() && column.cell_type != CellType::Status {
            continue;
        }
        match column.cell_type.parse(text) {
            Ok(value) => column.insert(value, &mut fields),
            Err(reason) => rows.field_error(record.line, &column.path, reason),
        }
    }
    rows.add(record.line, fields);

    // A row with another error is refused anyway.
    if rows.errors.len() == earlier_errors
        && let Err(reason) = check_complete(record, columns)
    {
        rows.line_error(record.line, reason);
    }
}

/// A row that was cut short would lose its restrictions.
fn check_complete(record: &CsvRecord<'_>, columns: &[Option<SheetColumn>]) -> Result<(), String> {
    let missing: Vec<&str> = columns
        .iter()
        .skip(record.cells.len())
        .flatten()
        .map(|column| &*column.path)
        .collect();
    if missing.is_empty() {
        return Ok(());
    }
    Err(format!(
        "This row has {} cells under {} headings, and none for `{}`. \
         If those are meant to be empty, add the delimiters.",
        record.cells.len(),
        columns.iter().flatten().count(),
        missing.join("`, `")
    ))
}
