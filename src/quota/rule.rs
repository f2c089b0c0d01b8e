//! One limit on one counter, and the id by which that counter is found.

use crate::model::billing_day::Turns;
use crate::model::limits::{FigureSource, LimitEntry, Scope, Window};
use crate::model::meter::MeterName;
use crate::model::time::Timestamp;
use crate::policy::limit::LimitLabel;

impl Scope {
    /// Part of every counter's id, and of rate limit descriptors. A released number never changes.
    pub(super) const fn number(self) -> u8 {
        match self {
            Self::Key => 0,
            Self::Subscriber => 1,
            Self::Site => 2,
            Self::Workspace => 3,
            Self::Org => 4,
            Self::Ip => 5,
            Self::KeyAndIp => 6,
            Self::Global => 7,
        }
    }

    pub(super) fn from_number(number: u8) -> Option<Self> {
        Self::ALL
            .iter()
            .copied()
            .find(|scope| scope.number() == number)
    }

    /// Whether a client can make new counters at will, so that their number needs a bound.
    pub(super) fn is_by_address(self) -> bool {
        matches!(self, Self::Ip | Self::KeyAndIp)
    }

    pub(super) fn is_within_workspace(self) -> bool {
        !matches!(self, Self::Org | Self::Ip | Self::Global)
    }
}

/// A window, and for a month that is not the calendar's, when it turns.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Period {
    pub window: Window,
    pub turns: Option<Turns>,
}

impl Period {
    pub fn bounds_at(self, now: Timestamp) -> (Timestamp, Timestamp) {
        match self.turns {
            Some(turns) => turns.period_at(now),
            None => self.window.bounds_at(now),
        }
    }

    /// In milliseconds.
    pub fn length_at(self, now: Timestamp) -> u64 {
        let (start, end) = self.bounds_at(now);
        end.0.abs_diff(start.0)
    }
}

impl From<Window> for Period {
    fn from(window: Window) -> Self {
        Self {
            window,
            turns: None,
        }
    }
}

/// How a counter counts.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Measure {
    /// Use starts from zero in each period. A sliding window also counts a share of the last one.
    Window { period: Period, sliding: bool },
    /// A token bucket: use drains evenly, by `rate` in each period.
    Bucket { period: Period, rate: u64 },
    /// Each request in progress holds a slot.
    Slots,
    /// Prepaid credits: use never ends, and holds are counted beside it until they are settled.
    Balance,
}

