//! The config's `key_formats` and `key_defaults`.

use crate::model::form::form;
use crate::model::key_format::{KeyFormat, KeyFormats};

form! {
    /// What new keys begin with, in workspaces that have no `key_prefix`.
    pub struct KeyFormatsSection {
        /// `kw_sk_` unless given.
        secret: KeyFormat,
        /// `kw_pk_` unless given.
        publishable: KeyFormat,
    }
}

impl KeyFormatsSection {
    pub fn compile(self) -> KeyFormats {
        KeyFormats { secret: self.secret, publishable: self.publishable }
    }
}
