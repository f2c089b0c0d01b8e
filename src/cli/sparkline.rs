//! A series of numbers as one line of bars.

use serde::Deserialize;

/// An hour or a day of a report.
#[derive(Deserialize)]
pub struct TimeBucket {
    requests: u64,
}

pub fn sparkline_of_requests(buckets: &[TimeBucket]) -> String {
    let requests: Vec<u64> = buckets.iter().map(|bucket| bucket.requests).collect();
    sparkline(&requests)
}

/// Zero is a dot, so that it cannot be taken for a small number.
pub fn sparkline(series: &[u64]) -> String {
    const BARS: [char; 9] = ['·', '▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
    let peak = series.iter().copied().max().unwrap_or(0);
    let bars: String = series
        .iter()
        .map(|value| BARS[(value * 8).div_ceil(peak.max(1)) as usize])
        .collect();
    format!("{bars}  peak {peak}")
}
