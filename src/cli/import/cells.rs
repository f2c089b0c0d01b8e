//! Turns a cell's text into the JSON that its field takes.

use serde_json::Value;

#[derive(Clone, Copy, PartialEq)]
pub enum CellType {
    Text,
    /// Says whether the key works, also by being empty.
    Status,
    Boolean,
    Count,
    List,
    /// A list whose entries may themselves hold commas and semicolons.
    Uris,
    Object,
    /// It sets no field, and the user is warned of that.
    Ignored,
}

const SEPARATORS: [char; 3] = [',', ';', '|'];

/// Strips padding, the invisible marks that pasting leaves, and the `="..."` that keeps Excel from
/// seeing a number.
pub fn trim_cell(cell: &str) -> &str {
    let cell =
        cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
    cell.strip_prefix("=\"")
        .and_then(|rest| rest.strip_suffix('"'))
        .unwrap_or(cell)
}

/// A heading in lower case, without its spaces and punctuation.
pub fn normalize_heading(heading: &str) -> String {
    heading
        .chars()
        .filter(|c| c.is_alphanumeric())
        .flat_map(char::to_lowercase)
        .collect()
}

pub fn parse_bool(text: &str) -> Option<bool> {
    match text.to_lowercase().as_str() {
        "true" | "t" | "yes" | "y" | "1" | "1.0" => Some(true),
        "false" | "f" | "no" | "n" | "0" | "0.0" => Some(false),
        _ => None,
    }
}

/// Whether it is how a database, a language or a spreadsheet prints the lack of a value.
pub fn is_null_word(text: &str) -> bool {
    let words = [
        "null",
        "\\n",
        "nil",
        "none",
        "nan",
        "nat",
        "na",
        "n/a",
        "#n/a",
        "undefined",
        "-",
    ];
    let text = text.trim_matches(['(', ')', '<', '>', '[', ']']);
    words.iter().any(|word| word.eq_ignore_ascii_case(text))
}

impl CellType {
    pub fn parse(self, text: &str) -> Result<Value, &'static str> {
        match self {
            Self::Text | Self::Status | Self::Ignored => Ok(text.into()),
            Self::Boolean => parse_bool(text)
                .map(Into::into)
                .ok_or("Expected true or false."),
            Self::Count => parse_count(text)
                .map(Into::into)
                .ok_or("Expected a whole number in plain digits, such as 1000."),
            Self::List | Self::Uris if text.starts_with('[') => serde_json::from_str(text)
                .map_err(|_| "Expected a JSON list, or entries between commas."),
            Self::List => {
                let entries = text.split(|c: char| c.is_whitespace() || SEPARATORS.contains(&c));
                Ok(entries.filter(|entry| !entry.is_empty()).collect())
            }
            Self::Uris => Ok(text.split_whitespace().flat_map(split_uris).collect()),
            Self::Object => serde_json::from_str(text).map_err(
                |_| "Expected a JSON object. Or give each entry a column, such as `limits.hour`.",
            ),
        }
    }
}

/// `1,000` and `1.000` are one in some countries and a thousand in others, so neither is read.
fn parse_count(text: &str) -> Option<u64> {
    let text = [".0", ".00", ",0", ",00"]
        .iter()
        .find_map(|zeros| text.strip_suffix(zeros))
        .unwrap_or(text);
    let groups: Vec<_> = text
        .split([',', '.', ' ', '\u{a0}', '\u{202f}', '\'', '\u{2019}'])
        .collect();
    let may_be_decimal = groups.len() == 2 && text.contains([',', '.']);
    let mixes_separators = text.contains(',') && text.contains('.');
    let is_grouped_by_thousands = groups.iter().skip(1).all(|group| group.len() == 3);
    if may_be_decimal || mixes_separators || !is_grouped_by_thousands {
        return None;
    }
    groups.concat().parse().ok()
}

/// Splits at a separator only where another scheme follows it.
fn split_uris(text: &str) -> Vec<&str> {
    let mut uris = Vec::new();
    let mut start = 0;
    for (at, _) in text.match_indices(SEPARATORS) {
        if starts_with_scheme(&text[at + 1..]) {
            uris.push(text[start..at].trim_matches(SEPARATORS));
            start = at;
        }
    }
    uris.push(text[start..].trim_matches(SEPARATORS));
    uris.retain(|uri| !uri.is_empty());
    uris
}

fn starts_with_scheme(text: &str) -> bool {
    let is_scheme_char = |c: char| c.is_ascii_alphanumeric() || "+-.".contains(c);
    text.trim_start_matches(is_scheme_char).starts_with(":/")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_with_one_reading_is_read() {
        assert_eq!(
            ["1000", "1000.0", "1 000"].map(parse_count),
            [Some(1_000); 3]
        );
        assert_eq!(parse_count("1,000,000"), Some(1_000_000));
    }

    #[test]
    fn a_count_is_never_guessed() {
        assert_eq!(
            ["1,000", "1.000", "1,000.000", "1.5", "1E+06", "-1"].map(parse_count),
            [None; 6]
        );
    }

    #[test]
    fn a_uri_keeps_its_own_commas() {
        assert_eq!(
            split_uris("https://a.example/?x=1,2;app://back,"),
            ["https://a.example/?x=1,2", "app://back"]
        );
    }
}
