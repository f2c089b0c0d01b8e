//! Hands the target that `FUZZ_TARGET` names to libFuzzer. `scripts/fuzz` builds and runs this.
#![no_main]

use std::sync::LazyLock;
use std::{env, fs};

use keyward::fuzz::{FuzzTarget, TARGETS};

static TARGET: LazyLock<&FuzzTarget> = LazyLock::new(|| {
    let name = env::var("FUZZ_TARGET").unwrap_or_default();
    TARGETS
        .iter()
        .find(|target| target.name == name)
        .expect("FUZZ_TARGET names a target in src/fuzz.rs")
});

/// Into the corpus, which is the working directory.
fn write_seeds() {
    for (index, seed) in TARGET.seeds.iter().enumerate() {
        fs::write(format!("seed-{index}"), seed).expect("the corpus can be written to");
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |bytes: &[u8]| (TARGET.run)(bytes));
