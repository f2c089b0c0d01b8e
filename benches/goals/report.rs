//! Results, their goals, and the Markdown table.

use std::{fmt, fs};

use anyhow::Result;

use crate::Options;

#[derive(Clone, Copy)]
pub enum Goal {
    AtMost(f64),
    AtLeast(f64),
    /// The row is there for comparison.
    None,
}

pub struct Row {
    pub work: String,
    /// One for each round.
    values: Vec<f64>,
    unit: &'static str,
    goal: Goal,
    /// The absolute figures.
    pub detail: String,
}

impl Row {
    /// The first of each pair over the second. Both are in `unit`.
    pub fn ratio(work: impl Into<String>, goal: Goal, pairs: &[(f64, f64)], unit: &str) -> Self {
        let subject = median(pairs.iter().map(|pair| pair.0));
        let baseline = median(pairs.iter().map(|pair| pair.1));
        let values = pairs
            .iter()
            .map(|(subject, baseline)| subject / baseline)
            .collect();
        let detail = format!(
            "{} against {} {unit}",
            format_value(subject),
            format_value(baseline)
        );
        Self {
            work: work.into(),
            values,
            unit: "×",
            goal,
            detail,
        }
    }

    /// The first of each pair as a share of the second.
    pub fn percentage(
        work: impl Into<String>,
        goal: Goal,
        pairs: &[(f64, f64)],
        unit: &str,
    ) -> Self {
        let ratio = Self::ratio(work, goal, pairs, unit);
        Self {
            values: ratio.values.iter().map(|value| value * 100.0).collect(),
            unit: "%",
            ..ratio
        }
    }

    /// The first of each pair less the second. `unit` begins with a space.
    pub fn excess(
        work: impl Into<String>,
        goal: Goal,
        pairs: &[(f64, f64)],
        unit: &'static str,
    ) -> Self {
        Self {
            values: pairs
                .iter()
                .map(|(subject, baseline)| subject - baseline)
                .collect(),
            unit,
            ..Self::ratio(work, goal, pairs, unit.trim_start())
        }
    }

    pub fn memory(work: impl Into<String>, goal: Goal, resident_mib: f64, peak_mib: f64) -> Self {
        let detail = format!("{} MiB at the peak", format_value(peak_mib));
        Self {
            work: work.into(),
            values: vec![resident_mib],
            unit: " MiB",
            goal,
            detail,
        }
    }

    pub fn note(self, note: impl fmt::Display) -> Self {
        Self {
            detail: format!("{}; {note}", self.detail),
            ..self
        }
    }

    pub fn measured(&self) -> String {
        format!(
            "{}{}",
            format_value(median(self.values.iter().copied())),
            self.unit
        )
    }

    fn spread(&self) -> String {
        if self.values.len() <= 1 {
            return String::new();
        }
        let least = self.values.iter().copied().fold(f64::NAN, f64::min);
        let most = self.values.iter().copied().fold(f64::NAN, f64::max);
        format!("{}–{}", format_value(least), format_value(most))
    }

    pub fn goal(&self) -> String {
        match self.goal {
            Goal::AtMost(most) => format!("≤ {most}{}", self.unit),
            Goal::AtLeast(least) => format!("≥ {least}{}", self.unit),
            Goal::None => String::new(),
        }
    }

    /// How much of what the goal allows is used. Up to 1 meets it.
    pub fn share_of_goal(&self) -> Option<f64> {
        let measured = median(self.values.iter().copied());
        match self.goal {
            Goal::AtMost(most) => Some(measured / most),
            Goal::AtLeast(least) => Some(least / measured),
            Goal::None => None,
        }
    }
}

pub fn median(values: impl IntoIterator<Item = f64>) -> f64 {
    percentile(values, 50)
}

pub fn percentile(values: impl IntoIterator<Item = f64>, percent: usize) -> f64 {
    let mut sorted: Vec<f64> = values.into_iter().collect();
    sorted.sort_by(f64::total_cmp);
    sorted
        .get((sorted.len() * percent).div_ceil(100).saturating_sub(1))
        .copied()
        .unwrap_or(f64::NAN)
}

/// About three significant digits.
pub fn format_value(value: f64) -> String {
    match value {
        100.0.. => format_count(value.round() as usize),
        10.0.. => format!("{value:.1}"),
        _ => format!("{value:.2}"),
    }
}

/// With commas between the thousands.
pub fn format_count(number: usize) -> String {
    if number < 1_000 {
        number.to_string()
    } else {
        format!("{},{:03}", format_count(number / 1_000), number % 1_000)
    }
}

pub struct Report {
    heading: String,
    /// Each with the name of its benchmark.
    pub rows: Vec<(&'static str, Row)>,
    pub failures: Vec<(&'static str, String)>,
}

impl Report {
    pub fn new(options: &Options) -> Result<Self> {
        let method = match options.rounds() {
            1 => "One short round at reduced sizes, so the figures are rough".into(),
            rounds => format!("Each ratio is the median of at least {rounds} interleaved rounds"),
        };
        let heading = format!(
            "{}, with the load generator on the same cores. {method}. CPU is user plus \
             system time, and includes the writes that follow the load.",
            describe_hardware()?
        );
        Ok(Self {
            heading,
            rows: Vec::new(),
            failures: Vec::new(),
        })
    }
}

/// The value in the first `name: value` line of a file in `/proc`.
fn read_field(file: &str, name: &str) -> Option<String> {
    let text = fs::read_to_string(file).ok()?;
    let line = text.lines().find(|line| line.starts_with(name))?;
    let (_, value) = line.split_once(':')?;
    Some(value.trim().to_owned())
}

fn describe_hardware() -> Result<String> {
    let model =
        read_field("/proc/cpuinfo", "model name").unwrap_or_else(|| std::env::consts::ARCH.into());
    let kib = read_field("/proc/meminfo", "MemTotal")
        .and_then(|total| total.trim_end_matches(" kB").parse::<f64>().ok());
    let cores = std::thread::available_parallelism()?;
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let gib = kib.unwrap_or_default() / 1024.0 / 1024.0;
    Ok(format!(
        "{cores} cores of {model}, {gib:.0} GiB, Linux {}",
        kernel.trim().split('-').next().unwrap_or_default()
    ))
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "\n{}\n", self.heading)?;
        writeln!(
            f,
            "| Benchmark | Work | Measured | Spread | Goal | Result | Absolute |"
        )?;
        writeln!(f, "| --- | --- | --- | --- | --- | --- | --- |")?;
        for (name, row) in &self.rows {
            let result = row
                .share_of_goal()
                .map_or("", |share| if share <= 1.0 { "met" } else { "**missed**" });
            let measured = row.measured();
            let spread = row.spread();
            let goal = row.goal();
            writeln!(
                f,
                "| `{name}` | {} | {measured} | {spread} | {goal} | {result} | {} |",
                row.work, row.detail
            )?;
        }
        for (name, reason) in &self.failures {
            writeln!(
                f,
                "| `{name}` | | | | | **failed** | {:.200} |",
                reason.replace(['|', '\r', '\n'], " ")
            )?;
        }
        Ok(())
    }
}