impl Measure {
    /// The entry of a set of limits that it stands for. A balance is in no set, and is not asked.
    pub fn entry(self) -> LimitEntry {
        match self {
            Self::Window { period, .. } | Self::Bucket { period, .. } => {
                LimitEntry::Window(period.window)
            }
            Self::Slots | Self::Balance => LimitEntry::Concurrent,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Rule {
    pub label: LimitLabel,
    pub scope: Scope,
    /// 120 bits of a hash that stands for the counter's owner. The lowest byte is zero.
    pub owner: u128,
    pub measure: Measure,
    /// The lowest limit that applies, which is what clients are told. For a bucket, its size.
    pub limit: u64,
    /// The lowest limit that is enforced. It differs from `limit` only in shadow mode.
    pub enforced_limit: Option<u64>,
    /// Where `limit` comes from.
    pub source: FigureSource,
    /// What the request uses. With 0 it passes, and changes nothing.
    pub cost: u64,
    /// The cost is an estimate, which is adjusted afterwards. The request passes if anything is
    /// left, and takes no more than is left.
    pub is_hold: bool,
    /// Set if the counter is of a meter, whose true quantity replaces `cost` afterwards.
    pub meter: Option<MeterName>,
}

impl Rule {
    /// How much must be left for the request to pass.
    pub fn needs(&self) -> u64 {
        if self.is_hold {
            self.cost.min(1)
        } else {
            self.cost
        }
    }

    pub fn never_fits(&self) -> bool {
        self.enforced_limit
            .is_some_and(|limit| self.needs() > limit)
    }

    /// The use beyond which a request takes nothing. A bucket has one in shadow mode too, or it
    /// would run up a debt that no enforced bucket can have.
    pub fn capacity(&self) -> Option<u64> {
        match self.measure {
            Measure::Bucket { .. } => self.enforced_limit.or(Some(self.limit)),
            Measure::Window { .. } | Measure::Slots | Measure::Balance => self.enforced_limit,
        }
    }

    /// What a bucket's use is cut to before it drains, so that a smaller `burst` leaves it empty
    /// and not in debt. A hold may overrun, and an organization's plans may differ in their bursts.
    pub fn max_bucket_use(&self) -> Option<u64> {
        if self.is_hold || self.scope == Scope::Org {
            return None;
        }
        self.capacity()
    }

    /// Takes in another limit on the same counter, so that the lower one applies.
    pub fn lower_to(&mut self, other: &Self) {
        match (&mut self.measure, other.measure) {
            (Measure::Window { sliding, .. }, Measure::Window { sliding: also, .. }) => {
                *sliding |= also;
            }
            // A bucket drains at one rate, which a limit in shadow mode must not slow.
            (
                Measure::Bucket { rate, .. },
                Measure::Bucket {
                    rate: other_rate, ..
                },
            ) => {
                let applies = match (self.enforced_limit, other.enforced_limit) {
                    (Some(_), None) => false,
                    (None, Some(_)) => true,
                    _ => other_rate < *rate,
                };
                if applies {
                    *rate = other_rate;
                    self.source = other.source;
                }
            }
            _ => {}
        }
        if other.limit < self.limit {
            self.limit = other.limit;
            self.source = other.source;
        }
        let enforced = [self.enforced_limit, other.enforced_limit];
        self.enforced_limit = enforced.into_iter().flatten().min();
    }

    /// The number of its window, if its counter is one that every release has.
    pub fn basic_number(&self) -> Option<u8> {
        match self.measure {
            Measure::Window { period, .. }
                if self.label == LimitLabel::Plan && !self.scope.is_by_address() =>
            {
                period.window.basic_number()
            }
            _ => None,
        }
    }

    pub fn counter_id(&self) -> CounterId {
        if let Some(number) = self.basic_number() {
            return CounterId(self.owner | u128::from(number));
        }
        let (mut kind, seconds) = match self.measure {
            Measure::Window { period, .. } => (WINDOW, period.window.to_seconds()),
            Measure::Bucket { period, .. } => (BUCKET, period.window.to_seconds()),
            Measure::Slots => (SLOTS, 0),
            Measure::Balance => (BALANCE, 0),
        };
        if self.scope.is_by_address() {
            kind |= BY_ADDRESS;
        }
        let owner = (self.owner >> 32) << 32;
        CounterId(owner | (u128::from(seconds) << 8) | u128::from(kind))
    }
}

const WINDOW: u8 = 0x10;
const BUCKET: u8 = 0x11;
const SLOTS: u8 = 0x12;
const BALANCE: u8 = 0x13;
const BY_ADDRESS: u8 = 0x80;

/// Saved counters are found by this, so its two forms never change. From the highest bit:
///
/// ```text
/// a plan's basic window   owner 120, the window's number 8
/// any other counter       owner 96, the window's seconds 24, kind 8
/// ```
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct CounterId(pub u128);

impl CounterId {
    fn kind(self) -> u8 {
        self.0 as u8 & !BY_ADDRESS
    }

    /// Only a counter that a later release saved can have an unknown window. It is taken for the
    /// longest.
    pub fn window(self) -> Window {
        let window = match self.kind() {
            WINDOW | BUCKET => Window::from_seconds(self.0 as u32 >> 8),
            number => Window::BASIC.get(usize::from(number)).copied(),
        };
        window.unwrap_or(Window::MONTH)
    }

    pub fn is_bucket(self) -> bool {
        self.kind() == BUCKET
    }

    pub fn is_by_address(self) -> bool {
        self.0 as u8 & BY_ADDRESS != 0
    }

    /// The owner's first bits, which spread counters evenly and keep an owner's together.
    pub fn prefix(self, bits: u32) -> usize {
        (self.0 >> (128 - bits)) as usize
    }
}
