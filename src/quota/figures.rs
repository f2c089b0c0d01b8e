//! A set of limits after its overrides, in which each figure remembers where it comes from.

use smallvec::SmallVec;

use crate::model::limits::{FigureSource, LimitEntry, Limits};
use crate::model::plan::{Algorithm, PlanMode, Terms};

#[derive(Clone, Copy)]
pub struct Figure {
    pub entry: LimitEntry,
    pub value: u64,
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

    /// The figures that a plan in shadow mode sets refuse nothing, wherever they apply.
    pub fn under(self, plan: &Terms) -> Self {
        match plan.mode {
            PlanMode::Enforce => self,
            mode @ PlanMode::Shadow => Self { mode, ..self },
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
        let mut figures = SmallVec::new();
        for (entry, value) in limits.iter() {
            figures.push(Figure {
                entry,
                value,
                source,
            });
        }
        Self { figures, counting }
    }

    /// Replaces the figures that `limits` names, and adds those that the set lacks.
    pub fn override_with(&mut self, limits: Option<&Limits>, source: FigureSource) {
        let Some(limits) = limits else {
            return;
        };
        for (entry, value) in limits.iter() {
            let figure = Figure {
                entry,
                value,
                source,
            };
            match self.figures.binary_search_by_key(&entry, |own| own.entry) {
                Ok(index) => self.figures[index] = figure,
                Err(index) => self.figures.insert(index, figure),
            }
        }
    }

    pub fn burst(&self) -> Option<Figure> {
        let mut figures = self.figures.iter().copied();
        figures.find(|figure| figure.entry == LimitEntry::Burst)
    }
}
