//! A private object directory, whose objects join the repository only when it is installed.
//!
//! A file's name says what it should hold, not what it does. One that is already in the repository
//! is kept only if it is shown to be as good as ours.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use nix::fcntl::AT_FDCWD;
use nix::sys::stat::{UtimensatFlags, utimensat};
use nix::sys::time::TimeSpec;

use super::loose_writer::LooseWriter;
use crate::disk::{self, AtPath, Component, Disk, Temporary, WRITABLE};
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::format::loose::LooseFile;
use crate::hash::{IdHasher, ObjectId};
use crate::mapped::Mapped;
use crate::object::{Header, Kind};
use crate::repository::Repository;
use crate::{file, text};

/// Dropping it removes it, with all that it holds.
pub struct Quarantine<'r> {
    pub(super) repository: &'r Repository,
    pub(super) disk: Disk,
    objects: PathBuf,
    directory: Temporary,
}

impl<'r> Quarantine<'r> {
    pub fn new(repository: &'r Repository) -> Result<Self> {
        if repository
            .config()
            .last("extensions.compatobjectformat")
            .is_some()
        {
            // Each new object would need its second id recorded, in a format that is still changing.
            return Err(Error::Setup(
                "cannot add objects under the extension compatObjectFormat".into(),
            ));
        }
        let objects =
            std::path::absolute(repository.objects_directory()).at(repository.git_dir())?;
        // git's gc knows this name, and clears away what a crash leaves under it.
        let path = objects.join(format!("tmp_objdir-incoming-{}", disk::random_suffix()));
        let (directory, ()) =
            Temporary::make(&path, || DirBuilder::new().mode(0o700).create(&path)).at(&path)?;
        Ok(Self {
            repository,
            disk: Disk::new(repository.config())?,
            objects,
            directory,
        })
    }

    pub(super) fn path(&self) -> &Path {
        self.directory.path()
    }

    /// Sets the variables by which a program sees the quarantined objects, and adds to them.
    pub fn expose(&self, environment: &mut Environment) -> Result<()> {
        let packs = self.path().join("pack");
        self.disk.make_directory(&packs).at(&packs)?;
        let earlier = environment
            .get("GIT_ALTERNATE_OBJECT_DIRECTORIES")
            .filter(|list| !list.is_empty());
        let own = self.objects.as_os_str().as_bytes();
        let own = if own.contains(&b':') {
            text::quote_c(own)
        } else {
            own.to_vec()
        };
        let list = bstr::join(":", earlier.into_iter().chain([&own[..]]));
        environment.set("GIT_ALTERNATE_OBJECT_DIRECTORIES", text::as_path(&list));
        environment.set("GIT_OBJECT_DIRECTORY", self.path());
        environment.set("GIT_QUARANTINE_PATH", self.path());
        Ok(())
    }

    pub fn add_blob(&self, data: &[u8]) -> Result<ObjectId> {
        let mut hasher = IdHasher::new(self.repository.hash());
        hasher.update(
            Header {
                kind: Kind::Blob,
                size: data.len() as u64,
            }
            .text()
            .as_bytes(),
        );
        hasher.update(data);
        let id = hasher.finish()?;
        LooseWriter::new(self)?
            .write(&id, Kind::Blob, data)
            .map(|()| id)
    }

    /// Marks a received pack as one whose sender has promised the objects that it leaves out.
    pub fn mark_promised(&self, pack_name: &ObjectId, notes: &[u8]) -> Result<()> {
        let path = self.path().join(format!("pack/pack-{pack_name}.promisor"));
        self.disk
            .create(&path, WRITABLE)
            .and_then(|file| self.disk.finish(&file, notes, Component::PackMetadata))
            .at(&path)
    }

    /// Moves the objects into the repository. The returned `.keep` files stop a repack from
    /// dropping the new packs as unreachable: hold them until the refs have moved.
    pub fn install(self) -> Result<Vec<Temporary>> {
        disk::uninterrupted(|| {
            let mut keeps = Vec::new();
            let mut any_loose = false;
            for entry in file::list(self.path())? {
                let name = entry.file_name();
                let target = self.objects.join(entry.file_name());
                if name == "pack" {
                    keeps = self.install_packs(&target)?;
                } else if name.len() == 2 {
                    // If the repository has no such directory, or an empty one, ours can take its place.
                    if fs::rename(entry.path(), &target).is_err() {
                        self.install_loose(&entry, &target)?;
                    }
                    self.disk.sync_directory(&target, Component::LooseObject)?;
                    any_loose = true;
                }
            }
            if any_loose {
                self.disk
                    .sync_directory(&self.objects, Component::LooseObject)?;
            }
            Ok(keeps)
        })
    }

