//! Runs `packwire_fuzz::object_protocol` under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| packwire_fuzz::object_protocol(input));
