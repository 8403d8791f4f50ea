//! For the clients that work with or without a repository.

use packwire_core::config::Config;
use packwire_core::{Environment, Repository, Result};
use packwire_transport::Context;

/// Runs `work` with the settings of the repository that the user is in, or else with their own.
pub(crate) fn with_settings<T>(
    work: impl FnOnce(Context<'_>, Result<&Repository>) -> Result<T>,
) -> Result<T> {
    let environment = Environment::of_process();
    match Repository::discover(environment.clone()) {
        Ok(repository) => work(Context::of(&repository), Ok(&repository)),
        Err(error) => work(
            Context::new(&Config::of_operator(&environment)?, &environment),
            Err(error),
        ),
    }
}
