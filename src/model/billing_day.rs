//! The day of the month on which a workspace's `month` windows turn, and its changes over time.

use serde::{Deserialize, Serialize, Serializer};

use super::time::{DAY, Timestamp};

/// Every change of a workspace's billing day, from the earliest. Before the first, it is the 1st.
///
/// A change takes effect at a turn of the day before it. So the periods follow each other without
/// a gap or an overlap, and one that has begun never changes.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct BillingSchedule(Vec<BillingDayChange>);

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
struct BillingDayChange {
    day: u8,
    from: Timestamp,
}

const FIRST_OF_THE_MONTH: BillingDayChange = BillingDayChange {
    day: 1,
    from: Timestamp(0),
};

impl BillingSchedule {
    /// For a new workspace, which has no period to finish first.
    pub fn starting_on(day: u8) -> Self {
        if day == FIRST_OF_THE_MONTH.day {
            return Self::default();
        }
        Self(vec![BillingDayChange {
            day,
            ..FIRST_OF_THE_MONTH
        }])
    }

    /// The day that was set last, which may not have taken effect yet.
    pub fn day(&self) -> u8 {
        self.0.last().unwrap_or(&FIRST_OF_THE_MONTH).day
    }

    pub fn serialize_day<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        self.day().serialize(serializer)
    }

    /// Changes the day from the next turn on. That replaces a change that is still to come.
    pub fn set_day(&mut self, day: u8, now: Timestamp) {
        self.0.retain(|change| change.from <= now);
        if day != self.day() {
            let (_, next_turn) = self.period_at(now);
            self.0.push(BillingDayChange {
                day,
                from: next_turn,
            });
        }
    }

    /// The start and the end of the period that holds `now`.
    pub fn period_at(&self, now: Timestamp) -> (Timestamp, Timestamp) {
        let in_force = self.0.iter().rfind(|change| change.from <= now);
        let BillingDayChange { day, from } = *in_force.unwrap_or(&FIRST_OF_THE_MONTH);
        let (this_month, next_month) = now.month_bounds();
        let turn = turn_in_month_of(now, day);
        if now < turn {
            let last_turn = turn_in_month_of(this_month.plus(-1), day);
            (last_turn.max(from), turn)
        } else {
            (turn.max(from), turn_in_month_of(next_month, day))
        }
    }

    /// `None` if its periods have always been calendar months.
    pub fn turns_around(&self, now: Timestamp) -> Option<Turns> {
        if self.0.is_empty() {
            return None;
        }
        Some(Turns::around(now, |time| self.period_at(time)))
    }
}

/// A month that has no such day turns on its last.
fn turn_in_month_of(time: Timestamp, day: u8) -> Timestamp {
    let (start, end) = time.month_bounds();
    let turn = start.plus((i64::from(day) - 1) * DAY);
    turn.min(end.plus(-DAY))
}

/// The starts of the last period, this one and the next three, in days since 1970. They let a
/// counter find its month by its own clock, without the schedule or a calendar.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Turns([i32; 5]);

impl Turns {
    pub fn of_calendar(now: Timestamp) -> Self {
        Self::around(now, Timestamp::month_bounds)
    }

    fn around(now: Timestamp, period_at: impl Fn(Timestamp) -> (Timestamp, Timestamp)) -> Self {
        let (this, next) = period_at(now);
        let (last, _) = period_at(this.plus(-1));
        let (_, second_next) = period_at(next);
        let (_, third_next) = period_at(second_next);
        Self([last, this, next, second_next, third_next].map(|start| (start.0 / DAY) as i32))
    }

    /// `None` unless the days rise.
    pub fn from_days(days: [i32; 5]) -> Option<Self> {
        days.is_sorted_by(|one, next| one < next)
            .then_some(Self(days))
    }

    pub fn days(self) -> [i32; 5] {
        self.0
    }

    pub fn starts(self) -> [Timestamp; 5] {
        self.0.map(|day| Timestamp(i64::from(day) * DAY))
    }

    /// The period that holds `now`, or else the nearest one.
    pub fn period_at(self, now: Timestamp) -> (Timestamp, Timestamp) {
        let starts = self.starts();
        let index = starts[1..4].partition_point(|start| *start <= now);
        (starts[index], starts[index + 1])
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::policy::seeded_proptest_config;

    fn midnight(date: &str) -> Timestamp {
        format!("{date}T00:00:00Z").parse().unwrap()
    }

    #[test]
    fn a_shorter_month_turns_on_its_last_day() {
        let period = BillingSchedule::starting_on(31).period_at(midnight("2027-03-01"));
        assert_eq!(period, (midnight("2027-02-28"), midnight("2027-03-31")));
    }

    #[test]
    fn a_change_waits_for_the_next_turn() {
        let mut schedule = BillingSchedule::default();
        schedule.set_day(15, midnight("2027-01-10"));
        let periods = ["2027-01-20", "2027-02-01", "2027-02-15"]
            .map(|date| schedule.period_at(midnight(date)));
        let expected = [
            ("2027-01-01", "2027-02-01"),
            ("2027-02-01", "2027-02-15"),
            ("2027-02-15", "2027-03-15"),
        ];
        assert_eq!(
            periods,
            expected.map(|(start, end)| (midnight(start), midnight(end)))
        );
    }

    proptest! {
        #![proptest_config(seeded_proptest_config(200))]

        #[test]
        fn no_change_moves_a_period_that_has_begun(
            changes in prop::collection::vec((0_i64..50, 1_u8..=31), 1..12),
        ) {
            let mut schedule = BillingSchedule::default();
            let mut now = midnight("2027-01-01");
            let mut seen = vec![schedule.period_at(now)];
            for (days_later, day) in changes {
                for _ in 0..days_later {
                    now = now.plus(DAY);
                    seen.push(schedule.period_at(now));
                }
                schedule.set_day(day, now);
            }
            seen.dedup();
            for pair in seen.windows(2) {
                prop_assert_eq!(pair[0].1, pair[1].0);
            }
            for (start, end) in seen {
                prop_assert_eq!(schedule.period_at(start), (start, end));
                prop_assert_eq!(schedule.period_at(end.plus(-1)), (start, end));
            }
        }
    }
}
