//! Decompresses a body, for an upstream that compresses although it was not asked to.

use std::io::{self, Write};

use flate2::write::{MultiGzDecoder, ZlibDecoder};

/// Bounds the time and the memory that a chunk can take, however well it is compressed.
const MAX_BYTES_PER_CHUNK: usize = 16 << 20;

#[derive(Debug, thiserror::Error)]
pub enum CodingError {
    #[error("its Content-Encoding is neither gzip nor deflate")]
    Unknown,
    #[error("it is not compressed as its Content-Encoding says: {0}")]
    Corrupt(#[from] io::Error),
    #[error("one of its chunks holds over {} MiB", MAX_BYTES_PER_CHUNK >> 20)]
    TooLarge,
}

pub enum Decoder {
    Identity,
    Gzip(Box<MultiGzDecoder<Vec<u8>>>),
    Deflate(Box<ZlibDecoder<Vec<u8>>>),
}

impl Decoder {
    /// `coding` is the header's value, in lower case.
    pub fn new(coding: &str) -> Result<Self, CodingError> {
        match coding {
            "" | "identity" => Ok(Self::Identity),
            "gzip" | "x-gzip" => Ok(Self::Gzip(MultiGzDecoder::new(Vec::new()).into())),
            "deflate" => Ok(Self::Deflate(ZlibDecoder::new(Vec::new()).into())),
            _ => Err(CodingError::Unknown),
        }
    }

    /// Hands `read` all that can be decoded so far, some tens of kilobytes at a time.
    pub fn push(
        &mut self,
        mut chunk: &[u8],
        mut read: impl FnMut(&[u8]),
    ) -> Result<(), CodingError> {
        let mut decoded_bytes = 0;
        while !chunk.is_empty() {
            let (consumed, decoded) = match self {
                Self::Identity => {
                    read(chunk);
                    return Ok(());
                }
                Self::Gzip(decoder) => (write_some(decoder, chunk)?, decoder.get_mut()),
                Self::Deflate(decoder) => (write_some(decoder, chunk)?, decoder.get_mut()),
            };
            decoded_bytes += decoded.len();
            if decoded_bytes > MAX_BYTES_PER_CHUNK {
                return Err(CodingError::TooLarge);
            }
            read(&std::mem::take(decoded));
            // What follows the end of the compressed data is not read.
            if consumed == 0 {
                break;
            }
            chunk = &chunk[consumed..];
        }
        Ok(())
    }
}

fn write_some(decoder: &mut impl Write, input: &[u8]) -> io::Result<usize> {
    let consumed = decoder.write(input)?;
    decoder.flush()?;
    Ok(consumed)
}
