//! Lets keys that have the same list share one copy of it, as keys made from one pattern do.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use foldhash::fast::FixedState;
use parking_lot::Mutex;

const SLOTS: usize = 256;

/// Remembers one value for each slot, so it is bounded, and a clash costs only a copy.
pub struct Interner<T: ?Sized>([Mutex<Option<Arc<T>>>; SLOTS]);

impl<T: Hash + Eq + ?Sized> Interner<T> {
    pub const fn new() -> Self {
        Self([const { Mutex::new(None) }; SLOTS])
    }

    pub fn intern(&self, value: Arc<T>) -> Arc<T> {
        let mut slot = self.0[FixedState::default().hash_one(&value) as usize % SLOTS].lock();
        let same = slot.take().filter(|known| *known == value);
        slot.insert(same.unwrap_or(value)).clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_values_share_a_copy_and_clashing_ones_stay_themselves() {
        let interner = Interner::<str>::new();
        for text in (0..4 * SLOTS).map(|number| number.to_string()) {
            let [first, second] = [(); 2].map(|()| interner.intern(text.as_str().into()));
            assert!(*first == text && Arc::ptr_eq(&first, &second));
        }
    }
}
