//! What follows a push: `receive.autogc` and `receive.updateServerInfo`.

use std::io;

use std::process::Stdio;

use packwire_core::hooks::{self, Relay};
use packwire_core::{Repository, Result};

use crate::Session;

pub(crate) fn run(session: &Session<'_>, stored_a_pack: bool, relay: Relay<'_>) -> Result<()> {
    let repository = session.repository;
    if session.settings.auto_gc && (stored_a_pack || may_need_maintenance(repository)) {
        let config = repository.config();
        let detached = config
            .boolean("maintenance.autodetach")?
            .or(config.boolean("gc.autodetach")?)
            .unwrap_or(true);
        if config.boolean("maintenance.auto")?.unwrap_or(true) {
            // Maintenance is git's work. Where there is no git, there is none.
            let _ = start_maintenance(repository, detached, relay);
        }
    }
    if session.settings.update_server_info {
        repository.update_server_info()
    } else {
        Ok(())
    }
}

/// git makes the decision, but asking it costs more than a small push. With its default
/// limits it has nothing to do until a pack is added, or its sample directory holds two objects.
fn may_need_maintenance(repository: &Repository) -> bool {
    let has_own_limits = repository
        .config()
        .entries()
        .any(|entry| entry.key().starts_with(b"gc.") || entry.key().starts_with(b"maintenance."));
    has_own_limits
        || repository
            .objects_directory()
            .join("17")
            .read_dir()
            .is_ok_and(|mut sample| sample.nth(1).is_some())
}

/// git goes into the background by itself, once it has its lock. Waiting for that lets a caller
/// move or remove a repository that needed no work as soon as the push has ended.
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
        // Before 2.47 there is no such flag, and git goes by the setting.
        if output.status.code() != Some(BAD_USAGE) {
            hooks::relay_all(&output.stderr[..], relay);
            return Ok(());
        }
    }
    let mut child = maintenance().spawn()?;
    child
        .stderr
        .take()
        .into_iter()
        .for_each(|messages| hooks::relay_all(messages, relay));
    child.wait().map(drop)
}
