//! Finds the cells in which a part of the text is struck through. calamine reports only a whole
//! cell's style.

use std::collections::HashSet;

use calamine::XlsxError;
use quick_xml::events::{BytesStart, Event};

use super::package::{Package, attributes_of, is_false};

/// Each cell's row and column, from 0.
pub fn struck_cells(package: &mut Package<'_>) -> Result<Vec<(u32, u32)>, XlsxError> {
    let struck_strings = struck_shared_strings(package)?;
    let mut struck = Vec::new();
    // These count from 1. A row or a cell that does not give its place follows the one before.
    let mut row = 0_u32;
    let mut column = 0_u32;
    let mut is_in_cell = false;
    let mut is_shared = false;
    let part = package.sheet_part.clone();
    package.visit(&part, |event| {
        let mut is_struck = false;
        match event {
            Event::Start(tag) if tag.local_name().as_ref() == "row" => {
                let [number] = attributes_of(tag, ["r"])?;
                row = number.parse().unwrap_or(row.saturating_add(1));
                column = 0;
            }
            Event::Start(tag) if tag.local_name().as_ref() == "c" => {
                let [reference, kind] = attributes_of(tag, ["r", "t"])?;
                (row, column) =
                    parse_reference(&reference).unwrap_or((row, column.saturating_add(1)));
                is_in_cell = true;
                is_shared = kind == "s";
            }
            Event::End(tag) if tag.local_name().as_ref() == "c" => is_in_cell = false,
            Event::Start(tag) => is_struck = is_in_cell && strikes(tag)?,
            Event::Text(text) if is_in_cell && is_shared => {
                let index = text.trim().parse();
                is_struck = index.is_ok_and(|index| struck_strings.contains(&index));
            }
            _ => {}
        }
        if is_struck {
            struck.push((row.saturating_sub(1), column.saturating_sub(1)));
        }
        Ok(())
    })?;
    Ok(struck)
}

fn struck_shared_strings(package: &mut Package<'_>) -> Result<HashSet<usize>, XlsxError> {
    let mut struck = HashSet::new();
    let Some(part) = package.shared_strings_part() else {
        return Ok(struck);
    };
    let mut index = 0;
    package.visit(&part, |event| {
        match event {
            Event::Start(tag) if strikes(tag)? => {
                struck.insert(index);
            }
            Event::End(tag) if tag.local_name().as_ref() == "si" => index += 1,
            _ => {}
        }
        Ok(())
    })?;
    Ok(struck)
}

fn strikes(tag: &BytesStart<'_>) -> Result<bool, XlsxError> {
    if tag.local_name().as_ref() != "strike" {
        return Ok(false);
    }
    let [value] = attributes_of(tag, ["val"])?;
    Ok(!is_false(&value))
}

/// `(7, 28)` for `AB7`.
fn parse_reference(reference: &str) -> Option<(u32, u32)> {
    let (letters, digits) = reference.split_at(reference.find(|c: char| c.is_ascii_digit())?);
    let mut column = 0_u32;
    for letter in letters.chars() {
        column = column
            .checked_mul(26)?
            .checked_add(letter.to_digit(36)? - 9)?;
    }
    Some((digits.parse().ok()?, column))
}
