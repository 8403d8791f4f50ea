//! Runs `packwire_fuzz::archive_request` under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| packwire_fuzz::archive_request(input));
