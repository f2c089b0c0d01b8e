//! The span of time over which use is counted.

use std::fmt;
use std::str::FromStr;

use crate::model::time::{DAY, SECOND, Timestamp, parse_millis};

/// A calendar month, or a length in seconds. Windows sort from the shortest.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Window(u32);

const MAX_SECONDS: u32 = 31 * 86_400;
/// From the longest.
const UNITS: [(&str, i64); 4] = [
    ("d", 86_400_000),
    ("h", 3_600_000),
    ("m", 60_000),
    ("s", 1_000),
];
/// 1970 began on a Thursday.
const FIRST_MONDAY: i64 = 4 * DAY;

impl Window {
    pub const SECOND: Self = Self(1);
    pub const MINUTE: Self = Self(60);
    pub const HOUR: Self = Self(3_600);
    pub const DAY: Self = Self(86_400);
    pub const WEEK: Self = Self(7 * 86_400);
    pub const MONTH: Self = Self(u32::MAX);

    /// The windows that are written as a word.
    pub const WORDS: [(Self, &str); 6] = [
        (Self::SECOND, "second"),
        (Self::MINUTE, "minute"),
        (Self::HOUR, "hour"),
        (Self::DAY, "day"),
        (Self::WEEK, "week"),
        (Self::MONTH, "month"),
    ];

    /// The windows that every release knows. A window's index here identifies it in saved counters,
    /// in Redis and in rate limit descriptors, so it never changes.
    pub const BASIC: [Self; 5] = [
        Self::SECOND,
        Self::MINUTE,
        Self::HOUR,
        Self::DAY,
        Self::MONTH,
    ];

    /// Its index in [`Self::BASIC`].
    pub const fn basic_number(self) -> Option<u8> {
        match self {
            Self::SECOND => Some(0),
            Self::MINUTE => Some(1),
            Self::HOUR => Some(2),
            Self::DAY => Some(3),
            Self::MONTH => Some(4),
            _ => None,
        }
    }

    /// Its length, or 0 for a month, whose length varies.
    pub const fn to_seconds(self) -> u32 {
        match self {
            Self::MONTH => 0,
            Self(seconds) => seconds,
        }
    }

    /// The reverse of [`Self::to_seconds`]. `None` if no window is that long.
    pub const fn from_seconds(seconds: u32) -> Option<Self> {
        match seconds {
            0 => Some(Self::MONTH),
            1..=MAX_SECONDS => Some(Self(seconds)),
            _ => None,
        }
    }

    /// The start and the end of the window that holds `now`. Weeks are counted from a Monday, and
    /// other lengths from the start of 1970, so one that divides a day starts anew at midnight UTC.
    pub fn bounds_at(self, now: Timestamp) -> (Timestamp, Timestamp) {
        let origin = match self {
            Self::MONTH => return now.month_bounds(),
            Self::WEEK => FIRST_MONDAY,
            _ => 0,
        };
        let length = i64::from(self.0) * SECOND;
        let start = now.plus(-origin).floor(length).plus(origin);
        (start, start.plus(length))
    }
}

/// Its word if it has one, and otherwise its length in the longest unit that fits.
impl fmt::Display for Window {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some((_, word)) = Self::WORDS.iter().find(|(window, _)| window == self) {
            return f.write_str(word);
        }
        let length = i64::from(self.0) * SECOND;
        let fitting = UNITS.into_iter().find(|(_, unit)| length % unit == 0);
        let (name, unit) = fitting.ok_or(fmt::Error)?;
        write!(f, "{}{name}", length / unit)
    }
}

impl FromStr for Window {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        if let Some((window, _)) = Self::WORDS.iter().find(|(_, word)| *word == text) {
            return Ok(*window);
        }
        let Some(millis) = parse_millis(text, &UNITS) else {
            return Err(
                "Expected a window: second, minute, hour, day, week, month, or a whole \
                        number and a unit (s, m, h or d) from 2s to 31d, such as 15m."
                    .into(),
            );
        };
        let seconds = u32::try_from(millis / SECOND).unwrap_or(u32::MAX);
        match seconds {
            ..2 => Err("A duration is from 2s to 31d. Did you mean `second`?".into()),
            2..=MAX_SECONDS => Ok(Self(seconds)),
            _ => Err("A duration is from 2s to 31d. Did you mean `month`?".into()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_window_has_one_spelling() {
        let written = ["60s", "120s", "90m", "24h", "48h", "7d", "31d", "month"];
        let shown = ["minute", "2m", "90m", "day", "2d", "week", "31d", "month"];
        let read = written.map(|text| text.parse::<Window>().unwrap().to_string());
        assert_eq!(read, shown);
    }

    #[test]
    fn a_week_starts_on_monday() {
        let sunday_night = "2026-12-27T23:59:59Z".parse().unwrap();
        let (start, end) = Window::WEEK.bounds_at(sunday_night);
        assert_eq!(start.to_string(), "2026-12-21T00:00:00Z");
        assert_eq!(end.to_string(), "2026-12-28T00:00:00Z");
    }

    #[test]
    fn the_basic_windows_have_their_released_numbers() {
        let names = Window::BASIC.map(|window| window.to_string());
        assert_eq!(names, ["second", "minute", "hour", "day", "month"]);
        let numbers = Window::BASIC.map(Window::basic_number);
        assert_eq!(numbers, [0, 1, 2, 3, 4].map(Some));
    }
}
