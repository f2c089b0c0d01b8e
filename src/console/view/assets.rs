//! The stylesheet, the script and the icon, which are compiled into the binary.

use std::sync::LazyLock;

pub struct Asset {
    name: &'static str,
    pub content_type: &'static str,
    pub content: &'static str,
}

pub const STYLESHEET: Asset = Asset {
    name: "console.css",
    content_type: "text/css",
    content: concat!(
        include_str!("../assets/console.css"),
        include_str!("../assets/forms.css"),
        include_str!("../assets/charts.css"),
        include_str!("../assets/filters.css"),
        include_str!("../assets/phone.css"),
    ),
};
pub const SCRIPT: Asset = Asset {
    name: "console.js",
    content_type: "text/javascript",
    content: include_str!("../assets/console.js"),
};
pub const ICON: Asset = Asset {
    name: "icon.svg",
    content_type: "image/svg+xml",
    content: include_str!("../assets/icon.svg"),
};
pub const ASSETS: [Asset; 3] = [STYLESHEET, SCRIPT, ICON];

static VERSION: LazyLock<u32> =
    LazyLock::new(|| crc32fast::hash(ASSETS.map(|asset| asset.content).concat().as_bytes()));

impl Asset {
    pub fn path(&self) -> String {
        format!("/console/assets/{}", self.name)
    }

    /// The path, with a query that changes whenever any asset does.
    pub fn versioned_url(&self) -> String {
        format!("{}?v={:x}", self.path(), *VERSION)
    }
}
