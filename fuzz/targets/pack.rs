//! Runs `packwire_fuzz::pack` under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| packwire_fuzz::pack(input));
