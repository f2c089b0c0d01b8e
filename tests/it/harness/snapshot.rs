//! Files that pin down what programs may rely on.

use std::path::Path;
use std::{env, fs};

/// Compares text with a file in the repository. `UPDATE_SNAPSHOTS=1` rewrites the file instead.
#[track_caller]
pub fn assert_snapshot(file: &str, actual: &str) {
    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join(file);
    if env::var_os("UPDATE_SNAPSHOTS").is_some() {
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(&path, actual).unwrap();
    }
    let expected = fs::read_to_string(&path).unwrap_or_default();
    let first_difference = expected
        .lines()
        .zip(actual.lines())
        .enumerate()
        .find(|(_, (expected, actual))| expected != actual);
    assert!(
        expected == actual,
        "{file} differs: {first_difference:?}. If that breaks no program, \
         run with UPDATE_SNAPSHOTS=1"
    );
}
