//! Turns the rows below a sheet's header into keys. They come from CSV or from a workbook.

use csv::StringRecord;
use serde_json::Map;

use super::cells::{CellType, normalize_heading, trim_cell};
use super::columns::{SheetColumn, USAGE_PLANS_HEADING};
use super::gateways::aws;
use super::remarks::Level;
use super::rows::ParsedRows;

/// How many rows a title and notes may take above the header.
pub const MAX_PREAMBLE_ROWS: usize = 50;
pub const MAX_COLUMNS: usize = 16_384;
/// A longer cell is not compared with headings, which spares most cells of most rows the work.
const MAX_HEADING_BYTES: usize = 15;

pub struct SheetRow {
    pub line: usize,
    pub cells: StringRecord,
    /// Why its cells cannot be trusted.
    pub fault: Option<String>,
}

impl SheetRow {
    pub fn is_blank(&self) -> bool {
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

    fn has_name_heading(&self) -> bool {
        self.has_heading(&["name"])
    }

    fn has_secret_heading(&self) -> bool {
        self.has_heading(&["sha256", "key"])
    }

    pub fn is_header(&self) -> bool {
        self.has_name_heading() && self.has_secret_heading()
    }
}

pub fn read(header: &SheetRow, body: impl Iterator<Item = SheetRow>, rows: &mut ParsedRows) {
    let plans_column = header
        .headings()
        .position(|heading| heading == USAGE_PLANS_HEADING);
    let columns = read_columns(header, plans_column.is_some(), rows);
    if !rows.errors.is_empty() {
        return;
    }
    aws::note_if_likely(&header.cells, header.line, rows);
    for mut record in body {
        if let Some(fault) = record.fault {
            rows.line_error(record.line, fault);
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
        if let Some(index) = plans_column {
            record.cells = aws::complete_row(&header.cells, &record.cells, index);
            let plans = record.cells.get(index).unwrap_or_default();
            rows.remark(Level::Warning, record.line, aws::usage_plan_warning(plans));
        }
        read_row(&record, &columns, rows);
    }
}

/// `find_line` gives the line of the first row that matches. Until a row is known to be the header
/// its cells may be secrets, so these errors quote none.
pub fn report_missing_header(
    find_line: impl Fn(fn(&SheetRow) -> bool) -> Option<usize>,
    rows: &mut ParsedRows,
) {
    if let Some(line) = find_line(SheetRow::has_name_heading) {
        rows.line_error(line, "The header has no `sha256` or `key` column.");
    } else if let Some(line) = find_line(SheetRow::has_secret_heading) {
        rows.line_error(line, "The header has no `name` column.");
    } else {
        let reason = "There is no header. \
            Expected a row that names the columns, such as `name,sha256` or `name,key`.";
        rows.line_error(1, reason);
    }
}

/// `None` stands for a column without a heading, which may be there as long as it is empty. AWS
/// ignores a column that it does not know, so in its files that is only a warning.
fn read_columns(
    header: &SheetRow,
    is_aws: bool,
    rows: &mut ParsedRows,
) -> Vec<Option<SheetColumn>> {
    let mut columns = Vec::new();
    for heading in header.cells.iter().take(MAX_COLUMNS).map(trim_cell) {
        if heading.is_empty() {
            columns.push(None);
            continue;
        }
        let column = match SheetColumn::from_heading(heading) {
            Err(reason) if is_aws => {
                let text = format!("`{heading}` is not carried over. {reason}");
                rows.remark(Level::Warning, header.line, text);
                Ok(SheetColumn {
                    path: heading.into(),
                    cell_type: CellType::Ignored,
                })
            }
            column => column,
        };
        match column.and_then(|column| check_no_overlap(column, &columns)) {
            Ok(column) => columns.push(Some(column)),
            Err(reason) => {
                rows.field_error(header.line, heading, reason);
                columns.push(None);
            }
        }
    }
    columns
}

fn check_no_overlap(
    column: SheetColumn,
    earlier: &[Option<SheetColumn>],
) -> Result<SheetColumn, String> {
    let mut earlier = earlier.iter().flatten();
    if let Some(other) = earlier.find(|other| other.overlaps(&column)) {
        return Err(format!("The column `{}` sets this too.", other.path));
    }
    Ok(column)
}

fn read_row(record: &SheetRow, columns: &[Option<SheetColumn>], rows: &mut ParsedRows) {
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
        let is_absent = text.is_empty() && column.cell_type != CellType::Status;
        if is_absent || column.cell_type == CellType::Ignored {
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
fn check_complete(record: &SheetRow, columns: &[Option<SheetColumn>]) -> Result<(), String> {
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
