//! Moving the objects of a quarantine into the repository.
//!
//! A file's name says what it should hold, not what it does hold. So where the repository already
//! has a file of the same name, that file stays only if it is shown to be intact.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{UtimensatFlags, utimensat};
use nix::sys::time::TimeSpec;

use super::quarantine::Quarantine;
use crate::disk::{self, AtPath, FsyncComponent, Temporary, WRITABLE};
use crate::error::{Error, Result};
use crate::file;
use crate::format::loose::LooseFile;
use crate::hash::ObjectId;
use crate::mapped::Mapped;

/// A directory of loose objects is named after the first two hex digits of their ids.
const FANOUT_NAME_LEN: usize = 2;

/// The role of a file in `objects/pack`. The files are installed in the order of these variants.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum PackFileRole {
    Keep,
    Pack,
    /// Such as `.rev` and `.promisor`.
    Other,
    /// Readers find a pack by its index, so that comes last.
    Index,
}

impl PackFileRole {
    fn of(name: &Path) -> Self {
        match name.extension().map(OsStrExt::as_bytes) {
            Some(b"keep") => Self::Keep,
            Some(b"pack") => Self::Pack,
            Some(b"idx") => Self::Index,
            _ => Self::Other,
        }
    }
}

impl Quarantine<'_> {
    /// Moves the objects into the repository.
    ///
    /// The returned `.keep` files stop a repack from dropping the new packs as unreachable. Hold
    /// them until the refs have been updated.
    pub fn install(self) -> Result<Vec<Temporary>> {
        disk::uninterrupted(|| {
            let mut keeps = Vec::new();
            let mut has_loose_objects = false;
            for entry in file::list(self.path())? {
                let name = entry.file_name();
                let target = self.objects_directory.join(&name);
                if name == "pack" {
                    keeps = self.install_packs(&target)?;
                } else if name.len() == FANOUT_NAME_LEN {
                    // If the target is missing or empty, the whole directory can be moved at once.
                    if fs::rename(entry.path(), &target).is_err() {
                        self.install_loose_objects(&entry, &target)?;
                    }
                    self.disk
                        .sync_directory(&target, FsyncComponent::LooseObject)?;
                    has_loose_objects = true;
                }
            }
            if has_loose_objects {
                self.disk
                    .sync_directory(&self.objects_directory, FsyncComponent::LooseObject)?;
            }
            Ok(keeps)
        })
    }

    fn install_loose_objects(&self, directory: &fs::DirEntry, target: &Path) -> Result<()> {
        for object in file::list(&directory.path())? {
            let to = target.join(object.file_name());
            let hex = [
                directory.file_name().as_bytes(),
                object.file_name().as_bytes(),
            ]
            .concat();
            self.install_file(&object.path(), &to, || {
                self.is_intact_loose_object(&to, &hex)
            })?;
        }
        Ok(())
    }

    /// Whether the file at `path` holds the object with the id `hex`. Comparing it with our file
    /// would not do, since two intact copies can differ in their compression.
    fn is_intact_loose_object(&self, path: &Path, hex: &[u8]) -> bool {
        if let Some(id) = ObjectId::from_hex(self.repository.hash(), hex)
            && let Ok(Some(file)) = LooseFile::open(path)
        {
            return file.verify(&id).is_ok();
        }
        false
    }

    /// Returns the `.keep` files that it has made.
    fn install_packs(&self, target: &Path) -> Result<Vec<Temporary>> {
        let source = self.path().join("pack");
        let mut names: Vec<PathBuf> = file::list(&source)?
            .iter()
            .map(|entry| entry.file_name().into())
            .collect();
        names.retain(|name| !name.as_os_str().as_bytes().starts_with(b"tmp_"));
        names.sort_by_key(|name| PackFileRole::of(name));

        let mut keeps = Vec::new();
        for name in &names {
            let role = PackFileRole::of(name);
            let from = source.join(name);
            let to = target.join(name);
            if role == PackFileRole::Pack
                && let Some(keep) = self.make_keep(&to.with_extension("keep"))?
            {
                keeps.push(keep);
            }

            // A `.keep` or `.promisor` file has its effect by existing, whatever it holds.
            let is_marker = role == PackFileRole::Keep
                || name.extension().is_some_and(|found| found == "promisor");
            let existing_will_do = is_marker || have_same_content(&from, &to).unwrap_or(false);
            if !existing_will_do && role == PackFileRole::Pack && self.has_valid_checksum(&to) {
                // Pack checksums can be made to collide. The existing pack is intact and may hold
                // the only copy of an object, so it must not be replaced.
                return Err(Error::corrupt(format!(
                    "a different pack is already named {}",
                    name.display()
                )));
            }
            self.install_file(&from, &to, || existing_will_do)?;
        }

        if !names.is_empty() {
            self.disk.sync_directory(target, FsyncComponent::Pack)?;
        }
        Ok(keeps)
    }

    fn has_valid_checksum(&self, pack: &Path) -> bool {
        matches!(Mapped::open(pack), Ok(Some(file)) if file.trailer_matches_releasing(self.repository.hash()))
    }

    /// Creates a `.keep` file. Returns `None` if one exists already, since that is not ours to
    /// remove.
    fn make_keep(&self, path: &Path) -> Result<Option<Temporary>> {
        match Temporary::make(path, || self.disk.create(path, WRITABLE)) {
            Ok((keep, mut file)) => {
                writeln!(file, "packwire {}", std::process::id()).at(path)?;
                Ok(Some(keep))
            }
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(None),
            Err(error) => Err(error).at(path),
        }
    }

    /// Gives our file `from` the name `to`. If a file has that name already, it stays if
    /// `existing_will_do` says so and it can be freshened. Otherwise it is replaced.
    fn install_file(
        &self,
        from: &Path,
        to: &Path,
        existing_will_do: impl FnOnce() -> bool,
    ) -> Result<()> {
        // Unlike a rename, a hard link fails if the name is taken.
        match self.disk.with_directories(to, || fs::hard_link(from, to)) {
            Ok(()) => return Ok(()),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                if existing_will_do() && freshen(to) {
                    return Ok(());
                }
                // Refs may rely on the old file, so a crash must not leave an empty one in its
                // place.
                File::open(from).and_then(|file| file.sync_all()).at(from)?;
            }
            // Some file systems have no hard links.
            Err(_) => {}
        }
        self.disk
            .with_directories(to, || fs::rename(from, to))
            .at(to)
    }
}

