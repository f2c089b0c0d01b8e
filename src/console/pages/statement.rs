//! The card that shows what a workspace owes.

use maud::{Markup, html};

use crate::console::view::{card, format_count, muted, table};
use crate::model::time::Timestamp;
use crate::model::usage::{Statement, StatementLine};

const COLUMNS: [&str; 6] = [
    "For",
    "#Quantity",
    "#Prepaid",
    "#Included",
    "#Price",
    "#Amount",
];

/// Empty if the plan has no prices.
pub fn render_statement(statement: &Statement) -> Markup {
    let Some(currency) = &statement.currency else {
        return html! {};
    };
    let sum_row = |label: Markup, amount: Markup| {
        let mut cells = vec![label];
        cells.resize(COLUMNS.len() - 1, html! {});
        cells.push(amount);
        cells
    };
    let base_price = html! { "Base price" small { "of the plan " (statement.plan) } };
    let mut rows = vec![sum_row(base_price, html! { (statement.base_price) })];
    rows.extend(statement.lines.iter().map(render_line));
    let total = html! { strong { (statement.total) " " (currency) } };
    rows.push(sum_row(html! { strong { "Total" } }, total));

    let period = statement.period;
    let day = |time: Timestamp| time.date().strftime("%-d %b %Y").to_string();
    let title = format!(
        "Statement, {} to {}",
        day(period.start),
        day(period.end.plus(-1))
    );
    card(&title, table(&COLUMNS, rows))
}

fn render_line(line: &StatementLine) -> Vec<Markup> {
    let quantity = html! {
        (format_count(line.quantity))
        @if line.estimated > 0 { small { (format_count(line.estimated)) " estimated" } }
    };
    let price = match (&line.price, line.per) {
        (Some(price), Some(per)) => html! { (price) " per " (format_count(per)) },
        _ => muted("None"),
    };
    vec![
        html! { code { (line.meter) } },
        quantity,
        html! { (format_count(line.prepaid)) },
        html! { (format_count(line.included)) },
        price,
        html! { (line.amount) },
    ]
}
