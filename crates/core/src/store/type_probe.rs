//! Finding the types of a few packed objects without opening the object store.
//!
//! A ref listing has to know whether each tag ref points to a tag object. If the packs were mapped,
//! the page faults for a dozen lightweight tags would take a fifth of the listing's time, while
//! plain reads cost next to nothing. This module gives up on anything unusual, such as a REF delta
//! or a 64-bit offset, and the caller then asks the store.

use std::cell::OnceCell;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::file;
use crate::format::entry::{EntryForm, EntryHeader};
use crate::format::u32_at;
use crate::hash::ObjectId;
use crate::object::Kind;

/// With more objects or packs than these limits allow, mapping the packs is faster.
const MAX_OBJECTS: usize = 256;
const MAX_PACKS: usize = 8;
/// The signature and version of a version 2 index. Its fan-out table and then its ids follow.
const INDEX_HEADER: &[u8] = b"\xfftOc\0\0\0\x02";
const IDS_START: usize = INDEX_HEADER.len() + 256 * 4;
/// How many ids of an index are read at once.
const IDS_PER_READ: u64 = 64;
/// Limits both the reads that search an index and the reads that follow a delta chain.
const MAX_READS_PER_STEP: usize = 8;

/// Looks up object types in the repository's own packs, with plain reads.
pub(crate) struct TypeProbe {
    packs: Vec<PackFiles>,
    /// How many more lookups will be tried.
    objects_left: usize,
}

struct PackFiles {
    index_path: PathBuf,
    index: File,
    /// The header and the fan-out table.
    index_start: [u8; IDS_START],
    /// The `.pack` file, which is opened on first use.
    data: OnceCell<Option<File>>,
}

impl TypeProbe {
    pub(crate) fn new(objects: &Path) -> Self {
        let entries = file::list(&objects.join("pack")).unwrap_or_default();
        let mut indexes: Vec<_> = entries.iter().map(|entry| entry.path()).collect();
        indexes.retain(|path| path.extension().is_some_and(|ending| ending == "idx"));
        if indexes.len() > MAX_PACKS {
            indexes.clear();
        }
        Self {
            packs: indexes.into_iter().filter_map(PackFiles::open).collect(),
            objects_left: MAX_OBJECTS,
        }
    }

    /// The object's type. `None` means "ask the store", not that the object is absent.
    pub(crate) fn kind(&mut self, id: &ObjectId) -> Option<Kind> {
        self.objects_left = self.objects_left.checked_sub(1)?;
        self.packs.iter().find_map(|pack| pack.kind(id))
    }
}

impl PackFiles {
    fn open(index_path: PathBuf) -> Option<Self> {
        let (index, _) = file::open(&index_path).ok()??;
        let mut index_start = [0; IDS_START];
        index.read_exact_at(&mut index_start, 0).ok()?;
        if !index_start.starts_with(INDEX_HEADER) {
            return None;
        }
        Some(Self {
            index_path,
            index,
            index_start,
            data: OnceCell::new(),
        })
    }

    /// The fan-out entry for `byte`: how many ids start with that byte or a lower one.
    fn ids_up_to(&self, byte: u8) -> u64 {
        u32_at(
            &self.index_start,
            INDEX_HEADER.len() + 4 * usize::from(byte),
        )
        .into()
    }

    fn kind(&self, id: &ObjectId) -> Option<Kind> {
        let mut offset = self.offset(id)?;
        let open = || Some(file::open(&self.index_path.with_extension("pack")).ok()??.0);
        let data = self.data.get_or_init(open).as_ref()?;
        for _ in 0..MAX_READS_PER_STEP {
            // A checksum of at least 20 bytes follows the last entry, so this read cannot hit the
            // end of the file.
            let mut start = [0; 20];
            data.read_exact_at(&mut start, offset).ok()?;
            match EntryHeader::take(id.kind(), &mut &start[..]).ok()?.form {
                EntryForm::Whole(kind) => return Some(kind),
                EntryForm::OfsDelta(distance) => offset = offset.checked_sub(distance)?,
                _ => return None,
            }
        }
        None
    }

