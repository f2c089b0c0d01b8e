//! Reads CSV as spreadsheets save it: finds the delimiter and the header, and splits the rows.

use csv::{Reader, ReaderBuilder, StringRecord};

use super::rows::ParsedRows;
use super::sheet::{self, MAX_PREAMBLE_ROWS, SheetRow};

/// Every one is tried on the header, so Excel's `sep=;` line is passed over like a title.
const DELIMITERS: [u8; 4] = *b",;\t|";
const UNCLOSED_QUOTE: &str = "A quotation mark opens here and is not closed, \
    so the row is cut short or runs into the next.";

pub fn read(text: &str, rows: &mut ParsedRows) {
    let Some((delimiter, header)) = find_first(text, SheetRow::is_header) else {
        let find_line = |matches| find_first(text, matches).map(|(_, row)| row.line);
        return sheet::report_missing_header(find_line, rows);
    };
    let body = read_records(text, delimiter).filter(|row| row.line > header.line);
    sheet::read(&header, body, rows);
}

/// The earliest row near the top that matches under any delimiter, and that delimiter.
fn find_first(text: &str, matches: fn(&SheetRow) -> bool) -> Option<(u8, SheetRow)> {
    DELIMITERS
        .into_iter()
        .filter_map(|delimiter| {
            let mut preamble = read_records(text, delimiter).take(MAX_PREAMBLE_ROWS);
            Some((delimiter, preamble.find(matches)?))
        })
        .min_by_key(|(_, row)| row.line)
}

/// The rows that are not blank.
fn read_records(text: &str, delimiter: u8) -> impl Iterator<Item = SheetRow> {
    let mut reader = ReaderBuilder::new()
        .delimiter(delimiter)
        .has_headers(false)
        .flexible(true)
        .from_reader(text.as_bytes());
    std::iter::from_fn(move || read_record(&mut reader, text)).filter(|row| !row.is_blank())
}

fn read_record(reader: &mut Reader<&[u8]>, text: &str) -> Option<SheetRow> {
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
    // It does not report a quote that is never closed, so this looks for the effects.
    let is_unclosed = ends_inside_quotes(&cells, source) || has_swallowed_rows(&cells, source);
    Some(SheetRow {
        line: start.line() as usize + blank_lines,
        cells,
        fault: is_unclosed.then(|| UNCLOSED_QUOTE.into()),
    })
}

/// Whether the file was cut off in the middle of a quoted cell.
fn ends_inside_quotes(cells: &StringRecord, source: &str) -> bool {
    let Some(last) = cells.iter().next_back() else {
        return false;
    };
    let has_odd_quotes = source.matches('"').count() % 2 == 1;
    has_odd_quotes && source.ends_with(&open_quoted(last))
}

/// Whether the reader took the rows below, secrets and all, for the text of one cell. A cell that
/// really has several lines is in the source between a pair of quotes.
fn has_swallowed_rows(cells: &StringRecord, source: &str) -> bool {
    cells
        .iter()
        .filter(|cell| cell.contains('\n'))
        .any(|cell| !source.contains(&(open_quoted(cell) + "\"")))
}

/// The cell as CSV quotes it, without the closing quote.
fn open_quoted(cell: &str) -> String {
    format!("\"{}", cell.replace('"', "\"\""))
}
