//! What follows a push: `receive.autogc` and `receive.updateServerInfo`.

use std::io;
use std::os::unix::process::CommandExt;
use std::process::Stdio;

use packwire_core::hooks::{self, Relay};
use packwire_core::{Repository, Result};

use crate::Session;

pub(crate) fn run(session: &Session<'_>, stored_a_pack: bool, relay: Relay<'_>) -> Result<()> {
    let repository = session.repository;
    if session.settings.auto_gc && (stored_a_pack || may_need_maintenance(repository)) {
        let config = repository.config();
        let detached = config.boolean("maintenance.autodetach")?.or(config.boolean("gc.autodetach")?).unwrap_or(true);
        if config.boolean("maintenance.auto")?.unwrap_or(true) {
            // Maintenance is git's work. Where there is no git, there is none.
            let _ = start_maintenance(repository, detached, relay);
        }
    }
    if session.settings.update_server_info { repository.update_server_info() } else { Ok(()) }
}

/// git makes the decision, but asking it costs more than a small push. With its default
/// limits it has nothing to do until a pack is added, or its sample folder holds two objects.
fn may_need_maintenance(repository: &Repository) -> bool {
    let has_own_limits = repository
        .config()
        .entries()
        .any(|entry| entry.key().starts_with(b"gc.") || entry.key().starts_with(b"maintenance."));
    has_own_limits || repository.objects_folder().join("17").read_dir().is_ok_and(|mut sample| sample.nth(1).is_some())
}

fn start_maintenance(repository: &Repository, detached: bool, relay: Relay<'_>) -> io::Result<()> {
    let mut command = repository.environment().command("git");
    command.args(["maintenance", "run", "--auto", "--quiet"]).current_dir(repository.git_dir()).env("GIT_DIR", ".");
    command.stdin(Stdio::null()).stdout(Stdio::null());
    if detached {
        // It holds none of the connection's pipes, so the client need not wait for it.
        let mut child = command.stderr(Stdio::null()).process_group(0).spawn()?;
        return std::thread::Builder::new().spawn(move || child.wait()).map(drop);
    }
    let mut child = command.stderr(Stdio::piped()).spawn()?;
    child.stderr.take().into_iter().for_each(|messages| hooks::relay_all(messages, relay));
    child.wait().map(drop)
}
