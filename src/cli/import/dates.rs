//! Reads an expiry as databases and spreadsheets write it, without guessing the order of day and month.

use jiff::civil::{Date, Time};
use jiff::tz::Offset;

use crate::model::time::Timestamp;

const EXPECTED: &str =
    "Expected a date such as 2030-03-01, or a time such as 2030-03-01T12:00:00Z.";
const NAMED_MONTHS: [&str; 7] = [
    "%d %b %Y",
    "%d %B %Y",
    "%d-%b-%Y",
    "%b %d, %Y",
    "%B %d, %Y",
    "%b %d %Y",
    "%B %d %Y",
];
const TIMES: [&str; 4] = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];

/// `None` is never. A time without a zone is in UTC, and a date alone is the start of that day.
pub fn expiry(text: &str) -> Result<Option<Timestamp>, String> {
    let text = text.trim();
    if text.eq_ignore_ascii_case("never") {
        return Ok(None);
    }
    if let Ok(instant) = text.parse() {
        return Ok(Some(instant));
    }
    let text = text.strip_suffix(" UTC").unwrap_or(text);
    let (day, time) = match text
        .find(':')
        .and_then(|colon| text[..colon].rfind([' ', 'T']))
    {
        Some(gap) => {
            let time = TIMES
                .iter()
                .find_map(|format| Time::strptime(format, &text[gap + 1..]).ok());
            (
                text[..gap].trim_end_matches([',', ' ']),
                time.ok_or(EXPECTED)?,
            )
        }
        None => (text, Time::midnight()),
    };
    let instant = Offset::UTC
        .to_timestamp(date(day)?.to_datetime(time))
        .map_err(|_| EXPECTED)?;
    Ok(Some(Timestamp(instant.as_millisecond())))
}

fn date(text: &str) -> Result<Date, String> {
    let numbers: Option<Vec<i16>> = text
        .split(['-', '/', '.'])
        .map(|part| part.parse().ok())
        .collect();
    let civil = |year, month: i16, day: i16| {
        Date::new(year, month.try_into().ok()?, day.try_into().ok()?).ok()
    };
    let date = match numbers.as_deref() {
        Some(&[year @ 1000..=9999, month, day]) => civil(year, month, day),
        Some(&[first, second, year @ 1000..=9999]) => {
            match (civil(year, second, first), civil(year, first, second)) {
                (Some(one), Some(other)) if one != other => {
                    return Err(format!(
                        "{text} could be {one} or {other}. Write the one that is meant."
                    ));
                }
                (one, other) => one.or(other),
            }
        }
        Some([..100, ..100, ..100]) => {
            return Err(format!(
                "{text} could be read in several ways. Write it as year-month-day, such as 2030-03-01."
            ));
        }
        _ => NAMED_MONTHS
            .iter()
            .find_map(|format| Date::strptime(format, text).ok())
            .filter(|date| date.year() >= 1000),
    };
    date.ok_or_else(|| EXPECTED.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_date_with_one_reading_is_read() {
        let read = |text| expiry(text).unwrap().unwrap().to_string();
        for text in [
            "2030-03-25",
            "2030/3/25",
            "25.03.2030",
            "3/25/2030",
            "25-Mar-2030",
            "March 25, 2030",
        ] {
            assert_eq!(read(text), "2030-03-25T00:00:00Z", "{text}");
        }
        for text in [
            "2030-03-25 16:30:00+02",
            "2030-03-25T14:30:00",
            "3/25/2030 2:30 PM",
            "2030-03-25 14:30 UTC",
        ] {
            assert_eq!(read(text), "2030-03-25T14:30:00Z", "{text}");
        }
    }

    #[test]
    fn any_other_is_refused() {
        for text in [
            "01/02/2030",
            "25/03/30",
            "25-Mar-30",
            "47567",
            "2030-02-30",
            "2030-03-25 14:30 PST",
            "",
        ] {
            assert!(expiry(text).is_err(), "{text}");
        }
    }
}
