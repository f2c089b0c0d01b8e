//! The charts of each meter's use.

use std::collections::BTreeSet;

use maud::{Markup, html};
use serde_json::json;

use super::traffic::day_label;
use crate::console::request::PageRequest;
use crate::console::view::card;
use crate::console::view::charts::{ChartColumn, ChartLegend, column_chart};
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::usage::{Days, MeterItem};

/// One for each meter that the key, or else the workspace, has used in the last 30 days.
pub async fn render_meters(request: &PageRequest, key_id: Option<&str>) -> Result<Markup> {
    let query = match key_id {
        Some(id) => json!({"key_id": id}),
        None => json!({}),
    };
    let items = request
        .call
        .meter_usage(request.slug(), Input::read(&query))
        .await?
        .items;
    let meters: BTreeSet<&str> = items.iter().map(|item| item.meter.as_str()).collect();
    let days = Days::ending(request.now, 30);
    Ok(html! {
        @for pair in Vec::from_iter(meters).chunks(2) {
            .row {
                @for meter in pair { (card(&format!("{meter} by day"), daily_chart(meter, days, &items))) }
            }
        }
    })
}

fn daily_chart(meter: &str, days: Days, items: &[MeterItem]) -> Markup {
    let columns = days.iter().map(|day| {
        let date = day.date().to_string();
        let item = items
            .iter()
            .find(|item| item.meter == meter && item.date == date);
        ChartColumn {
            label: day_label(&date),
            total: item.map_or(0, |item| item.quantity),
            marked: item.map_or(0, |item| item.estimated),
        }
    });
    let legend = ChartLegend {
        unit: meter,
        plain: "Reported",
        marked: "Estimated",
        mark: "estimated",
    };
    let description = format!("Use of {meter} on each of the last 30 days");
    column_chart(&description, &legend, &columns.collect::<Vec<_>>())
}
