//! The mode of a tree entry, reduced to the five that git distinguishes.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum TreeEntryMode {
    Directory,
    Submodule,
    File,
    Executable,
    Symlink,
}

impl TreeEntryMode {
    /// As in git, a mode of unknown type counts as a submodule.
    pub(crate) fn of(bits: u32) -> Self {
        const TYPE_MASK: u32 = 0o170000;
        const OWNER_EXECUTES: u32 = 0o100;
        match bits & TYPE_MASK {
            0o040000 => Self::Directory,
            0o100000 if bits & OWNER_EXECUTES == 0 => Self::File,
            0o100000 => Self::Executable,
            0o120000 => Self::Symlink,
            _ => Self::Submodule,
        }
    }

    /// Whether the entry is a directory in the archive. A submodule is an empty one.
    pub(crate) fn is_directory(self) -> bool {
        matches!(self, Self::Directory | Self::Submodule)
    }
}
