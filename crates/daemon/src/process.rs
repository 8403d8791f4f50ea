//! Changes to the daemon's own process: detaching from the terminal, and dropping privileges.

use std::ffi::CString;
use std::fs::File;

use nix::unistd::{self, Gid, Group, User};
use packwire_core::{Error, Result};

use crate::Standalone;

/// The account that `--user` and `--group` name.
pub(crate) struct ServiceAccount {
    user: User,
    group: Gid,
}

impl ServiceAccount {
    /// Returns `None` if the daemon is to keep its account.
    pub(crate) fn find(standalone: &Standalone) -> Result<Option<Self>> {
        let Some(user_name) = &standalone.user else {
            if standalone.group.is_some() {
                return Err(Error::Setup("--group supplied without --user".into()));
            }
            return Ok(None);
        };
        let Ok(Some(user)) = User::from_name(user_name) else {
            return Err(Error::Setup(format!("user not found - {user_name}")));
        };

        let group = match &standalone.group {
            Some(name) => match Group::from_name(name) {
                Ok(Some(group)) => group.gid,
                Ok(None) | Err(_) => return Err(Error::Setup(format!("group not found - {name}"))),
            },
            None => user.gid,
        };
        Ok(Some(Self { user, group }))
    }

    /// Switches the process to this account. The user id goes last, as setting groups needs root.
    pub(crate) fn drop_privileges(self) -> Result<()> {
        let failed = |error| Error::Setup(format!("cannot drop privileges: {error}"));
        let name = CString::new(self.user.name).unwrap_or_default();
        unistd::initgroups(&name, self.group).map_err(failed)?;
        unistd::setgid(self.group).map_err(failed)?;
        unistd::setuid(self.user.uid).map_err(failed)
    }
}

/// Forks into the background. The parent exits, so this returns only in the child.
pub(crate) fn detach() -> Result<()> {
    crate::listener::require_one_thread()?;
    unistd::daemon(true, false).map_err(|error| Error::Setup(format!("--detach failed: {error}")))
}

/// Redirects standard error to `/dev/null`.
pub(crate) fn silence_stderr() -> Result<()> {
    const NULL: &str = "/dev/null";
    let failed = |source| Error::File {
        path: NULL.into(),
        source,
    };
    let null = File::options()
        .read(true)
        .write(true)
        .open(NULL)
        .map_err(failed)?;
    unistd::dup2_stderr(null).map_err(|error| failed(error.into()))
}
