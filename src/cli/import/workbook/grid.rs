//! Reads a sheet's cells as the text that a CSV file would have.

use std::collections::BTreeMap;
use std::io::Cursor;

use calamine::{DataRef, ExcelDateTime, Style, Xlsx, XlsxError};

use super::package::Package;
use super::rich_text;

pub type Workbook<'a> = Xlsx<Cursor<&'a [u8]>>;

/// A spreadsheet keeps 15 digits of a number, and writes zeros for the rest.
const FIRST_ROUNDED: f64 = 1e15;
/// A few kilobytes of archive can unpack to any number of cells.
const MAX_CELLS: usize = 20_000_000;

#[derive(Clone)]
pub struct GridCell {
    pub text: String,
    pub is_number: bool,
    is_formula: bool,
    pub is_struck_through: bool,
    /// Why it has no value. It would otherwise pass for empty, and so for no restriction.
    pub fault: Option<&'static str>,
}

/// The cells that are not empty, by row and then by column. Both count from 0.
pub type Grid = BTreeMap<u32, BTreeMap<u32, GridCell>>;

/// Reads the first `max_rows` rows that are not empty.
pub fn read_values(
    book: &mut Workbook<'_>,
    sheet: &str,
    max_rows: usize,
) -> Result<Grid, XlsxError> {
    let mut grid = Grid::new();
    let mut reader = book.worksheet_cells_reader(sheet)?;
    let mut count = 0;
    while let Some(cell) = reader.next_cell_with_formula()? {
        let (row, column) = cell.pos;
        let Some(cell) = to_cell(&cell.value, cell.formula.is_some()) else {
            continue;
        };
        if grid.len() == max_rows && !grid.contains_key(&row) {
            break;
        }
        count += 1;
        if count > MAX_CELLS {
            return Err(XlsxError::Unexpected("it has too many cells"));
        }
        grid.entry(row).or_default().insert(column, cell);
    }
    Ok(grid)
}

/// Reads a whole sheet as it looks: with what is struck through, and with a merged cell's value in
/// each of its rows.
pub fn read_sheet(
    book: &mut Workbook<'_>,
    package: &mut Package<'_>,
    sheet: &str,
) -> Result<Grid, XlsxError> {
    let mut grid = read_values(book, sheet, usize::MAX)?;
    check_formulas(&mut grid, package.has_stale_results()?);
    mark_struck_through(book, sheet, &mut grid)?;
    for (row, column) in rich_text::struck_cells(package)? {
        if let Some(cell) = grid.get_mut(&row).and_then(|row| row.get_mut(&column)) {
            cell.is_struck_through = true;
        }
    }
    for area in book.merge_cells_by_sheet_name(sheet)? {
        let (top, column) = area.start;
        let Some(cell) = grid.get(&top).and_then(|row| row.get(&column)).cloned() else {
            continue;
        };
        for (_, row) in grid.range_mut(top..=area.end.0.max(top)) {
            row.insert(column, cell.clone());
        }
    }
    Ok(grid)
}

/// Faults each formula if the results are stale, and otherwise drops those that came to nothing.
fn check_formulas(grid: &mut Grid, has_stale_results: bool) {
    for row in grid.values_mut() {
        for cell in row.values_mut() {
            if has_stale_results && cell.is_formula {
                cell.fault.get_or_insert(
                    "is a formula that was not calculated. \
                     Recalculate and save it in a spreadsheet, or write its value",
                );
            }
        }
        row.retain(|_, cell| !cell.text.trim().is_empty() || cell.fault.is_some());
    }
    grid.retain(|_, row| !row.is_empty());
}

fn mark_struck_through(
    book: &mut Workbook<'_>,
    sheet: &str,
    grid: &mut Grid,
) -> Result<(), XlsxError> {
    let mut reader = book.worksheet_cells_reader(sheet)?;
    let strikes = |style: &Style| style.font.as_ref().is_some_and(|font| font.strikethrough);
    if !reader.styles().iter().any(strikes) {
        return Ok(());
    }
    while let Some((row, column, style)) = reader.next_style_id()? {
        if let Some(cell) = grid.get_mut(&row).and_then(|row| row.get_mut(&column)) {
            cell.is_struck_through = reader.styles().get(style).is_some_and(strikes);
        }
    }
    Ok(())
}

/// `None` if it is empty.
fn to_cell(value: &DataRef<'_>, is_formula: bool) -> Option<GridCell> {
    let mut fault = None;
    let text = match value {
        DataRef::String(text) | DataRef::DateTimeIso(text) | DataRef::DurationIso(text) => {
            text.clone()
        }
        DataRef::SharedString(text) => (*text).to_owned(),
        DataRef::Bool(true) => "TRUE".into(),
        DataRef::Bool(false) => "FALSE".into(),
        DataRef::Int(number) => number.to_string(),
        DataRef::Float(number) if number.abs() < FIRST_ROUNDED => number.to_string(),
        DataRef::Float(number) => format!("{number:E}").replace('E', "E+"),
        DataRef::DateTime(time) => time_text(time),
        DataRef::Error(_) => {
            fault = Some("holds an error, such as #N/A");
            String::new()
        }
        DataRef::Empty if is_formula => {
            fault = Some("is a formula without a result. Open and save it in a spreadsheet");
            String::new()
        }
        DataRef::Empty => String::new(),
    };
    // A formula is kept even so, since its empty result may be stale.
    if text.trim().is_empty() && fault.is_none() && !is_formula {
        return None;
    }
    Some(GridCell {
        text,
        is_number: matches!(value, DataRef::Int(_) | DataRef::Float(_)),
        is_formula,
        is_struck_through: false,
        fault,
    })
}

fn time_text(time: &ExcelDateTime) -> String {
    // A time of day has no date, and must not pass for one that has long gone.
    if time.is_duration() || time.as_f64() < 1.0 {
        return time.as_f64().to_string();
    }
    let (year, month, day, hour, minute, second, _) = time.to_ymd_hms_milli();
    let date = format!("{year:04}-{month:02}-{day:02}");
    if [hour, minute, second] == [0; 3] {
        return date;
    }
    format!("{date} {hour:02}:{minute:02}:{second:02}")
}
