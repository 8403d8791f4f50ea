//! Runs `packwire_fuzz::typed_text` under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| packwire_fuzz::typed_text(input));
