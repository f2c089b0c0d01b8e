//! What new keys begin with.

use super::form::text_type;
use super::key::KeyType;
use super::names::check_identifier;
use super::tenant::Workspace;

text_type! {
    /// The whole prefix of a key. `{workspace}` and `{org}` stand for those slugs.
    KeyFormat, None, |text| {
        let non_empty = text.replacen("{workspace}", "w", 1).replacen("{org}", "o", 1);
        match check_identifier(&non_empty, 64, "_-.") {
            Ok(_) => Ok(text),
            Err(_) => Err("Expected 1 to 64 letters, digits, `_`, `-` and `.`, with `{workspace}` and `{org}` once at most.".into()),
        }
    }
}

#[derive(Debug)]
pub struct KeyFormats {
    pub secret: Option<KeyFormat>,
    pub publishable: Option<KeyFormat>,
}

impl KeyFormats {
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
