//! Permissions, and what a wildcard covers.

use super::form::text_type;

/// Satisfies every permission and service check.
pub const ADMIN: &str = "admin";
pub const KEYS_MANAGE: &str = "keys:manage";
pub const ANALYTICS_READ: &str = "analytics:read";
pub const PROXY_WRITE: &str = "proxy:write";

text_type! {
    /// Such as `blog:posts.read`. One that ends in `:*` or `.*` covers everything under it.
    Permission,
    Some(r"^[A-Za-z0-9_.:/-]{1,128}$|^[A-Za-z0-9_.:/-]{0,126}[:.]\*$"),
    check_permission
}

fn check_permission(text: &str) -> Result<&str, String> {
    let without_wildcard = text
        .strip_suffix('*')
        .filter(|stem| stem.ends_with([':', '.']))
        .unwrap_or(text);
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-.:/".contains(&byte);
    if (1..=128).contains(&text.len()) && without_wildcard.bytes().all(is_allowed) {
        return Ok(text);
    }
    Err("Expected 1 to 128 ASCII letters, digits or `_-.:/`, which may end in `:*` or `.*`.".into())
}

/// Whether holding `held` gives all that `wanted` does. `wanted` may be a wildcard too.
pub fn covers(held: impl AsRef<[u8]>, wanted: &str) -> bool {
    let held = held.as_ref();
    let wanted = wanted.as_bytes();
    if held == wanted || held == ADMIN.as_bytes() {
        return true;
    }
    held.strip_suffix(b"*")
        .is_some_and(|stem| wanted.starts_with(stem))
}

/// Whether `held` lets its holder make keys.
pub fn manages_keys(held: &str) -> bool {
    covers(held, KEYS_MANAGE)
}

/// The bytes that the permissions take in a header, each with a comma.
pub fn joined_len<'a>(permissions: impl IntoIterator<Item = &'a Permission>) -> usize {
    permissions
        .into_iter()
        .map(|permission| permission.len() + 1)
        .sum()
}
