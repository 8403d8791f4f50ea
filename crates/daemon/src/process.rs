//! Leaving the terminal, and giving up root.

use std::ffi::CString;
use std::fs::File;

use nix::unistd::{self, Gid, Group, User};
use packwire_core::{Error, Result};

use crate::Standalone;

pub(crate) struct Account {
    user: User,
    group: Gid,
}

impl Account {
    pub(crate) fn find(standalone: &Standalone) -> Result<Option<Self>> {
        let Some(name) = &standalone.user else {
            return standalone.group.as_ref().map_or(Ok(None), |_| {
                Err(Error::Setup("--group supplied without --user".into()))
            });
        };
        let user = User::from_name(name)
            .ok()
            .flatten()
            .ok_or_else(|| Error::Setup(format!("user not found - {name}")))?;
        let group = |name: &String| {
            Group::from_name(name)
                .ok()
                .flatten()
                .ok_or_else(|| Error::Setup(format!("group not found - {name}")))
        };
        let group = standalone
            .group
            .as_ref()
            .map(group)
            .transpose()?
            .map_or(user.gid, |group| group.gid);
        Ok(Some(Self { user, group }))
    }

    pub(crate) fn assume(self) -> Result<()> {
        let name = CString::new(self.user.name).unwrap_or_default();
        unistd::initgroups(&name, self.group)
            .and_then(|()| unistd::setgid(self.group))
            .and_then(|()| unistd::setuid(self.user.uid))
            .map_err(|error| Error::Setup(format!("cannot drop privileges: {error}")))
    }
}

/// Only the child returns.
pub(crate) fn detach() -> Result<()> {
    crate::listener::require_one_thread()?;
    unistd::daemon(true, false).map_err(|error| Error::Setup(format!("--detach failed: {error}")))
}

/// Puts `/dev/null` in the place of a standard stream.
pub(crate) fn silence(replace: fn(File) -> nix::Result<()>) -> Result<()> {
    let null = File::options().read(true).write(true).open("/dev/null");
    null.and_then(|null| Ok(replace(null)?))
        .map_err(|source| Error::File {
            path: "/dev/null".into(),
            source,
        })
}
