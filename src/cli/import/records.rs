//! Splits CSV into records, each with its line and its source text.

use csv::{Reader, ReaderBuilder, StringRecord};

use super::cells::{normalize_heading, trim_cell};

/// A longer cell is not compared with headings, which spares most cells of most rows the work.
const MAX_HEADING_BYTES: usize = 15;

pub struct CsvRecord<'a> {
    pub line: usize,
    pub cells: StringRecord,
    source: &'a str,
}

/// The records that are not blank.
pub fn read_records(text: &str, delimiter: u8) -> impl Iterator<Item = CsvRecord<'_>> {
    let mut reader = ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    std::iter::from_fn(move || read_record(&mut reader, text)).filter(|record| !record.is_blank())
}

fn read_record<'a>(reader: &mut Reader<&[u8]>, text: &'a str) -> Option<CsvRecord<'a>> {
    let start = reader.position().clone();
    let mut cells = StringRecord::new();
    // Reading valid UTF-8 from memory into rows of any length cannot fail.
    let Ok(true) = reader.read_record(&mut cells) else {
        return None;
    };
    let source = text
        .get(start.byte() as usize..reader.position().byte() as usize)
        .unwrap_or_default();
    // The reader counts the blank lines before a record as part of it.
    let blank_lines = source.bytes().take_while(|byte| *byte == b'\n').count();
    Some(CsvRecord {
        line: start.line() as usize + blank_lines,
        cells,
        source,
    })
}

impl CsvRecord<'_> {
    fn is_blank(&self) -> bool {
        self.cells.iter().all(|cell| trim_cell(cell).is_empty())
    }

    pub fn headings(&self) -> impl Iterator<Item = String> {
        self.cells.iter().map(normalize_heading)
    }

    fn has_heading(&self, headings: &[&str]) -> bool {
        self.cells
            .iter()
            .filter(|cell| trim_cell(cell).len() <= MAX_HEADING_BYTES)
            .any(|cell| headings.contains(&normalize_heading(cell).as_str()))
    }

    pub fn has_name_heading(&self) -> bool {
        self.has_heading(&["name"])
    }

    pub fn has_secret_heading(&self) -> bool {
        self.has_heading(&["sha256", "key"])
    }

    pub fn is_header(&self) -> bool {
        self.has_name_heading() && self.has_secret_heading()
    }

    /// The reader does not report a quote that is never closed, so this looks for its effects.
    pub fn has_unclosed_quote(&self) -> bool {
        self.ends_inside_quotes() || self.has_swallowed_rows()
    }

    /// Whether the file was cut off in the middle of a quoted cell.
    fn ends_inside_quotes(&self) -> bool {
        let Some(last) = self.cells.iter().next_back() else {
            return false;
        };
        let has_odd_quotes = self.source.matches('"').count() % 2 == 1;
        has_odd_quotes && self.source.ends_with(&open_quoted(last))
    }

    /// Whether the reader took the rows below, secrets and all, for the text of one cell. A cell
    /// that really has several lines is in the source between a pair of quotes.
    fn has_swallowed_rows(&self) -> bool {
        self.cells
            .iter()
            .filter(|cell| cell.contains('\n'))
            .any(|cell| !self.source.contains(&(open_quoted(cell) + "\"")))
    }
}

/// The cell as CSV quotes it, without the closing quote.
fn open_quoted(cell: &str) -> String {
    format!("\"{}", cell.replace('"', "\"\""))
}
