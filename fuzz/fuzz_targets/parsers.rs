//! Fuzzes the parser that `DMUSS_FUZZ` names. `fuzz/run` starts it.
#![no_main]

#[path = "../../proto/tests/fuzz/targets.rs"]
mod targets;

use std::sync::LazyLock;

static TARGET: LazyLock<String> =
    LazyLock::new(|| std::env::var("DMUSS_FUZZ").expect("DMUSS_FUZZ names a target"));

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| targets::run(&TARGET, bytes));
