//! Finds a sheet's hidden rows, which calamine does not report.

use std::collections::HashSet;
use std::io::{BufReader, Cursor};

use calamine::XlsxError;
use quick_xml::events::Event;
use quick_xml::{Reader, XmlVersion};
use zip::ZipArchive;

type Archive<'a> = ZipArchive<Cursor<&'a [u8]>>;

/// The numbers of the rows that are hidden, by hand or by a filter.
pub fn hidden_rows(bytes: &[u8], sheet: &str) -> Result<HashSet<usize>, XlsxError> {
    let mut archive = ZipArchive::new(Cursor::new(bytes))?;
    let sheets = attributes(&mut archive, "xl/workbook.xml", "sheet", ["name", "id"])?;
    let links = "xl/_rels/workbook.xml.rels";
    let links = attributes(&mut archive, links, "Relationship", ["Id", "Target"])?;
    let target = look_up(&sheets, sheet).and_then(|id| look_up(&links, id));
    let target = target.ok_or(XlsxError::RelationshipNotFound)?;
    let part = match target.strip_prefix('/') {
        Some(from_root) => from_root.to_owned(),
        None => format!("xl/{target}"),
    };

    let mut hidden = HashSet::new();
    let mut number = 0_usize;
    for [given_number, is_hidden] in attributes(&mut archive, &part, "row", ["r", "hidden"])? {
        number = given_number.parse().unwrap_or(number.saturating_add(1));
        if matches!(&*is_hidden, "1" | "true") {
            hidden.insert(number);
        }
    }
    Ok(hidden)
}

fn look_up<'a>(pairs: &'a [[String; 2]], wanted: &str) -> Option<&'a str> {
    let [_, value] = pairs.iter().find(|[key, _]| key == wanted)?;
    Some(value)
}

/// Two attributes of each such element in a part of the archive. One that is absent is empty.
fn attributes(
    archive: &mut Archive<'_>,
    part: &str,
    element: &str,
    names: [&str; 2],
) -> Result<Vec<[String; 2]>, XlsxError> {
    let mut reader = Reader::from_reader(BufReader::new(archive.by_name(part)?));
    let mut buffer = Vec::new();
    let mut found = Vec::new();
    loop {
        buffer.clear();
        let tag = match reader.read_event_into(&mut buffer)? {
            Event::Start(tag) | Event::Empty(tag) if tag.local_name().as_ref() == element => tag,
            Event::Eof => return Ok(found),
            _ => continue,
        };
        let mut values = [String::new(), String::new()];
        for attribute in tag.attributes().flatten() {
            let name = attribute.key.local_name();
            if let Some(index) = names.iter().position(|wanted| *wanted == name.as_ref()) {
                values[index] = attribute.normalized_value(XmlVersion::Implicit1_0)?.into();
            }
        }
        found.push(values);
    }
}
