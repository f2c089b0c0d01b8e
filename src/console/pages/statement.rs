//! The cards that show what workspaces owe.

use maud::{Markup, html};

use crate::console::view::{card, format_count, muted, table};
use crate::model::time::Timestamp;
use crate::model::usage::{Period, Statement, StatementLine};

const COLUMNS: [&str; 6] = [
    "For",
    "#Quantity",
    "#Prepaid",
    "#Included",
    "#Price",
    "#Amount",
];

const MAX_TOTALS: usize = 100;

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

    let title = format!("Statement, {}", describe_period(statement.period));
    card(&title, table(&COLUMNS, rows))
}

/// One row for each workspace.
pub fn render_totals(statements: &[Statement]) -> Markup {
    let rows = statements.iter().take(MAX_TOTALS).map(render_total);
    let body = html! {
        (table(&["Workspace", "Plan", "Period", "#Total"], rows))
        @if statements.len() > MAX_TOTALS {
            p.muted.inset {
                "These are the first " (MAX_TOTALS) " of " (format_count(statements.len() as u64))
                ". The download has them all."
            }
        }
    };
    card("Statements", body)
}

fn render_total(statement: &Statement) -> Vec<Markup> {
    let slug = &statement.workspace;
    let month = statement.period.start.date().strftime("%Y-%m");
    let workspace = html! {
        @if statement.deleted_at.is_some() {
            (slug) small { "deleted" }
        } @else {
            a href={ "/console/w/" (slug) "/billing?month=" (month) } { (slug) }
        }
    };
    vec![
        workspace,
        html! { (statement.plan) },
        html! { (describe_period(statement.period)) },
        html! { (statement.total) @if let Some(currency) = &statement.currency { " " (currency) } },
    ]
}

fn describe_period(period: Period) -> String {
    let day = |time: Timestamp| time.date().strftime("%-d %b %Y").to_string();
    format!("{} to {}", day(period.start), day(period.end.plus(-1)))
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
