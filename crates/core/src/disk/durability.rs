//! `core.fsync`: which files must reach the disk before we go on.

use crate::config::Config;
use crate::error::Result;
use crate::text::Quoted;
use crate::trace::warn;

#[derive(Clone, Copy)]
pub(crate) enum Component {
    LooseObject = 1,
    Pack = 2,
    PackMetadata = 4,
    Reference = 8,
    /// Files that git can make again, and that no setting hardens.
    Derived = 0,
}

#[derive(Clone, Copy)]
pub(super) struct Durability(u8);

const OBJECTS: u8 = Component::LooseObject as u8 | Component::Pack as u8;
const COMMITTED: u8 = OBJECTS | Component::Reference as u8;
const DEFAULT: u8 = Component::Pack as u8 | Component::PackMetadata as u8;

impl Durability {
    pub(super) fn read(config: &Config) -> Result<Self> {
        let (mut base, mut added, mut removed) = (DEFAULT, 0, 0);
        let list = config.string("core.fsync")?.unwrap_or_default();
        for word in list.split(|&byte| byte == b',').map(<[u8]>::trim_ascii).filter(|word| !word.is_empty()) {
            let (set, name) = word.strip_prefix(b"-").map_or((&mut added, word), |name| (&mut removed, name));
            match name {
                b"none" => base = 0,
                b"loose-object" => *set |= Component::LooseObject as u8,
                b"pack" => *set |= Component::Pack as u8,
                b"pack-metadata" | b"derived-metadata" => *set |= Component::PackMetadata as u8,
                b"reference" => *set |= Component::Reference as u8,
                b"objects" => *set |= OBJECTS,
                b"committed" | b"added" => *set |= COMMITTED,
                b"all" => *set = u8::MAX,
                b"commit-graph" | b"index" | b"object-map" => {}
                _ => warn(format_args!("ignoring unknown core.fsync component {}", Quoted(name))),
            }
        }
        if config.boolean("core.fsyncobjectfiles")? == Some(true) {
            added |= Component::LooseObject as u8;
        }
        Ok(Self(base & !removed | added))
    }

    pub(super) fn includes(self, component: Component) -> bool {
        self.0 & component as u8 != 0
    }
}
