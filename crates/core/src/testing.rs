//! Settings shared by the property tests.

use proptest::test_runner::{Config, RngSeed};

/// The same cases on every run, and no regression files.
pub(crate) fn seeded() -> Config {
    Config {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..Config::default()
    }
}
