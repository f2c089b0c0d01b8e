//! Reads CSV as spreadsheets save it.

use csv::{ReaderBuilder, StringRecord};
use serde_json::Map;

use super::cells::{CellType, bare};
use super::columns::{SheetColumn, squashed};
use super::rows::ParsedRows;

/// Every one is tried on the header, so Excel's `sep=;` line is passed over like a title.
const DELIMITERS: [u8; 4] = *b",;\t|";
/// How many rows a title and notes may take above the header.
const MAX_PREAMBLE: usize = 50;
const MAX_COLUMNS: usize = 16_384;

struct CsvRecord<'a> {
    line: usize,
    cells: StringRecord,
    source: &'a str,
}

pub fn read(text: &str, rows: &mut ParsedRows) {
    let (delimiter, header) = match find_header(text) {
        Ok(found) => found,
        Err((line, reason)) => return rows.fault(line, "", reason),
    };
    let columns = columns(&header, rows);
    if !rows.errors.is_empty() {
        return;
    }
    for record in records(text, delimiter).filter(|record| record.line > header.line) {
        if record.has_stray_quote() {
            rows.fault(
                record.line,
                "",
                "A quotation mark opens here and is not closed, so the row is cut short or runs into the next.",
            );
        } else if !record.is_header() {
            // Joined exports repeat their header, which must not become a key.
            read_row(&record, &columns, rows);
        } else if !record.headings().eq(header.headings()) {
            return rows.fault(
                record.line,
                "",
                "This is a second header, with other columns. Split the file here.",
            );
        }
    }
}

/// The records that are not empty.
fn records(text: &str, delimiter: u8) -> impl Iterator<Item = CsvRecord<'_>> {
    let mut reader = ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    let next = move || {
        let (start, mut cells) = (reader.position().clone(), StringRecord::new());
        // Reading valid UTF-8 from memory into rows of any length cannot fail.
        reader.read_record(&mut cells).ok().filter(|more| *more)?;
        let source = text
            .get(start.byte() as usize..reader.position().byte() as usize)
            .unwrap_or_default();
        // The reader counts the blank lines before a record as part of it.
        let line = start.line() as usize + source.bytes().take_while(|byte| *byte == b'\n').count();
        Some(CsvRecord {
            line,
            cells,
            source,
        })
    };
    std::iter::from_fn(next).filter(|record| record.cells.iter().any(|cell| !bare(cell).is_empty()))
}

impl CsvRecord<'_> {
    fn headings(&self) -> impl Iterator<Item = String> {
        self.cells.iter().map(squashed)
    }

    fn has(&self, headings: &[&str]) -> bool {
        // The length spares most cells of most rows the work.
        self.cells
            .iter()
            .any(|cell| bare(cell).len() < 16 && headings.contains(&squashed(cell).as_str()))
    }

    fn is_header(&self) -> bool {
        self.has(&["name"]) && self.has(&["sha256", "key"])
    }

    /// The reader forgives an open quote by taking the rows below, secrets and all, for the text of one cell.
    fn has_stray_quote(&self) -> bool {
        let opened = |cell: &str| format!("\"{}", cell.replace('"', "\"\""));
        let mut long = self.cells.iter().filter(|cell| cell.contains('\n'));
        // So it does a file that was cut off inside quotes.
        let is_cut_off = self.source.matches('"').count() % 2 == 1
            && self
                .cells
                .iter()
                .next_back()
                .is_some_and(|last| self.source.ends_with(&opened(last)));
        is_cut_off || long.any(|cell| !self.source.contains(&(opened(cell) + "\"")))
    }
}

fn find_header(text: &str) -> Result<(u8, CsvRecord<'_>), (usize, &'static str)> {
    let first = |wanted: fn(&CsvRecord<'_>) -> bool| {
        let found = |delimiter| {
            Some((
                delimiter,
                records(text, delimiter).take(MAX_PREAMBLE).find(wanted)?,
            ))
        };
        DELIMITERS
            .into_iter()
            .filter_map(found)
            .min_by_key(|(_, record)| record.line)
    };
    // Until a row is known to be the header its cells may be secrets, so these errors quote none.
    first(|record| record.is_header()).ok_or_else(|| {
        if let Some((_, record)) = first(|record| record.has(&["name"])) {
            (record.line, "The header has no `sha256` or `key` column.")
        } else if let Some((_, record)) = first(|record| record.has(&["sha256", "key"])) {
            (record.line, "The header has no `name` column.")
        } else {
            (1, "There is no header. Expected a row that names the columns, such as `name,sha256` or `name,key`.")
        }
    })
}

/// `None` stands for a column without a heading, which may be there as long as it is empty.
fn columns(header: &CsvRecord<'_>, rows: &mut ParsedRows) -> Vec<Option<SheetColumn>> {
    let mut columns: Vec<Option<SheetColumn>> = Vec::new();
    for heading in header.cells.iter().take(MAX_COLUMNS).map(bare) {
        let distinct = |column: SheetColumn| match columns
            .iter()
            .flatten()
            .find(|other| other.overlaps(&column))
        {
            Some(other) => Err(format!("The column `{}` sets this too.", other.path)),
            None => Ok(column),
        };
        let column = (!heading.is_empty()).then(|| SheetColumn::named(heading).and_then(distinct));
        columns.push(column.and_then(|column| {
            column
                .map_err(|reason| rows.fault(header.line, heading, reason))
                .ok()
        }));
    }
    columns
}

fn read_row(record: &CsvRecord<'_>, columns: &[Option<SheetColumn>], rows: &mut ParsedRows) {
    let earlier_errors = rows.errors.len();
    let mut fields = Map::new();
    for (index, text) in record.cells.iter().map(bare).enumerate() {
        match columns.get(index).and_then(Option::as_ref) {
            Some(column) if !text.is_empty() || column.kind == CellType::Status => {
                match column.kind.read(text) {
                    Ok(value) => column.put(value, &mut fields),
                    Err(reason) => rows.fault(record.line, &column.path, reason),
                }
            }
            None if !text.is_empty() => {
                let reason = format!(
                    "Column {} has a value but no heading. A cell that holds the delimiter needs quotes.",
                    index + 1
                );
                return rows.fault(record.line, "", reason);
            }
            _ => {}
        }
    }
    rows.add(record.line, fields);

    // A row that was cut short would lose its restrictions. One with another fault is refused anyway.
    let missing: Vec<&str> = columns
        .iter()
        .skip(record.cells.len())
        .flatten()
        .map(|column| &*column.path)
        .collect();
    if !missing.is_empty() && rows.errors.len() == earlier_errors {
        let reason = format!(
            "This row has {} cells under {} headings, and none for `{}`. If those are meant to be empty, add the delimiters.",
            record.cells.len(),
            columns.iter().flatten().count(),
            missing.join("`, `")
        );
        rows.fault(record.line, "", reason);
    }
}
