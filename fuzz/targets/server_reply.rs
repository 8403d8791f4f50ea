//! Runs `packwire_fuzz::server_reply` under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| packwire_fuzz::server_reply(input));
