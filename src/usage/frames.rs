//! The spool's two formats.
//!
//! A `.batch` file, which release 0.1.0 wrote, is a big-endian CRC-32 and then a batch in protobuf.
//! A `.segment` file is a run of frames: each is a big-endian length, and then that many bytes in
//! the same format.

use prost::Message;

use crate::model::entry::{UsageBatch, UsageEntry};

/// The field `entries` of a batch.
const ENTRIES_TAG: u32 = 2;

/// Appends an entry as a batch has it. Protobuf joins messages that follow each other, so this can
/// be a part of a frame.
pub fn encode_entry(entry: &UsageEntry, encoded: &mut Vec<u8>) {
    prost::encoding::message::encode(ENTRIES_TAG, entry, encoded);
}

/// A frame whose batch is these parts together.
pub fn encode_frame(parts: &[&[u8]]) -> Vec<u8> {
    let mut checksum = crc32fast::Hasher::new();
    let mut length = size_of::<u32>();
    for part in parts {
        checksum.update(part);
        length += part.len();
    }
    let header = [length as u32, checksum.finalize()].map(u32::to_be_bytes);
    [&[header.as_flattened()], parts].concat().concat()
}

/// Returns `None` if the bytes are cut short or changed.
pub fn decode_checked(bytes: &[u8]) -> Option<UsageBatch> {
    let Some((checksum, body @ [_, ..])) = bytes.split_first_chunk() else {
        tracing::debug!(bytes = bytes.len(), "a spooled batch is too short");
        return None;
    };
    if crc32fast::hash(body) != u32::from_be_bytes(*checksum) {
        tracing::debug!(bytes = bytes.len(), "a spooled batch has a wrong checksum");
        return None;
    }
    UsageBatch::decode(body)
        .inspect_err(|error| tracing::debug!(%error, "a spooled batch could not be decoded"))
        .ok()
}

/// The batches of a segment. A damaged frame gives its bytes, and costs no other unless its length
/// is damaged too.
pub fn decode_frames(mut segment: &[u8]) -> impl Iterator<Item = Result<UsageBatch, &[u8]>> {
    std::iter::from_fn(move || {
        if segment.is_empty() {
            return None;
        }
        let Some((frame, rest)) = split_frame(segment) else {
            return Some(Err(std::mem::take(&mut segment)));
        };
        segment = rest;
        Some(decode_checked(frame).ok_or(frame))
    })
}

fn split_frame(segment: &[u8]) -> Option<(&[u8], &[u8])> {
    let (length, rest) = segment.split_first_chunk()?;
    match u32::from_be_bytes(*length) {
        // A power cut can leave a file's end as zeros.
        0 => None,
        length => rest.split_at_checked(length as usize),
    }
}
