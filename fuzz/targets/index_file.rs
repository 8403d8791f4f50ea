//! Runs `packwire_fuzz::index_file` under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| packwire_fuzz::index_file(input));
