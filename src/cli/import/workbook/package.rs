//! Reads from a workbook's own XML what calamine does not report.

use std::collections::HashSet;
use std::io::{BufReader, Cursor};

use calamine::XlsxError;
use quick_xml::events::{BytesStart, Event};
use quick_xml::{Reader, XmlVersion};
use zip::ZipArchive;

const WORKBOOK_PART: &str = "xl/workbook.xml";

pub struct Package<'a> {
    archive: ZipArchive<Cursor<&'a [u8]>>,
    /// Where in the archive the chosen sheet is.
    pub sheet_part: String,
}

impl<'a> Package<'a> {
    pub fn open(bytes: &'a [u8], sheet: &str) -> Result<Self, XlsxError> {
        let mut package = Self {
            archive: ZipArchive::new(Cursor::new(bytes))?,
            sheet_part: String::new(),
        };
        let sheets = package.attributes(WORKBOOK_PART, "sheet", ["name", "id"])?;
        let links = "xl/_rels/workbook.xml.rels";
        let links = package.attributes(links, "Relationship", ["Id", "Target"])?;
        let target = look_up(&sheets, sheet).and_then(|id| look_up(&links, id));
        let target = target.ok_or(XlsxError::RelationshipNotFound)?;
        package.sheet_part = match target.strip_prefix('/') {
            Some(from_root) => from_root.to_owned(),
            None => format!("xl/{target}"),
        };
        Ok(package)
    }

    /// The numbers of the rows that are hidden, by hand or by a filter.
    pub fn hidden_rows(&mut self) -> Result<HashSet<usize>, XlsxError> {
        let mut hidden = HashSet::new();
        let mut number = 0_usize;
        let part = self.sheet_part.clone();
        for [given_number, is_hidden] in self.attributes(&part, "row", ["r", "hidden"])? {
            number = given_number.parse().unwrap_or(number.saturating_add(1));
            if is_true(&is_hidden) {
                hidden.insert(number);
            }
        }
        Ok(hidden)
    }

    /// Whether the workbook says that the saved results of its formulas are not to be trusted. A
    /// library that cannot calculate, such as XlsxWriter, says so and saves 0 for each.
    pub fn has_stale_results(&mut self) -> Result<bool, XlsxError> {
        let names = ["fullCalcOnLoad", "calcCompleted", "calcMode", "calcOnSave"];
        let settings = self.attributes(WORKBOOK_PART, "calcPr", names)?;
        Ok(settings.iter().any(|[on_load, completed, mode, on_save]| {
            is_true(on_load) || is_false(completed) || (mode == "manual" && is_false(on_save))
        }))
    }

    /// `None` if the workbook has none. As in calamine, the case of its name does not matter.
    pub fn shared_strings_part(&self) -> Option<String> {
        let mut names = self.archive.file_names().flatten();
        let name = names.find(|name| name.eq_ignore_ascii_case("xl/sharedStrings.xml"))?;
        Some(name.into())
    }

    /// These attributes of each such element in a part.
    fn attributes<const N: usize>(
        &mut self,
        part: &str,
        element: &str,
        names: [&str; N],
    ) -> Result<Vec<[String; N]>, XlsxError> {
        let mut found = Vec::new();
        self.visit(part, |event| {
            if let Event::Start(tag) = event
                && tag.local_name().as_ref() == element
            {
                found.push(attributes_of(tag, names)?);
            }
            Ok(())
        })?;
        Ok(found)
    }

    /// Hands over each event of a part. An empty element comes as a start and an end.
    pub fn visit(
        &mut self,
        part: &str,
        mut visit: impl FnMut(&Event<'_>) -> Result<(), XlsxError>,
    ) -> Result<(), XlsxError> {
        let mut reader = Reader::from_reader(BufReader::new(self.archive.by_name(part)?));
        reader.config_mut().expand_empty_elements = true;
        let mut buffer = Vec::new();
        loop {
            buffer.clear();
            match reader.read_event_into(&mut buffer)? {
                Event::Eof => return Ok(()),
                event => visit(&event)?,
            }
        }
    }
}

/// One that is absent is empty.
pub fn attributes_of<const N: usize>(
    tag: &BytesStart<'_>,
    names: [&str; N],
) -> Result<[String; N], XlsxError> {
    let mut values = names.map(|_| String::new());
    for attribute in tag.attributes().flatten() {
        let name = attribute.key.local_name();
        if let Some(index) = names.iter().position(|wanted| *wanted == name.as_ref()) {
            values[index] = attribute.normalized_value(XmlVersion::Implicit1_0)?.into();
        }
    }
    Ok(values)
}

fn is_true(attribute: &str) -> bool {
    matches!(attribute, "1" | "true")
}

pub fn is_false(attribute: &str) -> bool {
    matches!(attribute, "0" | "false")
}

fn look_up<'a>(pairs: &'a [[String; 2]], wanted: &str) -> Option<&'a str> {
    let [_, value] = pairs.iter().find(|[key, _]| key == wanted)?;
    Some(value)
}
