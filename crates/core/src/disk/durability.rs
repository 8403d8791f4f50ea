//! `core.fsync`: which files must reach the disk before an operation counts as done.

use crate::config::Config;
use crate::error::Result;
use crate::text::Quoted;
use crate::trace::warn;

/// A class of files that `core.fsync` can name. Each value is a bit in a set of components.
#[derive(Clone, Copy)]
pub(crate) enum FsyncComponent {
    LooseObject = 1,
    Pack = 2,
    PackMetadata = 4,
    Reference = 8,
    /// Files that no setting covers, such as reflogs. They are never synced.
    Derived = 0,
}

/// The set of components that are synced.
#[derive(Clone, Copy)]
pub(super) struct Durability(u8);

const OBJECTS: u8 = FsyncComponent::LooseObject as u8 | FsyncComponent::Pack as u8;
const COMMITTED: u8 = OBJECTS | FsyncComponent::Reference as u8;
const DEFAULT: u8 = FsyncComponent::Pack as u8 | FsyncComponent::PackMetadata as u8;

/// The names that `core.fsync` accepts. The last three cover no file that packwire writes.
const NAMES: [(&str, u8); 12] = [
    ("loose-object", FsyncComponent::LooseObject as u8),
    ("pack", FsyncComponent::Pack as u8),
    ("pack-metadata", FsyncComponent::PackMetadata as u8),
    ("derived-metadata", FsyncComponent::PackMetadata as u8),
    ("reference", FsyncComponent::Reference as u8),
    ("objects", OBJECTS),
    ("committed", COMMITTED),
    ("added", COMMITTED),
    ("all", u8::MAX),
    ("commit-graph", 0),
    ("index", 0),
    ("object-map", 0),
];

/// As in git, a word stands for every name that starts with it. So `pack` includes `pack-metadata`.
fn components_of(word: &[u8]) -> u8 {
    let mut components = None;
    for (name, named) in NAMES {
        if name.as_bytes().starts_with(word) {
            *components.get_or_insert(0) |= named;
        }
    }
    if components.is_none() {
        warn(format_args!(
            "ignoring unknown core.fsync component {}",
            Quoted(word)
        ));
    }
    components.unwrap_or(0)
}

impl Durability {
    pub(super) fn read(config: &Config) -> Result<Self> {
        let mut base = DEFAULT;
        let mut added = 0;
        let mut removed = 0;
        let list = config.string("core.fsync")?.unwrap_or_default();
        let mut words = list
            .split(|&byte| byte == b',')
            .map(<[u8]>::trim_ascii_start)
            .peekable();
        while let Some(word) = words.next() {
            match word {
                b"" => {}
                // git knows `none` only as the last word, and elsewhere takes it for an unknown name.
                b"none" if words.peek().is_none() => base = 0,
                b"-" => {
                    warn("invalid value for variable core.fsync");
                    break;
                }
                [b'-', name @ ..] => removed |= components_of(name),
                name => added |= components_of(name),
            }
        }

        if config.boolean("core.fsyncobjectfiles")? == Some(true) {
            added |= FsyncComponent::LooseObject as u8;
        }
        Ok(Self((base & !removed) | added))
    }

    pub(super) fn includes(self, component: FsyncComponent) -> bool {
        self.0 & component as u8 != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_list_hardens_what_it_does_in_git() {
        const REFERENCE: u8 = FsyncComponent::Reference as u8;
        let directory = tempfile::tempdir().unwrap();
        for (list, expected) in [
            ("ref", DEFAULT | REFERENCE),
            ("c", DEFAULT | COMMITTED),
            ("none,reference", DEFAULT | REFERENCE),
            ("reference, none", REFERENCE),
            ("none,", DEFAULT),
            ("-none", DEFAULT),
            ("-pack", 0),
            ("-p,pack-m", FsyncComponent::PackMetadata as u8),
            ("-,ref", DEFAULT),
            ("ref ,loose", DEFAULT | FsyncComponent::LooseObject as u8),
        ] {
            let path = directory.path().join("config");
            std::fs::write(&path, format!("[core]\nfsync = \"{list}\"\n")).unwrap();
            assert_eq!(
                Durability::read(&Config::of_file(&path).unwrap())
                    .unwrap()
                    .0,
                expected,
                "{list}"
            );
        }
    }
}
