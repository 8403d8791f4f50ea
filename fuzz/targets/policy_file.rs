//! Runs `packwire_fuzz::policy_file` under libFuzzer.

#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| packwire_fuzz::policy_file(input));
