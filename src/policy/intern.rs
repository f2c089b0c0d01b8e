//! Lets cached keys share one copy of an equal list, such as their permissions or origins.

use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use foldhash::fast::FixedState;
use parking_lot::Mutex;

const SLOTS: usize = 256;

/// Holds one value for each hash slot, so its size is bounded. A collision replaces the slot's
/// value, and costs only a copy that is not shared.
pub struct Interner<T: ?Sized>([Mutex<Option<Arc<T>>>; SLOTS]);

impl<T: Hash + Eq + ?Sized> Interner<T> {
    pub const fn new() -> Self {
        Self([const { Mutex::new(None) }; SLOTS])
    }

    /// Returns a value equal to `value`. It takes a lock, so it is for loading a key and not for
    /// checking a request.
    pub fn intern(&self, value: Arc<T>) -> Arc<T> {
        let index = FixedState::default().hash_one(&value) as usize % SLOTS;
        let mut slot = self.0[index].lock();
        if let Some(known) = &*slot
            && *known == value
        {
            return Arc::clone(known);
        }
        *slot = Some(Arc::clone(&value));
        value
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_values_share_a_copy_and_clashing_ones_stay_themselves() {
        let interner = Interner::<str>::new();
        for text in (0..4 * SLOTS).map(|number| number.to_string()) {
            let first = interner.intern(text.as_str().into());
            let second = interner.intern(text.as_str().into());
            assert_eq!(*first, text);
            assert!(Arc::ptr_eq(&first, &second));
        }
    }
}
