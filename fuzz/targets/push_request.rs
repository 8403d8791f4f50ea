//! Runs `packwire_fuzz::push_request` under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| packwire_fuzz::push_request(input));
