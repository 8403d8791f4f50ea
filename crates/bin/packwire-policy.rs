//! `packwire-policy`: checks an access policy, and explains what it decides.

#![no_main]

mod common;

use std::ffi::OsString;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use packwire_access::{Action, Policy};
use packwire_core::config::Config;
use packwire_core::{Environment, Error, Result};

/// Check an access policy. Given a question, also say whether it is allowed, and by which rule.
#[derive(clap::Parser)]
#[command(name = "packwire-policy", version = concat!("(packwire) ", env!("CARGO_PKG_VERSION")))]
struct Flags {
    /// The policy [default: packwire.policy]
    #[arg(long, value_name = "FILE")]
    file: Option<PathBuf>,
    /// Who asks; "" for an anonymous user
    #[arg(requires_all = ["action", "repository"])]
    user: Option<OsString>,
    /// read, write or create; with a REF: create, update, force or delete
    action: Option<String>,
    /// Its name below the policy's root
    repository: Option<OsString>,
    /// A full name, such as refs/heads/main
    r#ref: Option<OsString>,
}

impl common::Flags for Flags {}

common::main!(check);

fn check(flags: Flags) -> Result<u8> {
    let environment = Environment::of_process();
    let policy = match &flags.file {
        Some(path) => Policy::read(path).map(Some),
        None => Policy::configured(&Config::of_operator(&environment)?, &environment),
    };
    let policy = policy.map_err(|refusal| Error::Setup(refusal.reason))?;
    let policy = policy.ok_or_else(|| Error::Setup("packwire.policy is not set, and there is no --file".into()))?;
    let say = |line: String| io::stdout().write_all(format!("{line}\n").as_bytes()).map_err(Error::Connection);
    let (Some(user), Some(word), Some(repository)) = (flags.user, flags.action, flags.repository) else {
        return say("The policy is valid.".into()).map(|()| 0);
    };
    let (user, name) =
        (Some(user.as_bytes()).filter(|user| !user.is_empty()), flags.r#ref.as_deref().map(OsStrExt::as_bytes));
    let unknown =
        || Error::Setup(format!("'{word}' is no action {} a ref", if name.is_some() { "on" } else { "without" }));
    let action = Action::parse(word.to_ascii_lowercase().as_bytes(), name.is_some()).ok_or_else(unknown)?;
    for step in action.steps() {
        let decision = policy.decide(user, step, repository.as_bytes(), name.filter(|_| step == action));
        say(decision.to_string())?;
        if !decision.is_allowed {
            return Ok(1);
        }
    }
    Ok(0)
}
