//! Finds the configuration for the clients that can run outside a repository.

use packwire_core::config::Config;
use packwire_core::{Environment, Repository, Result};
use packwire_transport::Context;

/// Runs `work` with the configuration of the current repository. Outside a repository it uses the
/// system's and the user's configuration, and `work` gets the error in place of the repository.
pub(crate) fn with_context<T>(
    work: impl FnOnce(Context<'_>, Result<&Repository>) -> Result<T>,
) -> Result<T> {
    let environment = Environment::of_process();
    match Repository::discover(environment.clone()) {
        Ok(repository) => work(Context::of(&repository), Ok(&repository)),
        Err(error) => {
            let config = Config::of_operator(&environment)?;
            work(Context::new(&config, &environment), Err(error))
        }
    }
}
