//! Normalises a request's path, and lists the other paths that an upstream could take it for.
//!
//! Envoy may pass a path on as it came, and upstreams disagree about what it means: to some,
//! `/admin%2Fx`, `//admin/x` and `/admin;v=1/x` are all `/admin/x`. The route table matches every
//! such interpretation, and refuses the request if they lead to different rules.

use std::borrow::Cow;

/// How many layers of percent-encoding are followed. Some upstreams decode twice. A path with more
/// layers than this is refused.
const MAX_DECODINGS: usize = 4;

/// Returns the form that routes are matched in: unreserved characters are decoded and other escapes
/// are in upper case, which changes no path's meaning. A path without escapes is borrowed.
pub fn normalise(path: &[u8]) -> Cow<'_, [u8]> {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() && *byte != b'%';
    if path.iter().all(is_plain) {
        return Cow::Borrowed(path);
    }
    let is_unreserved = |byte: u8| byte.is_ascii_alphanumeric() || b"-._~".contains(&byte);
    Cow::Owned(reencode(path, is_unreserved))
}

/// Returns a normalised path as an upstream that ignores case reads it.
pub fn fold_case(path: &[u8]) -> Vec<u8> {
    if !path.contains(&b'%') {
        return path.to_ascii_lowercase();
    }
    // Going through upper case turns `ſ` into `s`, as such an upstream may.
    let folded = String::from_utf8_lossy(&reencode(path, |byte| !byte.is_ascii()))
        .to_uppercase()
        .to_lowercase();
    reencode(folded.as_bytes(), |_| false)
}

/// The segments of a path that starts with `/`. One trailing slash adds none.
pub fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    let relative = path.get(1..).unwrap_or_default();
    // Splitting nothing gives one empty segment, and `/` has none.
    let max_segments = if relative.is_empty() { 0 } else { usize::MAX };
    relative
        .strip_suffix(b"/")
        .unwrap_or(relative)
        .split(|byte| *byte == b'/')
        .take(max_segments)
}

/// Whether every upstream reads this normalised text as the one segment that it looks like.
pub fn is_plain_segment(segment: &[u8]) -> bool {
    !segment.is_empty()
        && separator_interpretations(&[b"/", segment].concat())
            .is_some_and(|others| others.is_empty())
}

/// Lists the other paths that an upstream could take a normalised path for, letter case aside.
///
/// Each upstream applies only some of the transformations, so every combination is listed. Most
/// paths have no other interpretation, and cost no allocation.
///
/// `None` means that the path must be refused whatever the routes are: it does not start with `/`,
/// or it has a `#`, a NUL, a dot segment in any spelling or too many layers of encoding.
pub fn interpretations(path: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut others = separator_interpretations(path)?;
    let may_be_trimmed = path.contains(&b'%') || path.ends_with(b".") || contains(path, b"./");
    if !may_be_trimmed && others.is_empty() {
        return Some(others);
    }
    let trimmed: Vec<Vec<u8>> = others
        .iter()
        .map(Vec::as_slice)
        .chain([path])
        .map(trim_segments)
        .collect();
    for other in trimmed {
        if other != path && !others.contains(&other) {
            others.push(other);
        }
    }
    Some(others)
}

/// The [`interpretations`] that differ in what is decoded, and in what ends a segment.
fn separator_interpretations(path: &[u8]) -> Option<Vec<Vec<u8>>> {
    if !path.starts_with(b"/") || path.contains(&b'#') {
        return None;
    }
    let is_plain = !path.iter().any(|byte| b"%;\\".contains(byte)) && !contains(path, b"//");
    if is_plain {
        if has_dot_segment(path) {
            return None;
        }
        return Some(Vec::new());
    }
    if is_unsafe_when_decoded(path) {
        return None;
    }

    let mut paths = vec![path.to_vec()];
    // Servlet containers drop parameters before they decode, and others after.
    add_variants(&mut paths, strip_parameters);
    for _ in 0..MAX_DECODINGS {
        add_variants(&mut paths, decode_once);
    }
    add_variants(&mut paths, replace_backslashes);
    add_variants(&mut paths, strip_parameters);
    add_variants(&mut paths, merge_slashes);
    // The first is the path itself.
    Some(paths.split_off(1))
}

/// Adds what `transform` makes of each of the paths, unless that is among them already.
fn add_variants(paths: &mut Vec<Vec<u8>>, transform: fn(&[u8]) -> Vec<u8>) {
    for index in 0..paths.len() {
        let variant = transform(&paths[index]);
        if !paths.contains(&variant) {
            paths.push(variant);
        }
    }
}

