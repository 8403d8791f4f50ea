//! Runs `packwire_fuzz::layout_file` under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| packwire_fuzz::layout_file(input));
