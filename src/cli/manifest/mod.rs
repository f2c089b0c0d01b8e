//! `keyward apply` and `keyward export`, which keep plans, organizations and workspaces in a file.

mod apply;
mod export;

pub use self::apply::ApplyCommand;
pub use self::export::ExportCommand;
