//! The charts of each meter's use.

use std::collections::{BTreeSet, HashMap};

use maud::{Markup, html};

use super::range::{DateRange, iso_date};
use crate::console::request::PageRequest;
use crate::console::view::card;
use crate::console::view::charts::ChartLegend;
use crate::manage::Result;
use crate::model::form::Input;
use crate::model::usage::MeterItem;

/// One for each meter that the key, or else the workspace, has used in the range.
pub async fn render_meters(
    request: &PageRequest,
    range: &DateRange,
    key_id: Option<&str>,
) -> Result<Markup> {
    let mut query = range.query();
    if let Some(id) = key_id {
        query["key_id"] = id.into();
    }
    let items = request
        .call
        .meter_usage(request.slug(), Input::read(&query))
        .await?
        .items;
    let meters: BTreeSet<&str> = items.iter().map(|item| item.meter.as_str()).collect();
    Ok(html! {
        @for pair in Vec::from_iter(meters).chunks(2) {
            .row {
                @for meter in pair { (render_meter(meter, range, &items)) }
            }
        }
    })
}

fn render_meter(meter: &str, range: &DateRange, items: &[MeterItem]) -> Markup {
    let by_date: HashMap<&str, _> = items
        .iter()
        .filter(|item| item.meter == meter)
        .map(|item| (&*item.date, (item.quantity, item.estimated)))
        .collect();
    let figures = |day| by_date.get(&*iso_date(day)).copied().unwrap_or_default();
    let legend = ChartLegend {
        unit: meter,
        plain: "Reported",
        marked: "Estimated",
        mark: "estimated",
    };
    let title = format!("{meter} by {}", range.step_name());
    card(&title, range.chart(&legend, figures, |_| None))
}
