//! Reads text files as editors and spreadsheets save them.

use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// An `.xlsx` workbook starts with it too.
pub const ZIP_SIGNATURE: &[u8] = b"PK\x03\x04";
/// ZIP, OLE, which `.xls` and a workbook with a password are, and gzip.
const ARCHIVE_SIGNATURES: [&[u8]; 3] = [ZIP_SIGNATURE, b"\xd0\xcf\x11\xe0", b"\x1f\x8b"];

/// Why a file is no readable text. The messages are for the user, and leave out the file's name.
#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error("The file cannot be read: {0}.")]
    Io(#[from] std::io::Error),
    #[error("The file is larger than the limit of {} MiB.", max_bytes >> 20)]
    TooLarge { max_bytes: u64 },
    #[error("Line {line} is not valid {encoding}. Save the file as UTF-8.")]
    Malformed { line: usize, encoding: &'static str },
    #[error(
        "The file is an archive, or a workbook that is damaged, locked or of another kind. \
         Unpack it, or save it as CSV or as .xlsx without a password."
    )]
    Archive,
    #[error("The file is UTF-32. Save it as UTF-8.")]
    Utf32,
}

/// Reads a file of at most `max_bytes`, and decodes it as [`decode`] does.
pub fn read_to_string(file: &Path, max_bytes: u64) -> Result<String, TextError> {
    decode(&read(file, max_bytes)?)
}

pub fn read(file: &Path, max_bytes: u64) -> Result<Vec<u8>, TextError> {
    let mut bytes = Vec::new();
    std::fs::File::open(file)?
        .take(max_bytes + 1)
        .read_to_end(&mut bytes)?;
    if bytes.len() as u64 > max_bytes {
        return Err(TextError::TooLarge { max_bytes });
    }
    Ok(bytes)
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with `\n`.
pub fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let (encoding, body) = detect_encoding(bytes)?;
    let Some(text) = encoding.decode_without_bom_handling_and_without_replacement(body) else {
        return Err(TextError::Malformed {
            line: first_malformed_line(encoding, body),
            encoding: encoding.name(),
        });
    };
    Ok(normalise_newlines(&text))
}

fn first_malformed_line(encoding: &'static Encoding, body: &[u8]) -> usize {
    let (lossy, _) = encoding.decode_without_bom_handling(body);
    let valid_start = lossy.split('\u{fffd}').next().unwrap_or_default();
    valid_start.matches('\n').count() + 1
}

/// As [`decode`], but falls back on Windows-1252, which Excel saves CSV in. The flag is true if it
/// did.
pub fn decode_export(bytes: &[u8]) -> Result<(String, bool), TextError> {
    if ARCHIVE_SIGNATURES
        .iter()
        .any(|start| bytes.starts_with(start))
    {
        return Err(TextError::Archive);
    }
    let (encoding, body) = detect_encoding(bytes)?;
    let is_utf8_by_default = encoding == UTF_8 && body.len() == bytes.len();
    match decode(bytes) {
        Ok(text) => Ok((text, false)),
        Err(_) if is_utf8_by_default && looks_like_windows_1252(bytes) => {
            let (text, _) = WINDOWS_1252.decode_without_bom_handling(bytes);
            Ok((normalise_newlines(&text), true))
        }
        Err(error) => Err(error),
    }
}

/// False for a file with some valid UTF-8 beyond ASCII, which is damaged or mixed, and for one with
/// whole words beyond ASCII, which is in another script's code page. Windows-1252 would garble
/// both.
fn looks_like_windows_1252(bytes: &[u8]) -> bool {
    bytes.utf8_chunks().all(|part| part.valid().is_ascii())
        && bytes.split(u8::is_ascii).all(|run| run.len() < 4)
}

/// Returns the encoding, and the bytes after the byte-order mark. Without a mark, UTF-16 is told by
/// a NUL in its first character.
fn detect_encoding(bytes: &[u8]) -> Result<(&'static Encoding, &[u8]), TextError> {
    if bytes.starts_with(b"\xff\xfe\0\0") || bytes.starts_with(b"\0\0\xfe\xff") {
        return Err(TextError::Utf32);
    }
    Ok(match (Encoding::for_bom(bytes), bytes) {
        (Some((encoding, mark)), _) => (encoding, &bytes[mark..]),
        (None, [0, 1..=255, ..]) => (UTF_16BE, bytes),
        (None, [1..=255, 0, ..]) => (UTF_16LE, bytes),
        (None, _) => (UTF_8, bytes),
    })
}

/// Ends every line with `\n`, and drops any further byte-order mark.
fn normalise_newlines(text: &str) -> String {
    text.trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}
