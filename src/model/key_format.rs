//! What new keys begin with.

use super::form::text_type;
use super::key::KeyType;
use super::names::check_identifier;
use super::tenant::Workspace;

text_type! {
    /// The whole prefix of a key. `{workspace}` and `{org}` stand for those slugs.
    KeyFormat, None, check_key_format
}

fn check_key_format(text: &str) -> Result<&str, String> {
    let example = text
        .replacen("{workspace}", "w", 1)
        .replacen("{org}", "o", 1);
    if check_identifier(&example, 64, "_-.").is_err() {
        let reason = "Expected 1 to 64 letters, digits, `_`, `-` and `.`, with `{workspace}` and \
                      `{org}` once at most.";
        return Err(reason.into());
    }
    Ok(text)
}

#[derive(Debug)]
pub struct KeyFormats {
    pub secret: Option<KeyFormat>,
    pub publishable: Option<KeyFormat>,
}

impl KeyFormats {
    /// The prefix of a new key: the workspace's own, else the config's format, else `kw_`.
    pub fn prefix(&self, workspace: &Workspace, r#type: KeyType) -> String {
        let (format, kind) = match r#type {
            KeyType::Secret => (&self.secret, "sk"),
            KeyType::Publishable => (&self.publishable, "pk"),
        };
        match (&workspace.key_prefix, format) {
            (Some(own), _) => format!("{own}_{kind}_"),
            (None, Some(format)) => format
                .replace("{workspace}", &workspace.slug)
                .replace("{org}", &workspace.org),
            (None, None) => format!("kw_{kind}_"),
        }
    }
}
