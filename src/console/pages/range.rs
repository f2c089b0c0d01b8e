//! The days that a page's charts cover: read from its URL, chosen with a picker, and divided into
//! columns.

use maud::{Markup, html};
use serde_json::{Value, json};

use crate::console::request::PageRequest;
use crate::console::view::charts::{ChartColumn, ChartLegend, column_chart};
use crate::console::view::{Tab, render_prose, tabs, with_query};
use crate::model::form::Input;
use crate::model::time::{DAY, Timestamp};
use crate::model::usage::{Days, Range};

const DEFAULT_DAYS: i64 = 30;
const DATE_FORMAT: &str = "%-d %b %Y";
/// The parameters that choose a range, and those that do not outlast the choice.
const REPLACED_PARAMS: [&str; 5] = ["range", "from", "to", "cursor", "done"];

struct Preset {
    /// Its value of `?range=`. Unlike dates, it stays current in a bookmark.
    name: &'static str,
    tab: &'static str,
    label: &'static str,
    days: fn(Timestamp) -> Days,
}

static PRESETS: [Preset; 6] = [
    Preset {
        name: "today",
        tab: "Today",
        label: "Today",
        days: |now| Days::ending(now, 1),
    },
    Preset {
        name: "7d",
        tab: "7 days",
        label: "Last 7 days",
        days: |now| Days::ending(now, 7),
    },
    Preset {
        name: "",
        tab: "30 days",
        label: "Last 30 days",
        days: |now| Days::ending(now, DEFAULT_DAYS),
    },
    Preset {
        name: "90d",
        tab: "90 days",
        label: "Last 90 days",
        days: |now| Days::ending(now, 90),
    },
    Preset {
        name: "month",
        tab: "This month",
        label: "This month",
        days: month_until,
    },
    Preset {
        name: "last-month",
        tab: "Last month",
        label: "Last month",
        days: |now| month_until(now.month_bounds().0.plus(-DAY)),
    },
];

fn month_until(day: Timestamp) -> Days {
    Days {
        first: day.month_bounds().0,
        last: day.floor(DAY),
    }
}

/// What one column of a chart stands for. Each keeps a chart under 100 columns.
#[derive(Clone, Copy)]
enum Step {
    Day,
    Week,
    Month,
}

impl Step {
    /// Weeks begin on Monday.
    fn begins_on(self, day: Timestamp) -> bool {
        match self {
            Self::Day => true,
            Self::Week => day.date().weekday() == jiff::civil::Weekday::Monday,
            Self::Month => day.date().day() == 1,
        }
    }
}

pub struct DateRange {
    pub days: Days,
    preset: Option<&'static Preset>,
    /// Why the URL's dates were not taken.
    error: Option<String>,
}

impl DateRange {
    /// Dates that make no range give way to the default, and the picker says why.
    pub fn of(request: &PageRequest) -> Self {
        let mut dates = json!({});
        for name in ["from", "to"] {
            let value = request.query.get(name).trim();
            if !value.is_empty() {
                dates[name] = value.into();
            }
        }
        if dates == json!({}) {
            return Self::preset(request.query.get("range"), request.now);
        }
        let Input { form, mut issues } = Input::<Range>::read(&dates);
        let mut days = form.days(DEFAULT_DAYS, request.now, &mut issues);
        days.first = days.first.max(Timestamp(0));
        match issues.into_vec().first() {
            None => Self {
                days,
                preset: None,
                error: None,
            },
            Some(issue) => Self {
                error: Some(format!("`{}`: {}", issue.path, issue.reason)),
                ..Self::preset("", request.now)
            },
        }
    }

    fn preset(name: &str, now: Timestamp) -> Self {
        let find = |name: &str| PRESETS.iter().find(|preset| preset.name == name);
        let preset = find(name).or_else(|| find(""));
        Self {
            days: preset.map_or(Days::ending(now, DEFAULT_DAYS), |preset| (preset.days)(now)),
            preset,
            error: None,
        }
    }

