//! Reads an `.xlsx` workbook: picks the sheet with the keys, and reads it like a CSV file.

mod grid;
mod package;
mod rich_text;

use std::collections::BTreeMap;
use std::io::Cursor;

use calamine::{Reader, SheetType, SheetVisible, XlsxError};

use self::grid::{GridCell, Workbook};
use self::package::Package;
use super::remarks::Level;
use super::rows::ParsedRows;
use super::sheet::{self, MAX_COLUMNS, MAX_PREAMBLE_ROWS, SheetRow};
use crate::config::text::TextError;

pub fn read(bytes: &[u8], chosen: Option<&str>, rows: &mut ParsedRows) -> Result<(), TextError> {
    // The parser's own message may quote a cell.
    let unreadable = |_| TextError::Archive;
    let mut book = Workbook::new(Cursor::new(bytes)).map_err(unreadable)?;
    if let Some(name) = choose_sheet(&mut book, chosen, rows).map_err(unreadable)? {
        read_sheet(&mut book, bytes, &name, rows).map_err(unreadable)?;
        rows.sheet = Some(name);
    }
    Ok(())
}

/// Several sheets of keys are not read together, since one may be called `Revoked`.
fn choose_sheet(
    book: &mut Workbook<'_>,
    chosen: Option<&str>,
    rows: &mut ParsedRows,
) -> Result<Option<String>, XlsxError> {
    let mut sheets = book.sheets_metadata().to_vec();
    sheets.retain(|sheet| sheet.typ == SheetType::WorkSheet);
    let names: Vec<&str> = sheets.iter().map(|sheet| &*sheet.name).collect();
    if let Some(chosen) = chosen {
        let name = names.iter().find(|name| name.eq_ignore_ascii_case(chosen));
        if name.is_none() {
            let reason = format!("The sheets are `{}`.", names.join("`, `"));
            rows.field_error(1, "--sheet", reason);
        }
        return Ok(name.map(|name| (*name).to_owned()));
    }

    let mut with_keys = Vec::new();
    let mut with_text = Vec::new();
    let mut visible = Vec::new();
    for sheet in &sheets {
        let top = grid::read_values(book, &sheet.name, MAX_PREAMBLE_ROWS)?;
        if top.is_empty() {
            continue;
        }
        with_text.push(&*sheet.name);
        if sheet.visible != SheetVisible::Visible {
            continue;
        }
        visible.push(&*sheet.name);
        if top
            .iter()
            .any(|(index, cells)| to_row(*index, cells, 0).is_header())
        {
            with_keys.push(&*sheet.name);
        }
    }
    if with_keys.len() > 1 {
        let names = with_keys.join("`, `");
        let reason = format!("The sheets `{names}` all hold keys. Name one with --sheet.");
        rows.line_error(1, reason);
        return Ok(None);
    }
    // Without any header, the first sheet is read so that the user is told what it lacks.
    let name = with_keys.first().or(visible.first()).copied();
    for other in with_text.into_iter().filter(|other| Some(*other) != name) {
        let text =
            format!("The sheet `{other}` is hidden or has no header of keys, and is not read.");
        rows.remark(Level::Note, 1, text);
    }
    Ok(name.map(str::to_owned))
}

fn read_sheet(
    book: &mut Workbook<'_>,
    bytes: &[u8],
    name: &str,
    rows: &mut ParsedRows,
) -> Result<(), XlsxError> {
    let mut package = Package::open(bytes, name)?;
    let grid = grid::read_sheet(book, &mut package, name)?;
    let hidden = package.hidden_rows()?;
    let top = || {
        let top = grid.iter().take(MAX_PREAMBLE_ROWS);
        top.map(|(index, cells)| to_row(*index, cells, 0))
    };
    let Some(header) = top().find(SheetRow::is_header) else {
        sheet::report_missing_header(|matches| Some(top().find(matches)?.line), rows);
        return Ok(());
    };
    let key_column = header.headings().position(|heading| heading == "key");
    // A row's index is one less than its number, so this starts below the header.
    let body = grid
        .iter()
        .filter(|(index, _)| **index as usize >= header.line);
    for (index, cells) in body.clone() {
        let line = *index as usize + 1;
        if hidden.contains(&line) {
            let text = "This row is hidden, and is imported like any other.";
            rows.remark(Level::Warning, line, text);
        }
        let key = key_column.and_then(|column| cells.get(&(column as u32)));
        if key.is_some_and(|key| key.is_number) {
            let text = "This key is stored as a number, so any zeros at its start are lost.";
            rows.remark(Level::Note, line, text);
        }
    }
    let body = body.map(|(index, cells)| to_row(*index, cells, header.cells.len()));
    sheet::read(&header, body, rows);
    Ok(())
}

/// A workbook leaves out empty cells, so the row is padded to `width`.
fn to_row(index: u32, cells: &BTreeMap<u32, GridCell>, width: usize) -> SheetRow {
    let last = cells.keys().next_back();
    let width = last.map_or(0, |last| *last as usize + 1).max(width);
    let text_at = |column| cells.get(&(column as u32)).map_or("", |cell| &*cell.text);
    let fault = cells.iter().find_map(|(column, cell)| {
        let letters = column_letters(*column);
        if cell.is_struck_through {
            return Some(format!(
                "Column {letters} is struck through. \
                 If the key is off, delete the row or say so in a `status` column."
            ));
        }
        Some(format!("Column {letters} {}.", cell.fault?))
    });
    SheetRow {
        line: index as usize + 1,
        cells: (0..width.min(MAX_COLUMNS)).map(text_at).collect(),
        fault,
    }
}

/// `A` for 0, and `AA` for 26.
fn column_letters(column: u32) -> String {
    let letter = char::from(b'A' + (column % 26) as u8);
    match column / 26 {
        0 => letter.into(),
        higher => format!("{}{letter}", column_letters(higher - 1)),
    }
}
