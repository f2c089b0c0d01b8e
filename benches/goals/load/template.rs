//! An encoded message with slots of a fixed width, so that making another costs one copy.

use std::ops::Range;

pub struct Template {
    bytes: Vec<u8>,
    /// Where each marker stands, with its index.
    slots: Vec<(usize, Range<usize>)>,
}

impl Template {
    /// Every occurrence of a marker is a slot.
    pub fn new(bytes: Vec<u8>, markers: &[&str]) -> Self {
        let mut slots = Vec::new();
        for (index, marker) in markers.iter().enumerate() {
            let starts =
                (0..bytes.len()).filter(|start| bytes[*start..].starts_with(marker.as_bytes()));
            slots.extend(starts.map(|start| (index, start..start + marker.len())));
        }
        Self { bytes, slots }
    }

    /// Each value is as long as the marker of the same index.
    pub fn with(&self, values: &[&[u8]]) -> Vec<u8> {
        self.fill(|marker, slot| slot.copy_from_slice(values[marker]))
    }

    pub fn fill(&self, mut write: impl FnMut(usize, &mut [u8])) -> Vec<u8> {
        let mut bytes = self.bytes.clone();
        for (marker, slot) in &self.slots {
            write(*marker, &mut bytes[slot.clone()]);
        }
        bytes
    }
}
