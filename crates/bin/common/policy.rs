//! The `--policy` flag of the front ends.

use std::path::{Path, PathBuf};

use packwire_access::POLICY_VARIABLE;
use packwire_core::{Environment, Error, Result};

#[derive(clap::Args, Default)]
pub(crate) struct PolicyFlag {
    /// Use the access policy in this file instead of packwire.policy
    #[arg(long, value_name = "FILE")]
    pub(crate) policy: Option<PathBuf>,
}

impl PolicyFlag {
    /// The environment of the process, plus the variable that passes `--policy` on to every
    /// request.
    pub(crate) fn environment(&self) -> Result<Environment> {
        let mut environment = Environment::of_process();
        if let Some(path) = &self.policy {
            environment.set(POLICY_VARIABLE, absolute(path, &environment)?);
        }
        Ok(environment)
    }
}

/// Makes the policy's path absolute, because hooks inherit the variable and run in another
/// directory.
fn absolute(path: &Path, environment: &Environment) -> Result<PathBuf> {
    let expanded = environment.expand_home(path.as_os_str().as_encoded_bytes());
    let absolute = expanded.and_then(|path| std::path::absolute(path).ok());
    absolute.ok_or_else(|| Error::Setup(format!("--policy cannot use the path {path:?}")))
}
