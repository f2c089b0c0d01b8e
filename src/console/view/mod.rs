//! The HTML that pages are made of. `maud` escapes every text, and nothing here or in a page opts
//! out of that.

mod assets;
pub mod charts;
mod components;
mod filter_bar;
mod format;
mod layout;
mod navigation;
mod query;

pub use self::assets::ASSETS;
pub use self::components::{
    CONFIRMED_FIELD, SortLink, StatusColor, Tab, badge, cancel_button, card, code_list,
    confirmation, csrf_input, definition_list, empty_state, pager, sortable_table, stat_cards,
    table, tabs,
};
pub use self::filter_bar::{Filter, filter_bar, filter_values};
pub use self::format::{
    date, format_count, format_duration, limit_list, muted, named_limit_list, relative_time,
    truncate, url_encode,
};
pub use self::layout::HtmlPage;
pub use self::query::with_query;
pub use crate::rest::render_prose;