fn is_unsafe_when_decoded(path: &[u8]) -> bool {
    let mut decoded = path.to_vec();
    for _ in 0..MAX_DECODINGS {
        decoded = decode_once(&decoded);
    }
    let has_more_layers = decode_once(&decoded) != decoded;
    has_more_layers || has_dot_segment(&decoded) || contains(&decoded, b"%00")
}

fn has_dot_segment(path: &[u8]) -> bool {
    path.split(|byte| b"/\\".contains(byte)).any(|segment| {
        let mut name = before_semicolon(segment);
        // Windows drops the spaces at the end of a name.
        while let Some(shorter) = name.strip_suffix(b"%20") {
            name = shorter;
        }
        matches!(name, b"." | b"..")
    })
}

/// Removes one layer of encoding from the visible ASCII characters.
fn decode_once(path: &[u8]) -> Vec<u8> {
    reencode(path, |byte| byte.is_ascii_graphic())
}

fn replace_backslashes(path: &[u8]) -> Vec<u8> {
    path.iter()
        .map(|byte| if *byte == b'\\' { b'/' } else { *byte })
        .collect()
}

/// Removes matrix parameters: `/a;v=1/b` becomes `/a/b`.
fn strip_parameters(path: &[u8]) -> Vec<u8> {
    map_segments(path, before_semicolon)
}

fn merge_slashes(path: &[u8]) -> Vec<u8> {
    let mut path = path.to_vec();
    path.dedup_by(|a, b| *a == b'/' && *b == b'/');
    path
}

/// Python's and Ruby's routers match before a final newline, Spring can trim each segment, and
/// Windows drops the spaces and dots that end a name.
fn trim_segments(path: &[u8]) -> Vec<u8> {
    map_segments(path, trim_segment)
}

fn trim_segment(segment: &[u8]) -> &[u8] {
    const SPACES: [&[u8]; 6] = [b"%09", b"%0A", b"%0B", b"%0C", b"%0D", b"%20"];
    let mut name = segment;
    while let Some(shorter) = SPACES.iter().find_map(|space| name.strip_prefix(*space)) {
        name = shorter;
    }
    while let Some(shorter) = SPACES
        .iter()
        .find_map(|space| name.strip_suffix(*space))
        .or(name.strip_suffix(b"."))
    {
        name = shorter;
    }
    // No server reads `...` or a space as an empty segment, but some read a final newline so.
    if name.is_empty() && segment != b"%0A" {
        return segment;
    }
    name
}

fn before_semicolon(segment: &[u8]) -> &[u8] {
    segment
        .split(|byte| *byte == b';')
        .next()
        .unwrap_or_default()
}

fn map_segments(path: &[u8], shorten: fn(&[u8]) -> &[u8]) -> Vec<u8> {
    path.split(|byte| *byte == b'/')
        .map(shorten)
        .collect::<Vec<_>>()
        .join(&b'/')
}

fn contains<const N: usize>(path: &[u8], part: &[u8; N]) -> bool {
    path.windows(N).any(|window| window == part)
}

/// Decodes the escapes of the bytes that `should_decode` picks. Every other escape, and every raw
/// byte that is not visible ASCII, is written as an upper-case escape.
fn reencode(path: &[u8], should_decode: fn(u8) -> bool) -> Vec<u8> {
    let mut output = Vec::with_capacity(path.len());
    let mut at = 0;
    while let Some(&raw) = path.get(at) {
        let escaped = parse_escape(path, at);
        let byte = escaped.unwrap_or(raw);
        let is_written_plain = match escaped {
            Some(byte) => should_decode(byte),
            None => raw.is_ascii_graphic(),
        };
        if is_written_plain {
            output.push(byte);
        } else {
            output.extend_from_slice(percent_encoding::percent_encode_byte(byte).as_bytes());
        }
        at += if escaped.is_some() { 3 } else { 1 };
    }
    output
}

/// The byte that the `%XX` at this offset stands for, if there is one.
fn parse_escape(path: &[u8], at: usize) -> Option<u8> {
    let [b'%', high, low] = *path.get(at..at + 3)? else {
        return None;
    };
    let high = char::from(high).to_digit(16)?;
    let low = char::from(low).to_digit(16)?;
    Some((high * 16 + low) as u8)
}
