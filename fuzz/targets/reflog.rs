//! Runs `packwire_fuzz::reflog` under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| packwire_fuzz::reflog(input));
