//! `packwire-policy`: checks an access policy, and explains what it decides.

#![no_main]

mod common;

use std::ffi::OsString;
use std::fmt::Display;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use packwire_access::{Action, Policy};
use packwire_core::config::Config;
use packwire_core::text::Quoted;
use packwire_core::trace::warn;
use packwire_core::{Environment, Error, Result};

/// Check an access policy and the server's settings. Given a question, also say whether it is
/// allowed, and by which rule.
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

common::main!(run);

/// The exit code for a question that the policy answers with no.
const DENIED: u8 = 1;

fn run(flags: Flags) -> Result<u8> {
    let policy = checked_policy(flags.file.as_deref())?;
    let (Some(user), Some(action), Some(repository)) = (flags.user, flags.action, flags.repository)
    else {
        for warning in policy.warnings() {
            warn(warning);
        }
        print_line("The policy is valid.")?;
        return Ok(0);
    };

    let user = if user.is_empty() {
        None
    } else {
        Some(user.as_bytes())
    };
    let ref_name = flags.r#ref.as_deref().map(OsStrExt::as_bytes);
    answer(&policy, user, &action, repository.as_bytes(), ref_name)
}

/// Prints each decision up to the first denial, and returns the exit code. Fails if the policy
/// allows the action, but the repository's settings would make a server refuse it.
fn answer(
    policy: &Policy,
    user: Option<&[u8]>,
    action_name: &str,
    repository: &[u8],
    ref_name: Option<&[u8]>,
) -> Result<u8> {
    let key = action_name.to_ascii_lowercase();
    let Some(action) = Action::parse(key.as_bytes(), ref_name.is_some()) else {
        let relation = if ref_name.is_some() { "on" } else { "without" };
        return Err(Error::Setup(format!(
            "'{action_name}' is no action {relation} a ref"
        )));
    };
    if let Some(name) = ref_name
        && !(name.starts_with(b"refs/") && packwire_core::refs::is_valid_name(name))
    {
        print_line(format_args!(
            "nobody may {action_name} {}: it is not a ref's full name",
            Quoted(name)
        ))?;
        return Ok(DENIED);
    }

    for decision in policy.explain(user, action, repository, ref_name) {
        print_line(&decision)?;
        if !decision.is_allowed {
            return Ok(DENIED);
        }
    }

    let faults =
        packwire_access::check_repository(policy, action, repository, &Environment::of_process());
    for warning in &faults.warnings {
        warn(warning);
    }
    if !faults.errors.is_empty() {
        return Err(fatal_lines(&faults.errors));
    }
    Ok(0)
}

/// Returns the policy if nothing is wrong with it or with the settings. Otherwise the error has a
/// line for everything that is wrong.
fn checked_policy(file: Option<&Path>) -> Result<Policy> {
    let environment = Environment::of_process();
    let config = Config::of_operator(&environment)?;
    let file = match file {
        Some(path) => Ok(Some(path.to_owned())),
        None => Policy::configured_file(&config, &environment),
    };

    let mut policy = None;
    let mut policy_error = None;
    match file {
        Ok(Some(path)) => match Policy::read(&path) {
            Ok(parsed) => policy = Some(parsed),
            Err(refusal) => policy_error = Some(refusal.reason),
        },
        Ok(None) => {
            policy_error = Some("packwire.policy is not set, and there is no --file".into())
        }
        // The error is in the settings, so `check` reports it below.
        Err(_) => {}
    }

    let mut faults = packwire_access::check(policy.as_ref(), &config, &environment);
    for warning in &faults.warnings {
        warn(warning);
    }
    faults.errors.extend(policy_error);
    match policy {
        Some(policy) if faults.errors.is_empty() => Ok(policy),
        _ => Err(fatal_lines(&faults.errors)),
    }
}

fn fatal_lines(errors: &[String]) -> Error {
    // The error boundary puts `fatal: ` before the first line only.
    Error::Setup(errors.join("\nfatal: "))
}

fn print_line(line: impl Display) -> Result<()> {
    io::stdout()
        .write_all(format!("{line}\n").as_bytes())
        .map_err(Error::Connection)
}
