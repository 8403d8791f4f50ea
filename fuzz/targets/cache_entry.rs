//! Runs `packwire_fuzz::cache_entry` under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| packwire_fuzz::cache_entry(input));
