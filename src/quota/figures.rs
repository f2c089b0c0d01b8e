//! A set of limits after its overrides, in which each figure remembers where it comes from.

use smallvec::SmallVec;

use crate::model::limits::{FigureSource, LimitEntry, Limits};
use crate::model::plan::{Algorithm, PlanMode, Terms};
use crate::policy::limit::RouteLimit;

#[derive(Clone, Copy)]
pub struct Figure {
    /// A window, or `concurrent`.
    pub entry: LimitEntry,
    pub value: u64,
    /// Set on a window that is a token bucket.
    pub burst: Option<u64>,
    /// What set either of the two last.
    pub source: FigureSource,
}

/// How a set is counted.
#[derive(Clone, Copy, Default)]
pub struct Counting {
    pub algorithm: Algorithm,
    pub mode: PlanMode,
}

impl Counting {
    pub fn of(plan: &Terms) -> Self {
        Self {
            algorithm: plan.algorithm,
            mode: plan.mode,
        }
    }
}

pub struct FigureSet {
    /// In the order of their entries, so the shortest window is first.
    pub figures: SmallVec<[Figure; 4]>,
    pub counting: Counting,
}

impl FigureSet {
    pub fn new(limits: &Limits, source: FigureSource, counting: Counting) -> Self {
        let mut set = Self {
            figures: SmallVec::new(),
            counting,
        };
        set.override_with(Some(limits), source);
        set
    }

    pub fn of_config(limit: &RouteLimit) -> Self {
        let counting = Counting {
            algorithm: limit.algorithm,
            mode: limit.mode,
        };
        Self::new(&limit.limits, FigureSource::Config, counting)
    }

    /// The plan's own figures for a limit of the config, if it has any. Those of a plan in shadow
    /// mode refuse nothing.
    pub fn named_by(plan: &Terms, limit: &RouteLimit, source: FigureSource) -> Option<Self> {
        let limits = plan.named_limits.get(limit.settable_name()?)?;
        let mode = if plan.mode == PlanMode::Shadow {
            plan.mode
        } else {
            limit.mode
        };
        let counting = Counting {
            algorithm: limit.algorithm,
            mode,
        };
        Some(Self::new(limits, source, counting))
    }

    pub fn multiply(&mut self, factor: u64) {
        for figure in &mut self.figures {
            figure.value *= factor;
            figure.burst = figure.burst.map(|burst| burst * factor);
        }
    }

    /// Replaces the figures that `limits` names, and adds those that the set lacks. Its `burst`
    /// goes to what is then the shortest window. A window that is a bucket stays one.
    pub fn override_with(&mut self, limits: Option<&Limits>, source: FigureSource) {
        let Some(limits) = limits else {
            return;
        };
        // The windows come before `burst`, and a set with a burst has one.
        for (entry, value) in limits.iter() {
            if entry == LimitEntry::Burst {
                if let Some(shortest) = self.figures.first_mut() {
                    shortest.burst = Some(value);
                    shortest.source = source;
                }
                continue;
            }
            match self.figures.binary_search_by_key(&entry, |own| own.entry) {
                Ok(index) => {
                    self.figures[index].value = value;
                    self.figures[index].source = source;
                }
                Err(index) => self.figures.insert(
                    index,
                    Figure {
                        entry,
                        value,
                        burst: None,
                        source,
                    },
                ),
            }
        }
    }
}
