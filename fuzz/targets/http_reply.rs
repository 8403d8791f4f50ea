//! Runs `packwire_fuzz::http_reply` under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| packwire_fuzz::http_reply(input));
