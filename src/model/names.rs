//! Names and ids. Each is safe to put in a header, a log line and a URL as it is, except the free
//! texts at the end.

use sha2::{Digest, Sha256};

use super::form::text_type;

/// Text that has passed its type's check.
pub trait Checked: std::ops::Deref<Target = str> {
    /// Wraps text that was checked before it was stored, or that Keyward made.
    fn new_unchecked(text: &str) -> Self;
}

/// The name of the organization and of the plan that always exist.
pub const DEFAULT_NAME: &str = "default";

/// Accepts 1 to `max` ASCII letters, digits and characters out of `marks`, but not dots alone.
pub fn check_identifier<'a>(text: &'a str, max: usize, marks: &str) -> Result<&'a str, String> {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || marks.as_bytes().contains(&byte);
    // Dots alone would be a dot segment in the REST API's own paths.
    if (1..=max).contains(&text.len())
        && text.bytes().all(is_allowed)
        && text.bytes().any(|byte| byte != b'.')
    {
        Ok(text)
    } else {
        Err(format!(
            "Expected 1 to {max} ASCII letters, digits or characters out of `{marks}`."
        ))
    }
}

/// Accepts one line of `min` to `max` characters, without the white space around it.
pub fn check_single_line(text: &str, min: usize, max: usize) -> Result<&str, String> {
    if text.trim_matches(' ').chars().any(char::is_control) {
        return Err("Control characters are not allowed.".into());
    }
    let text = text.trim();
    if (min..=max).contains(&text.chars().count()) {
        Ok(text)
    } else {
        Err(format!("Expected {min} to {max} characters."))
    }
}

fn check_slug(text: &str) -> Result<&str, String> {
    let is_allowed = |byte: u8| byte.is_ascii_lowercase() || byte.is_ascii_digit() || byte == b'-';
    if text.len() <= 64
        && text.starts_with(|first: char| first.is_ascii_lowercase())
        && text.bytes().all(is_allowed)
    {
        Ok(text)
    } else {
        Err(
            "Expected a lower-case letter, then up to 63 lower-case letters, digits or hyphens."
                .into(),
        )
    }
}

text_type! {
    /// Names an organization or a workspace.
    Slug, Some("^[a-z][a-z0-9-]{0,63}$"), check_slug
}
text_type! {
    /// Names a site. Unique across all workspaces.
    SiteId, Some("^[A-Za-z0-9_-]{1,64}$"), |text| check_identifier(text, 64, "_-")
}
text_type! {
    /// Names a plan.
    PlanName, Some("^[A-Za-z0-9_.-]{1,64}$"), |text| check_identifier(text, 64, "_.-")
}
text_type! {
    /// Names a role within a workspace.
    RoleName, Some("^[A-Za-z0-9_.-]{1,64}$"), |text| check_identifier(text, 64, "_.-")
}
text_type! {
    /// Names a subscriber within a workspace.
    SubscriberId,
    Some("^[A-Za-z0-9_.:@|+=-]{1,128}$"),
    |text| check_identifier(text, 128, "_.:@|+=-")
}
text_type! {
    /// Names a key. It is no secret.
    KeyId, Some("^[A-Za-z0-9_.-]{1,64}$"), |text| check_identifier(text, 64, "_.-")
}
text_type! {
    /// Names a use case of the config.
    UseCase, Some("^[A-Za-z0-9_.-]{1,64}$"), |text| check_identifier(text, 64, "_.-")
}
text_type! {
    /// What a workspace's new keys begin with, before `_sk_` or `_pk_`. It overrides the config's
    /// `key_formats`.
    KeyPrefix, Some("^[A-Za-z0-9_-]{1,16}$"), |text| check_identifier(text, 16, "_-")
}
text_type! {
    /// The end of an `x-keyward-meta-` header's name.
    MetadataName, Some("^[A-Za-z0-9_-]{1,40}$"), |text| check_identifier(text, 40, "_-")
}
text_type! {
    /// A name for people, of 1 to 128 characters.
    Name, None, |text| check_single_line(text, 1, 128)
}
text_type! {
    /// A key's name for people, of 1 to 100 characters.
    KeyName, None, |text| check_single_line(text, 1, 100)
}
text_type! {
    /// Up to 500 characters.
    Description, None, |text| check_free_text(text, 500)
}
text_type! {
    /// Up to 256 characters. The upstream receives it percent-encoded.
    MetadataValue, None, |text| check_free_text(text, 256)
}

fn check_free_text(text: &str, max: usize) -> Result<&str, String> {
    if text.contains('\0') {
        Err("The NUL character is not allowed.".into())
    } else if text.chars().count() > max {
        Err(format!("Expected at most {max} characters."))
    } else {
        Ok(text)
    }
}

impl KeyId {
    /// Ids sort by the time they were made, which is what lists are paged by.
    pub fn generate() -> Self {
        Self::new_unchecked(&uuid::Uuid::now_v7().to_string())
    }
}

/// A workspace's identity in the store. Unlike a slug, it is never used twice.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize,
)]
pub struct WorkspaceId(pub i64);

impl WorkspaceId {
    pub fn generate() -> Self {
        Self(rand::random_range(1..=i64::MAX))
    }

    /// The id of a workspace that only a static key names. It is negative, so no stored workspace
    /// has it. Usage and counters are stored under it, so the way it is derived must not change.
    pub fn for_static_workspace(slug: &Slug) -> Self {
        let digest = Sha256::digest(slug.as_bytes());
        let first_bytes = std::array::from_fn(|index| digest[index]);
        let sign_bit = i64::MIN;
        Self(i64::from_be_bytes(first_bytes) | sign_bit)
    }
}
