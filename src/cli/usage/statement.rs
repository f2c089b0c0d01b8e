//! Statements as text.

use serde_json::{Value, json};

use crate::cli::table::{self, TableColumn};

/// For a list of them.
pub const COLUMNS: &[TableColumn] = &[
    ("WORKSPACE", "/workspace"),
    ("PLAN", "/plan"),
    ("FROM", "/period/start"),
    ("UNTIL", "/period/end"),
    ("TOTAL", "/total"),
    ("CURRENCY", "/currency"),
];
const LINE_COLUMNS: &[TableColumn] = &[
    ("METER", "/meter"),
    ("QUANTITY", "/quantity"),
    ("ESTIMATED", "/estimated"),
    ("PREPAID", "/prepaid"),
    ("INCLUDED", "/included"),
    ("PRICE", "/price"),
    ("PER", "/per"),
    ("AMOUNT", "/amount"),
];

pub fn render(statement: &Value) -> String {
    let heading = json!({
        "workspace": statement["workspace"],
        "plan": statement["plan"],
        "from": statement["period"]["start"],
        "until": statement["period"]["end"],
        "currency": statement["currency"],
    });
    let lines = statement["lines"].as_array().map_or(&[][..], Vec::as_slice);
    let sums = json!({"base price": statement["base_price"], "total": statement["total"]});
    [
        table::render_fields(&heading),
        table::render(lines, LINE_COLUMNS),
        table::render_fields(&sums),
    ]
    .join("\n\n")
}
