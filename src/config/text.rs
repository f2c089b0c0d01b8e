//! Reads text files as editors and spreadsheets save them.

use std::io::Read;
use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

/// Why a file is no readable text. The messages are for the user, and leave out the file's name.
#[derive(Debug, thiserror::Error)]
pub enum TextError {
    #[error("The file cannot be read: {0}.")]
    Io(#[from] std::io::Error),
    #[error("The file is larger than the limit of {} MiB.", max_bytes >> 20)]
    TooLarge { max_bytes: u64 },
    #[error("Line {line} is not valid {encoding}. Save the file as UTF-8.")]
    Malformed { line: usize, encoding: &'static str },
    #[error("The file is a workbook or an archive. Save it as CSV, or unpack it.")]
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
    let (encoding, body) = detect(bytes)?;
    match encoding.decode_without_bom_handling_and_without_replacement(body) {
        Some(text) => Ok(unix_lines(&text)),
        None => {
            let (lossy, _) = encoding.decode_without_bom_handling(body);
            let line = lossy
                .split('\u{fffd}')
                .next()
                .unwrap_or_default()
                .matches('\n')
                .count()
                + 1;
            Err(TextError::Malformed {
                line,
                encoding: encoding.name(),
            })
        }
    }
}

/// As [`decode`], and takes other bytes for Windows-1252, which is what Excel calls CSV. True if it had to.
pub fn decode_export(bytes: &[u8]) -> Result<(String, bool), TextError> {
    if bytes.starts_with(b"PK\x03\x04")
        || bytes.starts_with(b"\xd0\xcf\x11\xe0")
        || bytes.starts_with(b"\x1f\x8b")
    {
        return Err(TextError::Archive);
    }
    let (encoding, body) = detect(bytes)?;
    let is_unmarked_utf8 = encoding == UTF_8 && body.len() == bytes.len();
    match decode(bytes) {
        Err(_) if is_unmarked_utf8 && looks_western(bytes) => Ok((
            unix_lines(&WINDOWS_1252.decode_without_bom_handling(bytes).0),
            true,
        )),
        decoded => decoded.map(|text| (text, false)),
    }
}

/// Some valid UTF-8 beyond ASCII means a damaged or mixed file, and whole words beyond it mean another script's code
/// page. Windows-1252 would garble both.
fn looks_western(bytes: &[u8]) -> bool {
    bytes.utf8_chunks().all(|part| part.valid().is_ascii())
        && bytes.split(u8::is_ascii).all(|run| run.len() < 4)
}

fn detect(bytes: &[u8]) -> Result<(&'static Encoding, &[u8]), TextError> {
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

fn unix_lines(text: &str) -> String {
    text.trim_start_matches('\u{feff}')
        .replace("\r\n", "\n")
        .replace('\r', "\n")
}
