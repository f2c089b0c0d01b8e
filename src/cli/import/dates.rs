//! Reads an expiry as databases and spreadsheets write it, without guessing the order of day and
//! month.

use jiff::civil::{Date, Time};
use jiff::tz::Offset;

use crate::model::time::Timestamp;

const EXPECTED: &str =
    "Expected a date such as 2030-03-01, or a time such as 2030-03-01T12:00:00Z.";
const NAMED_MONTH_FORMATS: [&str; 7] = [
    "%d %b %Y",
    "%d %B %Y",
    "%d-%b-%Y",
    "%b %d, %Y",
    "%B %d, %Y",
    "%b %d %Y",
    "%B %d %Y",
];
const TIME_FORMATS: [&str; 4] = ["%H:%M:%S%.f", "%H:%M", "%I:%M:%S %p", "%I:%M %p"];

/// `None` is never. A time without a zone is in UTC, and a date alone is the start of that day.
pub fn parse_expiry(text: &str) -> Result<Option<Timestamp>, String> {
    let text = text.trim();
    if text.eq_ignore_ascii_case("never") {
        return Ok(None);
    }
    if let Ok(instant) = text.parse() {
        return Ok(Some(instant));
    }
    let text = text.strip_suffix(" UTC").unwrap_or(text);
    let (date, time) = split_off_time(text)?;
    let instant = Offset::UTC
        .to_timestamp(parse_date(date)?.to_datetime(time))
        .map_err(|_| EXPECTED)?;
    Ok(Some(Timestamp(instant.as_millisecond())))
}

/// The text of the date, and the time of day, which is midnight if the text has none.
fn split_off_time(text: &str) -> Result<(&str, Time), String> {
    let separator = text
        .find(':')
        .and_then(|colon| text[..colon].rfind([' ', 'T']));
    let Some(separator) = separator else {
        return Ok((text, Time::midnight()));
    };
    let date = text[..separator].trim_end_matches([',', ' ']);
    let time = TIME_FORMATS
        .iter()
        .find_map(|format| Time::strptime(format, &text[separator + 1..]).ok())
        .ok_or(EXPECTED)?;
    Ok((date, time))
}

fn parse_date(text: &str) -> Result<Date, String> {
    let numbers: Option<Vec<i16>> = text
        .split(['-', '/', '.'])
        .map(|part| part.parse().ok())
        .collect();
    let date = match numbers.as_deref() {
        Some(&[year @ 1000..=9999, month, day]) => valid_date(year, month, day),
        Some(&[first, second, year @ 1000..=9999]) => {
            let day_first = valid_date(year, second, first);
            let month_first = valid_date(year, first, second);
            if let Some(one) = day_first
                && let Some(other) = month_first
                && one != other
            {
                return Err(format!(
                    "{text} could be {one} or {other}. Write the one that is meant."
                ));
            }
            day_first.or(month_first)
        }
        Some([..100, ..100, ..100]) => {
            return Err(format!(
                "{text} could be read in several ways. \
                 Write it as year-month-day, such as 2030-03-01."
            ));
        }
        _ => NAMED_MONTH_FORMATS
            .iter()
            .find_map(|format| Date::strptime(format, text).ok())
            .filter(|date| date.year() >= 1000),
    };
    date.ok_or_else(|| EXPECTED.into())
}

fn valid_date(year: i16, month: i16, day: i16) -> Option<Date> {
    Date::new(year, month.try_into().ok()?, day.try_into().ok()?).ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(text: &str) -> String {
        parse_expiry(text).unwrap().unwrap().to_string()
    }

    #[test]
    fn a_date_with_one_reading_is_read() {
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
    }

    #[test]
    fn a_time_is_in_utc_unless_it_has_an_offset() {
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
            assert!(parse_expiry(text).is_err(), "{text}");
        }
    }
}