    fn install_loose(&self, directory: &fs::DirEntry, target: &Path) -> Result<()> {
        for object in file::list(&directory.path())? {
            let to = target.join(object.file_name());
            let hex = [
                directory.file_name().as_bytes(),
                object.file_name().as_bytes(),
            ]
            .concat();
            // Two sound files of one object can differ in their compression.
            let is_sound = || match (
                ObjectId::from_hex(self.repository.hash(), &hex),
                LooseFile::open(&to),
            ) {
                (Some(id), Ok(Some(file))) => file.verify(&id).is_ok(),
                _ => false,
            };
            self.link(&object.path(), &to, is_sound)?;
        }
        Ok(())
    }

    fn install_packs(&self, target: &Path) -> Result<Vec<Temporary>> {
        let mut names: Vec<PathBuf> = file::list(&self.path().join("pack"))?
            .iter()
            .map(|entry| entry.file_name().into())
            .collect();
        names.retain(|name| !name.as_os_str().as_bytes().starts_with(b"tmp_"));
        let is =
            |name: &Path, extension: &str| name.extension().is_some_and(|found| found == extension);
        // Readers find a pack by its index, so that comes last.
        names.sort_by_key(|name| (!is(name, "keep"), !is(name, "pack"), is(name, "idx")));
        let mut keeps = Vec::new();
        for name in &names {
            if is(name, "pack") {
                keeps.extend(self.make_keep(&target.join(name).with_extension("keep"))?);
            }
            let from = self.path().join("pack").join(name);
            let to = target.join(name);
            // These two count by being there, whatever they hold.
            let is_mark = is(name, "keep") || is(name, "promisor");
            let is_sound = is_mark || have_same_content(&from, &to).unwrap_or(false);
            if !is_sound && is(name, "pack") && self.is_whole_pack(&to) {
                // Checksums of packs can be made to collide, and that pack may hold the only copy of an object.
                return Err(Error::corrupt(format!(
                    "a different pack is already named {}",
                    name.display()
                )));
            }
            self.link(&from, &to, || is_sound)?;
        }
        if !names.is_empty() {
            self.disk.sync_directory(target, Component::Pack)?;
        }
        Ok(keeps)
    }

    fn is_whole_pack(&self, path: &Path) -> bool {
        matches!(Mapped::open(path), Ok(Some(file)) if file.is_sealed(self.repository.hash()))
    }

    /// `None` if there is one already, which is then not ours to remove.
    fn make_keep(&self, path: &Path) -> Result<Option<Temporary>> {
        match Temporary::make(path, || self.disk.create(path, WRITABLE)) {
            Ok((keep, mut file)) => writeln!(file, "packwire {}", std::process::id())
                .at(path)
                .map(|()| Some(keep)),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(None),
            Err(error) => Err(error).at(path),
        }
    }

    /// Gives our file `from` the name `to`, unless a file is there that `is_sound`.
    fn link(&self, from: &Path, to: &Path, is_sound: impl FnOnce() -> bool) -> Result<()> {
        match self.disk.with_directories(to, || fs::hard_link(from, to)) {
            Ok(()) => return Ok(()),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => {
                if is_sound() && refresh(to) {
                    return Ok(());
                }
                // Refs may rely on the old file, so a crash must not leave an empty one in its place.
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

/// Gives a file a new date. It may be old and unreachable, and gc must not prune it before our refs move.
fn refresh(path: &Path) -> bool {
    utimensat(
        AT_FDCWD,
        path,
        &TimeSpec::UTIME_NOW,
        &TimeSpec::UTIME_NOW,
        UtimensatFlags::FollowSymlink,
    )
    .is_ok()
}

fn have_same_content(ours: &Path, theirs: &Path) -> io::Result<bool> {
    const PIECE: u64 = 256 << 10;
    let Ok(Some((mut theirs, metadata))) = file::open(theirs) else {
        return Ok(false);
    };
    let mut ours = File::open(ours)?;
    let mut left = ours.metadata()?.len();
    if left != metadata.len() {
        return Ok(false);
    }
    let mut our_piece = vec![0; left.min(PIECE) as usize];
    let mut their_piece = our_piece.clone();
    while left > 0 {
        let len = left.min(PIECE) as usize;
        ours.read_exact(&mut our_piece[..len])?;
        theirs.read_exact(&mut their_piece[..len])?;
        if our_piece[..len] != their_piece[..len] {
            return Ok(false);
        }
        left -= len as u64;
    }
    Ok(true)
}
