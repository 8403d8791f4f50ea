//! Settings shared by the property tests.

use proptest::test_runner::{Config, RngSeed};

/// Returns settings that generate the same cases on every run and write no regression files.
pub(crate) fn seeded() -> Config {
    Config {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
