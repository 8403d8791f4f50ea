//! Runs `packwire_fuzz::zlib_stream` under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| packwire_fuzz::zlib_stream(input));
