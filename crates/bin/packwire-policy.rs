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

/// Check an access policy and the server's settings. Given a question, also say whether it is allowed, and by which rule.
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
    let policy = checked_policy(flags.file.as_deref())?;
    let (Some(user), Some(word), Some(repository)) = (flags.user, flags.action, flags.repository)
    else {
        policy.doubts().into_iter().for_each(warn);
        say("The policy is valid.")?;
        return Ok(0);
    };
    let user = Some(user.as_bytes()).filter(|user| !user.is_empty());
    let ref_name = flags.r#ref.as_deref().map(OsStrExt::as_bytes);
    let Some(action) = Action::parse(word.to_ascii_lowercase().as_bytes(), ref_name.is_some())
    else {
        let relation = if ref_name.is_some() { "on" } else { "without" };
        return Err(Error::Setup(format!(
            "'{word}' is no action {relation} a ref"
        )));
    };
    if let Some(name) = ref_name
        && !(name.starts_with(b"refs/") && packwire_core::refs::is_valid_name(name))
    {
        say(format_args!(
            "nobody may {word} {}: it is not a ref's full name",
            Quoted(name)
        ))?;
        return Ok(1);
    }
    for decision in policy.explain(user, action, repository.as_bytes(), ref_name) {
        say(&decision)?;
        if !decision.is_allowed {
            return Ok(1);
        }
    }
    Ok(0)
}

/// The policy, if nothing is wrong with it or with the settings. Otherwise every fault is named.
fn checked_policy(file: Option<&Path>) -> Result<Policy> {
    let environment = Environment::of_process();
    let config = Config::of_operator(&environment)?;
    let policy = match file {
        Some(path) => Policy::read(path).map(Some),
        None => Policy::configured(&config, &environment),
    };
    let mut faults = packwire_access::check(
        policy.as_ref().ok().and_then(Option::as_ref),
        &config,
        &environment,
    );
    faults.warnings.iter().for_each(warn);
    match policy {
        Ok(Some(policy)) if faults.errors.is_empty() => return Ok(policy),
        Ok(Some(_)) => {}
        Ok(None) => faults
            .errors
            .push("packwire.policy is not set, and there is no --file".into()),
        Err(refusal) if faults.errors.contains(&refusal.reason) => {}
        Err(refusal) => faults.errors.push(refusal.reason),
    }
    Err(Error::Setup(faults.errors.join("\nfatal: ")))
}

fn say(line: impl Display) -> Result<()> {
    io::stdout()
        .write_all(format!("{line}\n").as_bytes())
        .map_err(Error::Connection)
}
