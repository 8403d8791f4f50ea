//! Runs `packwire_fuzz::tree_files` under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| packwire_fuzz::tree_files(input));
