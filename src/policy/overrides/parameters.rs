//! The query and form parameters that override the method, in every spelling that a framework
//! reads.

use percent_encoding::percent_decode;

use crate::policy::request::is_spelling_of;

/// Any punctuation may stand for `_` or `-`: PHP reads `.method` as `_method`, and Google's APIs
/// have `$httpMethod`.
const PARAMETERS: [&str; 5] = [
    "_method",
    "_httpmethod",
    "x-http-method-override",
    "x-http-method",
    "x-method-override",
];

/// The still encoded value of each parameter of a query or a form that may name a method.
pub fn method_parameters(pairs: &[u8]) -> impl Iterator<Item = &[u8]> {
    // Some servers split at `;` too.
    pairs
        .split(|byte| b"&;".contains(byte))
        .filter_map(value_if_method_parameter)
}

fn value_if_method_parameter(pair: &[u8]) -> Option<&[u8]> {
    let equals = pair.iter().position(|byte| *byte == b'=')?;
    let name = &pair[..equals];
    // Decoding allocates, so ordinary names are ruled out first.
    let mentions_method = |part: &[u8]| part.eq_ignore_ascii_case(b"method");
    let is_candidate = name.contains(&b'%') || name.windows(6).any(mentions_method);
    if is_candidate && is_method_parameter(&form_decode(name)) {
        return Some(&pair[equals + 1..]);
    }
    None
}

/// Whether any framework reads this decoded name as one of [`PARAMETERS`].
pub fn is_method_parameter(name: &str) -> bool {
    // PHP drops the spaces before a name, and everything from a NUL on.
    let name = name
        .trim_start_matches(' ')
        .split('\0')
        .next()
        .unwrap_or_default();
    // Decoders drop a byte-order mark.
    let name = name.trim_start_matches('\u{feff}');
    // Rails and Express read `_method[]` as `_method`.
    let without_subscript = name
        .match_indices('[')
        .find(|(at, _)| *at > 0)
        .map_or(name, |(at, _)| &name[..at]);
    let without_brackets = name.trim_matches(['[', ']']);
    // `URLSearchParams` drops a question mark.
    let without_question_mark = without_subscript.trim_start_matches('?');

    is_listed(without_subscript) || is_listed(without_brackets) || is_listed(without_question_mark)
}

fn is_listed(name: &str) -> bool {
    PARAMETERS
        .iter()
        .any(|known| is_spelling_of(name.as_bytes(), known))
}

/// Decodes percent-escapes, and reads `+` as a space.
pub fn form_decode(text: &[u8]) -> String {
    percent_decode(text).decode_utf8_lossy().replace('+', " ")
}
