//! Runs `packwire_fuzz::daemon_request` under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| packwire_fuzz::daemon_request(input));