    /// `from` and `to`, as a report takes them.
    pub fn query(&self) -> Value {
        json!({"from": iso_date(self.days.first), "to": iso_date(self.days.last)})
    }

    /// Another page, with the same range.
    pub fn keep_in(&self, path: &str) -> String {
        if let Some(preset) = self.preset {
            return with_query(path, [("range", preset.name)]);
        }
        let from = iso_date(self.days.first);
        let to = iso_date(self.days.last);
        with_query(path, [("from", &*from), ("to", &*to)])
    }

    /// Such as `Last 30 days`, or `1 Mar 2030 to 9 Mar 2030`.
    pub fn label(&self) -> String {
        match self.preset {
            Some(preset) => preset.label.into(),
            None => describe(self.days),
        }
    }

    /// The presets and two date fields. The page's other query parameters are kept.
    pub fn picker(&self, request: &PageRequest) -> Markup {
        let kept = || {
            let params = request.query.iter();
            params.filter(|(name, _)| !REPLACED_PARAMS.contains(name))
        };
        let presets = PRESETS.iter().map(|preset| Tab {
            label: preset.tab,
            url: with_query(&request.path, kept().chain([("range", preset.name)])),
            is_current: self.preset.is_some_and(|chosen| chosen.name == preset.name),
        });
        html! {
            .toolbar {
                (tabs(presets))
                form.dates action=(request.path) {
                    @for (name, value) in kept() { input type="hidden" name=(name) value=(value); }
                    input type="date" name="from" value=(iso_date(self.days.first))
                        aria-label="First day";
                    span.muted { "to" }
                    input type="date" name="to" value=(iso_date(self.days.last))
                        aria-label="Last day";
                    button { "Show" }
                }
            }
            @if let Some(error) = &self.error {
                p.notice.bad role="alert" {
                    "Those dates cannot be shown, so these are the last 30 days. "
                    (render_prose(error))
                }
            }
        }
    }

    fn step(&self) -> Step {
        match self.days.count() {
            ..=92 => Step::Day,
            93..=400 => Step::Week,
            _ => Step::Month,
        }
    }

    /// What a column of [`Self::chart`] stands for: `day`, `week` or `month`.
    pub fn step_name(&self) -> &'static str {
        match self.step() {
            Step::Day => "day",
            Step::Week => "week",
            Step::Month => "month",
        }
    }

    /// `figures` gives a day's total and the marked part of it. `link` gives the page that a
    /// column leads to.
    pub fn chart(
        &self,
        legend: &ChartLegend<'_>,
        figures: impl Fn(Timestamp) -> (u64, u64),
        link: impl Fn(Days) -> Option<String>,
    ) -> Markup {
        let step = self.step();
        let tick_format = match step {
            Step::Day => "%-d %b",
            Step::Week => DATE_FORMAT,
            Step::Month => "%b %Y",
        };
        let days: Vec<Timestamp> = self.days.iter().collect();
        let mut columns = Vec::new();
        for span in days.chunk_by(|_, next| !step.begins_on(*next)) {
            let span = Days {
                first: span[0],
                last: span[span.len() - 1],
            };
            let mut column = ChartColumn {
                label: describe(span),
                tick: span.first.date().strftime(tick_format).to_string(),
                total: 0,
                marked: 0,
                url: link(span),
            };
            for (total, marked) in span.iter().map(&figures) {
                column.total = column.total.saturating_add(total);
                column.marked = column.marked.saturating_add(marked);
            }
            columns.push(column);
        }
        let description = format!("{}, {} by {}", self.label(), legend.unit, self.step_name());
        column_chart(&description, legend, &columns)
    }
}

/// Such as `2030-03-01`.
pub fn iso_date(day: Timestamp) -> String {
    day.date().to_string()
}

fn describe(days: Days) -> String {
    let first = days.first.date().strftime(DATE_FORMAT);
    if days.count() == 1 {
        return first.to_string();
    }
    format!("{first} to {}", days.last.date().strftime(DATE_FORMAT))
}
