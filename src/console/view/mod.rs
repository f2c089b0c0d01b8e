//! The parts that pages are made of. `maud` escapes every text, and nothing here or in a page opts out of that.

pub mod charts;
mod components;
mod format;
mod layout;

pub use self::components::{
    StatusColor, badge, card, code_list, confirmation, definition_list, empty_state, pager, table,
    tabs,
};
pub use self::format::{
    date, format_count, format_duration, limits, relative_time, truncate, url_encode,
};
pub use self::layout::{ASSETS, HtmlPage};
pub use crate::rest::prose;