    /// The object's offset in the pack, unless that is in the index's table of 64-bit offsets.
    fn offset(&self, id: &ObjectId) -> Option<u64> {
        const CRC_LEN: u64 = 4;
        const IS_LARGE: u32 = 1 << 31;

        let index_position = self.index_position(id.as_bytes())?;
        let object_count = self.ids_up_to(u8::MAX);
        let offsets_start =
            IDS_START as u64 + object_count * (id.as_bytes().len() as u64 + CRC_LEN);
        let mut offset = [0; 4];
        self.index
            .read_exact_at(&mut offset, offsets_start + 4 * index_position)
            .ok()?;

        let offset = u32::from_be_bytes(offset);
        if offset & IS_LARGE != 0 {
            return None;
        }
        Some(offset.into())
    }

    /// Searches the index for `id`. Ids are spread evenly, so the first guess is interpolated from
    /// the id's own bytes. The search then moves up or down by one block of ids at a time.
    fn index_position(&self, id: &[u8]) -> Option<u64> {
        let mut low = id[0]
            .checked_sub(1)
            .map_or(0, |before| self.ids_up_to(before));
        let mut high = self.ids_up_to(id[0]);
        let mut guess = low + ((high.checked_sub(low)? * u64::from(u32_at(id, 1))) >> 32);

        let mut buffer = [0; IDS_PER_READ as usize * 32];
        for _ in 0..MAX_READS_PER_STEP {
            let first = guess.saturating_sub(IDS_PER_READ / 2).max(low);
            let count = high
                .checked_sub(first)
                .filter(|&count| count > 0)?
                .min(IDS_PER_READ);
            let ids = &mut buffer[..count as usize * id.len()];
            self.index
                .read_exact_at(ids, IDS_START as u64 + first * id.len() as u64)
                .ok()?;

            if id < &ids[..id.len()] {
                high = first;
                guess = first.saturating_sub(IDS_PER_READ / 2);
            } else if id > &ids[ids.len() - id.len()..] {
                low = first + count;
                guess = low;
            } else {
                return ids
                    .chunks(id.len())
                    .position(|other| other == id)
                    .map(|position| first + position as u64);
            }
        }
        None
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::process::{Command, Stdio};

    use super::*;
    use crate::hash::HashKind;

    #[test]
    fn it_finds_every_kind_as_git_does() {
        for (hash, count) in [(HashKind::Sha1, 40_000), (HashKind::Sha256, 50)] {
            let home = tempfile::tempdir().unwrap();
            let git = |words: &str, input: &str| {
                let mut command = Command::new("git");
                command.args(words.split(' ')).current_dir(home.path());
                command
                    .env("GIT_CONFIG_GLOBAL", "/dev/null")
                    .env("GIT_CONFIG_NOSYSTEM", "1");
                let started = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
                let mut child = started.expect("this test needs git: install it");
                child
                    .stdin
                    .take()
                    .unwrap()
                    .write_all(input.as_bytes())
                    .unwrap();
                String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap()
            };
            git(
                &format!("init --quiet --bare --object-format={}", hash.name()),
                "",
            );
            let mut script = String::new();
            for number in 0..count {
                script += &format!("blob\ndata <<.\n{number}\n.\n");
            }
            script += "commit refs/heads/main\ncommitter a <a@example.com> 1 +0000\ndata 0\n";
            script += "tag v1\nfrom refs/heads/main\ntagger a <a@example.com> 1 +0000\ndata 0\n";
            git("-c fastimport.unpackLimit=0 fast-import --quiet", &script);

            let mut type_probe = TypeProbe::new(&home.path().join("objects"));
            let listing = git(
                "cat-file --batch-all-objects --batch-check=%(objectname):%(objecttype)",
                "",
            );
            assert_eq!(listing.lines().count(), count + 3);
            for (hex, kind) in listing.lines().map(|line| line.split_once(':').unwrap()) {
                type_probe.objects_left = 1;
                let id = ObjectId::from_hex(hash, hex.as_bytes()).unwrap();
                assert_eq!(
                    type_probe.kind(&id),
                    Kind::from_name(kind.as_bytes()),
                    "{hex}"
                );
            }
            type_probe.objects_left = 1;
            assert_eq!(type_probe.kind(&ObjectId::zero(hash)), None);
        }
    }
}
