//! What follows a push: `receive.autogc` and `receive.updateServerInfo`.

use std::io;
use std::process::Stdio;

use packwire_core::hooks::{self, Relay};
use packwire_core::{Repository, Result};

use crate::Session;

/// Starts git's maintenance and updates the files for the dumb HTTP protocol, as the settings ask.
pub(crate) fn run(session: &Session<'_>, stored_a_pack: bool, relay: Relay<'_>) -> Result<()> {
    let repository = session.repository;
    if session.settings.auto_gc && (stored_a_pack || may_need_maintenance(repository)) {
        let config = repository.config();
        let detached = config
            .boolean("maintenance.autodetach")?
            .or(config.boolean("gc.autodetach")?)
            .unwrap_or(true);
        if config.boolean("maintenance.auto")?.unwrap_or(true) {
            // If git is not installed there is no maintenance, which is not the push's fault.
            let _ = start_maintenance(repository, detached, relay);
        }
    }

    if session.settings.update_server_info {
        repository.update_server_info()?;
    }
    Ok(())
}

/// Whether to ask git if maintenance is due, after a push that has added no pack. Starting git costs
/// more than a small push does.
///
/// git estimates the number of loose objects from one of their 256 directories. With its default
/// limits it has nothing to do while that directory holds fewer than two.
fn may_need_maintenance(repository: &Repository) -> bool {
    const SAMPLE_DIRECTORY: &str = "17";

    let has_own_limits = repository
        .config()
        .entries()
        .any(|entry| entry.key().starts_with(b"gc.") || entry.key().starts_with(b"maintenance."));
    if has_own_limits {
        return true;
    }
    let sample = repository.objects_directory().join(SAMPLE_DIRECTORY);
    sample
        .read_dir()
        .is_ok_and(|mut objects| objects.nth(1).is_some())
}

/// Runs `git maintenance run --auto`, and waits until it has ended or has detached itself. Because of
/// that wait, a repository that needed no work can be moved or removed as soon as the push has ended.
fn start_maintenance(repository: &Repository, detached: bool, relay: Relay<'_>) -> io::Result<()> {
    const BAD_USAGE: i32 = 129;
    let maintenance = || {
        let mut command = repository.environment().command("git");
        command
            .args(["maintenance", "run", "--auto", "--quiet"])
            .current_dir(repository.git_dir())
            .env("GIT_DIR", ".");
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(Stdio::piped());
        command
    };

    if detached {
        let output = maintenance().arg("--detach").output()?;
        // git before 2.47 rejects the flag. It is then run without, and reads the setting itself.
        if output.status.code() != Some(BAD_USAGE) {
            hooks::relay_all(&output.stderr[..], relay);
            return Ok(());
        }
    }

    let mut child = maintenance().spawn()?;
    if let Some(stderr) = child.stderr.take() {
        hooks::relay_all(stderr, relay);
    }
    child.wait()?;
    Ok(())
}
