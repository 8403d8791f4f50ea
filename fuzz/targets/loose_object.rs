//! Runs `packwire_fuzz::loose_object` under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| packwire_fuzz::loose_object(input));
