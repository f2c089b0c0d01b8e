//! The spellings of a path. Envoy may pass a path on as it came, and upstreams disagree about what it means.

use std::borrow::Cow;

/// Upstreams that decode twice are known. Each further layer is followed up to here, and past it a path is refused.
const MAX_DECODINGS: usize = 4;

fn escape_at(path: &[u8], at: usize) -> Option<u8> {
    let [b'%', high, low] = *path.get(at..at + 3)? else {
        return None;
    };
    Some((char::from(high).to_digit(16)? * 16 + char::from(low).to_digit(16)?) as u8)
}

/// Decodes the escapes of the bytes that `decode` picks, and writes every other escape, space and non-ASCII byte as
/// an upper-case escape.
fn reencode(path: &[u8], decode: fn(u8) -> bool) -> Vec<u8> {
    let mut spelt = Vec::with_capacity(path.len());
    let mut at = 0;
    while let Some(&raw) = path.get(at) {
        let escaped = escape_at(path, at);
        let byte = escaped.unwrap_or(raw);
        if escaped.map_or(raw.is_ascii_graphic(), decode) {
            spelt.push(byte);
        } else {
            spelt.extend_from_slice(percent_encoding::percent_encode_byte(byte).as_bytes());
        }
        at += if escaped.is_some() { 3 } else { 1 };
    }
    spelt
}

/// The spelling that routes are matched in: unreserved characters decoded, which changes no path's meaning.
pub fn normalise(path: &[u8]) -> Cow<'_, [u8]> {
    if path
        .iter()
        .all(|byte| byte.is_ascii_graphic() && *byte != b'%')
    {
        return Cow::Borrowed(path);
    }
    Cow::Owned(reencode(path, |byte| {
        byte.is_ascii_alphanumeric() || b"-._~".contains(&byte)
    }))
}

/// A normalised path as an upstream that ignores case reads it. Going through upper case catches `ſ` as `s`.
pub fn fold_case(path: &[u8]) -> Vec<u8> {
    if !path.contains(&b'%') {
        return path.to_ascii_lowercase();
    }
    let letters = String::from_utf8_lossy(&reencode(path, |byte| !byte.is_ascii()))
        .to_uppercase()
        .to_lowercase();
    reencode(letters.as_bytes(), |_| false)
}

/// The segments of a path that starts with `/`. One trailing slash adds none.
pub fn segments(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    let inner = path.get(1..).unwrap_or_default();
    let parts = inner
        .strip_suffix(b"/")
        .unwrap_or(inner)
        .split(|byte| *byte == b'/');
    parts.take(if inner.is_empty() { 0 } else { usize::MAX })
}

/// Whether every upstream reads this normalised text as the one segment that it looks like.
pub fn is_plain_segment(segment: &[u8]) -> bool {
    !segment.is_empty()
        && separator_interpretations(&[b"/", segment].concat())
            .is_some_and(|others| others.is_empty())
}

fn decoded(path: &[u8]) -> Vec<u8> {
    reencode(path, |byte| byte.is_ascii_graphic())
}

fn with_forward_slashes(path: &[u8]) -> Vec<u8> {
    path.iter()
        .map(|byte| if *byte == b'\\' { b'/' } else { *byte })
        .collect()
}

fn before_semicolon(segment: &[u8]) -> &[u8] {
    segment
        .split(|byte| *byte == b';')
        .next()
        .unwrap_or_default()
}

fn without_parameters(path: &[u8]) -> Vec<u8> {
    path.split(|byte| *byte == b'/')
        .map(before_semicolon)
        .collect::<Vec<_>>()
        .join(&b'/')
}

fn with_single_slashes(path: &[u8]) -> Vec<u8> {
    let mut path = path.to_vec();
    path.dedup_by(|a, b| *a == b'/' && *b == b'/');
    path
}

/// Python's and Ruby's routers match before a final newline, Spring can trim each segment, and Windows drops the
/// spaces and dots that end a name.
fn with_trimmed_segments<'a>(path: &'a [u8]) -> Vec<u8> {
    const SPACES: [&[u8]; 6] = [b"%09", b"%0A", b"%0B", b"%0C", b"%0D", b"%20"];
    let trimmed = |segment: &'a [u8]| {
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
        // No server takes `...` or a space for nothing, but a final newline can be.
        if name.is_empty() && segment != b"%0A" {
            segment
        } else {
            name
        }
    };
    path.split(|byte| *byte == b'/')
        .map(trimmed)
        .collect::<Vec<_>>()
        .join(&b'/')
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

/// The other paths that an upstream could take a normalised path for, letter case aside. `None` if it has a dot
/// segment in any spelling, or anything else that no route should be trusted with.
///
/// Upstreams each apply some of the folds, so every combination is given. Most paths have none.
pub fn interpretations(path: &[u8]) -> Option<Vec<Vec<u8>>> {
    let mut others = separator_interpretations(path)?;
    let may_be_trimmed =
        path.contains(&b'%') || path.ends_with(b".") || path.windows(2).any(|pair| pair == b"./");
    if may_be_trimmed || !others.is_empty() {
        let trimmed: Vec<Vec<u8>> = others
            .iter()
            .map(Vec::as_slice)
            .chain([path])
            .map(with_trimmed_segments)
            .collect();
        for interpretation in trimmed {
            if interpretation != path && !others.contains(&interpretation) {
                others.push(interpretation);
            }
        }
    }
    Some(others)
}

/// The readings that differ in what is decoded, and in what ends a segment.
fn separator_interpretations(path: &[u8]) -> Option<Vec<Vec<u8>>> {
    if !path.starts_with(b"/") || path.contains(&b'#') {
        return None;
    }
    if !path.iter().any(|byte| b"%;\\".contains(byte)) && !path.windows(2).any(|pair| pair == b"//")
    {
        return (!has_dot_segment(path)).then(Vec::new);
    }
    let mut bare = path.to_vec();
    for _ in 0..MAX_DECODINGS {
        bare = decoded(&bare);
    }
    if decoded(&bare) != bare
        || has_dot_segment(&bare)
        || bare.windows(3).any(|escape| escape == b"%00")
    {
        return None;
    }
    let mut all = vec![path.to_vec()];
    let mut add = |fold: fn(&[u8]) -> Vec<u8>| {
        for index in 0..all.len() {
            let folded = fold(&all[index]);
            if !all.contains(&folded) {
                all.push(folded);
            }
        }
    };
    // Servlet containers drop parameters before they decode, and others after.
    add(without_parameters);
    (0..MAX_DECODINGS).for_each(|_| add(decoded));
    add(with_forward_slashes);
    add(without_parameters);
    add(with_single_slashes);
    Some(all.split_off(1))
}
