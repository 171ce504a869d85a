//! Runs libFuzzer on the target that `FUZZ_TARGET` names. `scripts/fuzz` builds and runs this
//! program.

#![no_main]

use std::sync::LazyLock;

use keyward::fuzz::{Check, TARGETS};

static CHECK: LazyLock<Check> = LazyLock::new(|| {
    let wanted = std::env::var("FUZZ_TARGET").unwrap_or_default();
    TARGETS.iter().find(|(name, _)| *name == wanted).expect("FUZZ_TARGET names a target").1
});

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    CHECK(input);
});
