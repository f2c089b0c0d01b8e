//! URLs with a query.

use super::format::url_encode;

/// A parameter whose value is empty is left out.
pub fn with_query<'a>(path: &str, params: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let params = params.into_iter().filter(|(_, value)| !value.is_empty());
    let pairs: Vec<_> = params
        .map(|(name, value)| format!("{}={}", url_encode(name), url_encode(value)))
        .collect();
    if pairs.is_empty() {
        return path.into();
    }
    format!("{path}?{}", pairs.join("&"))
}
