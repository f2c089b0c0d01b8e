//! Turns a cell's text into the JSON that its field takes.

use serde_json::Value;

#[derive(Clone, Copy, PartialEq)]
pub enum CellType {
    Text,
    /// Says whether the key works, also by being empty.
    Status,
    Switch,
    Count,
    List,
    /// A list whose entries may themselves hold commas and semicolons.
    Uris,
    Object,
}

const SEPARATORS: [char; 3] = [',', ';', '|'];

/// Strips padding, the invisible marks that pasting leaves, and the `="..."` that keeps Excel from seeing a number.
pub fn bare(cell: &str) -> &str {
    let cell =
        cell.trim_matches(|c: char| c.is_whitespace() || matches!(c, '\u{feff}' | '\u{200b}'));
    cell.strip_prefix("=\"")
        .and_then(|rest| rest.strip_suffix('"'))
        .unwrap_or(cell)
}

pub fn switch(text: &str) -> Option<bool> {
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
    pub fn read(self, text: &str) -> Result<Value, &'static str> {
        match self {
            Self::Text | Self::Status => Ok(text.into()),
            Self::Switch => switch(text)
                .map(Into::into)
                .ok_or("Expected true or false."),
            Self::Count => count(text)
                .map(Into::into)
                .ok_or("Expected a whole number in plain digits, such as 1000."),
            Self::List | Self::Uris if text.starts_with('[') => serde_json::from_str(text)
                .map_err(|_| "Expected a JSON list, or entries between commas."),
            Self::List => {
                let entries = text.split(|c: char| c.is_whitespace() || SEPARATORS.contains(&c));
                Ok(entries.filter(|entry| !entry.is_empty()).collect())
            }
            Self::Uris => Ok(text.split_whitespace().flat_map(uris).collect()),
            Self::Object => serde_json::from_str(text).map_err(
                |_| "Expected a JSON object. Or give each entry a column, such as `limits.hour`.",
            ),
        }
    }
}

/// `1,000` and `1.000` are one in some countries and a thousand in others, so neither is read.
fn count(text: &str) -> Option<u64> {
    let text = [".0", ".00", ",0", ",00"]
        .iter()
        .find_map(|zeros| text.strip_suffix(zeros))
        .unwrap_or(text);
    let groups: Vec<_> = text
        .split([',', '.', ' ', '\u{a0}', '\u{202f}', '\'', '\u{2019}'])
        .collect();
    let two_readings =
        groups.len() == 2 && text.contains([',', '.']) || text.contains(',') && text.contains('.');
    let thousands = groups.iter().skip(1).all(|group| group.len() == 3);
    groups
        .concat()
        .parse()
        .ok()
        .filter(|_| thousands && !two_readings)
}

/// Splits only where another scheme begins.
fn uris(text: &str) -> Vec<&str> {
    let in_scheme = |c: char| c.is_ascii_alphanumeric() || "+-.".contains(c);
    let cuts = text.match_indices(SEPARATORS).map(|(at, _)| at);
    let cuts = cuts
        .filter(|at| {
            text[at + 1..]
                .trim_start_matches(in_scheme)
                .starts_with(":/")
        })
        .chain([text.len()]);
    let parts = cuts.scan(0, |start, end| {
        Some(&text[std::mem::replace(start, end)..end])
    });
    parts
        .map(|uri| uri.trim_matches(SEPARATORS))
        .filter(|uri| !uri.is_empty())
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_count_is_never_guessed() {
        assert_eq!(["1000", "1000.0", "1 000"].map(count), [Some(1_000); 3]);
        assert_eq!(count("1,000,000"), Some(1_000_000));
        assert_eq!(
            ["1,000", "1.000", "1,000.000", "1.5", "1E+06", "-1"].map(count),
            [None; 6]
        );
    }

    #[test]
    fn a_uri_keeps_its_own_commas() {
        assert_eq!(
            uris("https://a.example/?x=1,2;app://back,"),
            ["https://a.example/?x=1,2", "app://back"]
        );
    }
}