/// Sets a file's modification time to now, and returns whether that worked. The file may be old and
/// unreachable, and `git gc` must not prune it before our refs point to it.
fn freshen(path: &Path) -> bool {
    let now = TimeSpec::UTIME_NOW;
    utimensat(AT_FDCWD, path, &now, &now, UtimensatFlags::FollowSymlink).is_ok()
}

fn have_same_content(ours: &Path, existing: &Path) -> io::Result<bool> {
    const PIECE: u64 = 256 << 10;
    let Ok(Some((mut existing, existing_metadata))) = file::open(existing) else {
        return Ok(false);
    };
    let mut ours = File::open(ours)?;
    let mut remaining = ours.metadata()?.len();
    if remaining != existing_metadata.len() {
        return Ok(false);
    }

    let mut our_piece = vec![0; remaining.min(PIECE) as usize];
    let mut existing_piece = our_piece.clone();
    while remaining > 0 {
        let len = remaining.min(PIECE) as usize;
        ours.read_exact(&mut our_piece[..len])?;
        existing.read_exact(&mut existing_piece[..len])?;
        if our_piece[..len] != existing_piece[..len] {
            return Ok(false);
        }
        remaining -= len as u64;
    }
    Ok(true)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_keep_file_is_installed_first_and_the_index_last() {
        let mut names = ["p.idx", "p.rev", "p.pack", "p.keep"];
        names.sort_by_key(|name| PackFileRole::of(Path::new(name)));
        assert_eq!(names, ["p.keep", "p.pack", "p.rev", "p.idx"]);
    }
}
