//! Runs `packwire_fuzz::fetch_request` under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| packwire_fuzz::fetch_request(input));
