//! `core.sharedRepository`: who besides the owner may use the files that packwire creates.

use std::io;
use std::os::fd::AsFd;
use std::path::Path;

use nix::fcntl::AtFlags;
use nix::libc::{S_IFDIR, S_IFMT};
use nix::sys::stat::{FchmodatFlags, Mode, fchmodat, fstatat};

use crate::config::Config;
use crate::error::Result;

const SET_GROUP_ID: u32 = 0o2000;
const OWNER_WRITE: u32 = 0o200;
const GROUP_READ_WRITE: u32 = 0o060;
const ALL_READ: u32 = 0o444;
const ALL_WRITE: u32 = 0o222;
const PERMISSIONS: u32 = 0o777;

#[derive(Clone, Copy)]
pub(super) enum Sharing {
    /// The umask alone decides.
    Umask,
    /// These permissions, besides those that the umask leaves.
    AtLeast(u32),
    /// These permissions, whatever the umask.
    Exactly(u32),
}

impl Sharing {
    pub(super) fn read(config: &Config) -> Result<Self> {
        let Some(entry) = config.last("core.sharedrepository") else {
            return Ok(Self::Umask);
        };
        let value = entry.string().unwrap_or(b"true");
        let octal = str::from_utf8(value)
            .ok()
            .and_then(|digits| u32::from_str_radix(digits, 8).ok());
        Ok(match (value, octal) {
            (b"umask", _) | (_, Some(0)) => Self::Umask,
            (b"group", _) | (_, Some(1)) => Self::AtLeast(0o660),
            (b"all" | b"world" | b"everybody", _) | (_, Some(2)) => Self::AtLeast(0o664),
            (_, Some(mode)) if mode & 0o600 == 0o600 => Self::Exactly(mode & 0o666),
            (_, Some(_)) => return Err(entry.bad("file mode")),
            _ if entry.boolean()? => Self::AtLeast(0o660),
            _ => Self::Umask,
        })
    }

    /// Sets the permissions of a new file or directory. A relative `path` starts at `start`.
    pub(super) fn apply(self, start: impl AsFd, path: &Path) -> io::Result<()> {
        let (Self::AtLeast(mut granted) | Self::Exactly(mut granted)) = self else {
            return Ok(());
        };
        let mode = fstatat(&start, path, AtFlags::empty())?.st_mode;
        let before = mode & 0o7777;

        // A read-only file stays read-only.
        if before & OWNER_WRITE == 0 {
            granted &= !ALL_WRITE;
        }
        if mode & S_IFMT == S_IFDIR {
            // Whoever may read a directory may enter it. Each execute bit is two below its read bit.
            granted |= (granted & ALL_READ) >> 2;
            // Files that are created in the directory inherit its group.
            if granted & GROUP_READ_WRITE != 0 {
                granted |= SET_GROUP_ID;
            }
        }

        let kept = match self {
            Self::Exactly(_) => before & !PERMISSIONS,
            _ => before,
        };
        let after = kept | granted;
        if after != before {
            fchmodat(
                start,
                path,
                Mode::from_bits_truncate(after),
                FchmodatFlags::FollowSymlink,
            )?;
        }
        Ok(())
    }
}
