//! Developer commands, run as `cargo xtask COMMAND`.

mod bench;
mod conformance;
mod demo;
mod dist;
mod git;

use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Result, ensure};
use clap::Parser;

#[derive(Parser)]
#[command(name = "cargo xtask")]
enum Task {
    /// Build, let stock git clone and push a repository through our programs, and verify both
    Demo {
        /// The repository to serve [default: this checkout]
        repository: Option<PathBuf>,
    },
    /// Time packwire beside git on a repository
    Bench(bench::Options),
    /// Run git's own test scripts with our programs in place of git's
    Conformance(conformance::Options),
    /// Time the servers at a usual size and at ten times it
    Growth,
    /// Time the refusal of requests that are past a limit
    Limits,
    /// Write the linker script that keeps the code of a ref listing together
    LinkOrder,
    /// Test with real sshd, nginx, systemd sockets and other clients, as docs/deployment.md sets them up
    E2e,
    /// Build a tarball and a Debian package
    Dist(dist::Options),
    #[command(hide = true)]
    Measure(bench::measure::Options),
    #[command(hide = true)]
    Connect { port: u16 },
}

fn main() -> Result<()> {
    match Task::parse() {
        Task::Demo { repository } => demo::run(repository.as_deref().unwrap_or(workspace())),
        Task::Bench(options) => bench::run(&options),
        Task::Conformance(options) => conformance::run(&options),
        Task::Growth => bench::strain::growth::run(),
        Task::Limits => bench::strain::limits::run(),
        Task::LinkOrder => bench::link_order::run(),
        Task::E2e => e2e(),
        Task::Dist(options) => dist::run(&options),
        Task::Connect { port } => bench::protocols::connect(port),
        Task::Measure(options) => bench::measure::run(&options),
    }
}

fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
        .parent()
        .expect("xtask lies inside the workspace")
}

fn cargo(words: &str) -> Command {
    let mut command = Command::new(std::env::var_os("CARGO").unwrap_or_else(|| "cargo".into()));
    command.args(words.split(' ')).current_dir(workspace());
    command
}

fn e2e() -> Result<()> {
    let status =
        cargo("test --locked --workspace --features e2e --test integration --test dist -- e2e::")
            .status()?;
    ensure!(status.success(), "the tests failed");
    Ok(())
}

/// A build profile of the workspace's Cargo.toml.
#[derive(Clone, Copy)]
enum Profile {
    Release,
    Dist,
}

/// Builds the programs, and returns the directory that holds them.
fn build(profile: Profile) -> Result<PathBuf> {
    let profile = match profile {
        Profile::Release => "release",
        Profile::Dist => "dist",
    };
    let target = match std::env::var_os("CARGO_TARGET_DIR") {
        Some(directory) => std::path::absolute(directory)?,
        None => workspace().join("target"),
    };
    let status = cargo("build --locked --package packwire")
        .args(["--profile", profile, "--target-dir"])
        .arg(&target)
        .status()?;
    ensure!(status.success(), "the build failed");
    Ok(target.join(profile))
}

/// `word` in the quotes that keep a shell from interpreting it.
fn shell_quoted(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}
