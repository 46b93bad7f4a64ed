//! Runs the target that `TAGPUSH_FUZZ_TARGET` names. One program for all spares a link for each.

#![no_main]

use std::path::Path;
use std::sync::LazyLock;

use tagpush::fuzzing::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = std::env::var("TAGPUSH_FUZZ_TARGET").unwrap_or_default();
    let names = TARGETS.map(|target| target.name);
    TARGETS.iter().find(|target| target.name == name).unwrap_or_else(|| panic!("the targets are {names:?}"))
});

fn plant_seeds() {
    let Some(corpus) = std::env::var_os("TAGPUSH_FUZZ_CORPUS") else { return };
    for (index, seed) in (TARGET.seeds)().into_iter().enumerate() {
        std::fs::write(Path::new(&corpus).join(format!("seed-{index}")), seed).unwrap();
    }
}

libfuzzer_sys::fuzz_target!(init: plant_seeds(), |bytes: &[u8]| (TARGET.run)(bytes));
