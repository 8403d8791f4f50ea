//! Making a pack of objects that arrive one by one, so that they can be taken in as any pack is.

use std::fs::File;
use std::io::{BufRead, BufReader, BufWriter, Read, Seek, Write};
use std::path::PathBuf;

use super::keep::reseal;
use super::refuse;
use crate::disk::{AtPath, Disk};
use crate::error::{Error, Result};
use crate::format::entry::{EntryHeader, Form};
use crate::format::zlib::Deflater;
use crate::format::{loose, pack};
use crate::hash::{Checksum, HashKind, IdHasher, ObjectId};
use crate::object::{self, Header, Kind};
use crate::repository::Repository;

/// The content of an object in git's loose form, as it comes out of zlib.
pub struct LooseObject<R> {
    pub kind: Kind,
    pub size: u64,
    input: R,
}

impl<R: BufRead> LooseObject<R> {
    /// Reads the header.
    pub fn start(mut input: R) -> Result<Self> {
        let mut text = Vec::new();
        input
            .by_ref()
            .take(loose::MAX_HEADER as u64)
            .read_until(0, &mut text)
            .map_err(Error::Connection)?;
        let header = loose::parse_header(&text)
            .map(|(header, _)| header)
            .filter(|header| header.text().as_bytes() == text);
        let Header { kind, size } = header.ok_or_else(|| refuse("bad object header"))?;
        Ok(Self { kind, size, input })
    }

    /// Passes on the content, and then checks it against `id`, with collision detection.
    pub fn read(
        mut self,
        id: &ObjectId,
        consume: &mut dyn FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let mut hasher = IdHasher::new(id.kind());
        let mut left = self.size;
        hasher.update(
            Header {
                kind: self.kind,
                size: self.size,
            }
            .text()
            .as_bytes(),
        );
        let wrong_size = || refuse("its size is not the declared one");
        while let piece @ [_, ..] = self.input.fill_buf().map_err(Error::Connection)? {
            let len = piece.len();
            left = left.checked_sub(len as u64).ok_or_else(wrong_size)?;
            hasher.update(piece);
            consume(piece)?;
            self.input.consume(len);
        }
        match left {
            0 if hasher.finish()? == *id => Ok(()),
            0 => Err(refuse("it does not match its id")),
            _ => Err(wrong_size()),
        }
    }
}

/// The pack has no name, so nothing is left of it however the process ends.
pub struct Gathering {
    file: BufWriter<File>,
    directory: PathBuf,
    hash: HashKind,
    deflater: Deflater,
    count: u32,
    len: u64,
}

impl Gathering {
    pub fn new(repository: &Repository) -> Result<Self> {
        let directory = repository.objects_directory();
        let (_, file) =
            Disk::new(repository.config())?.temporary(&directory, "tmp_pack_", 0o600)?;
        let deflater = Deflater::new(
            repository
                .config()
                .compression("pack.compression")?
                .unwrap_or(2),
        );
        let mut gathering = Self {
            file: BufWriter::new(file),
            directory,
            hash: repository.hash(),
            deflater,
            count: 0,
            len: 0,
        };
        gathering.put(&pack::header(0)).map(|()| gathering)
    }

    pub fn bytes(&self) -> u64 {
        self.len
    }

    fn put(&mut self, bytes: &[u8]) -> Result<()> {
        self.len += bytes.len() as u64;
        self.file.write_all(bytes).at(&self.directory)
    }

    /// Returns what the object links to, each once. After an error the pack is of no more use.
    pub fn add(
        &mut self,
        id: &ObjectId,
        object: LooseObject<impl BufRead>,
    ) -> Result<Vec<ObjectId>> {
        const MAX_IN_MEMORY: u64 = 128 << 20;
        let LooseObject { kind, size, .. } = object;
        if kind != Kind::Blob && size > MAX_IN_MEMORY {
            return Err(refuse(format!(
                "a {} may have at most {MAX_IN_MEMORY} bytes",
                kind.name()
            )));
        }
        let mut out = Vec::new();
        let mut kept = Vec::new();
        EntryHeader {
            form: Form::Whole(kind),
            size,
        }
        .put(&mut out);
        self.deflater.restart();
        object.read(id, &mut |piece| {
            kept.extend_from_slice(if kind == Kind::Blob { &[] } else { piece });
            self.deflater.feed(piece, false, &mut out);
            self.put(&std::mem::take(&mut out))
        })?;
        self.deflater.feed(&[], true, &mut out);
        self.put(&out)?;
        self.count = self
            .count
            .checked_add(1)
            .ok_or_else(|| refuse("too many objects"))?;
        // The caller holds these for long, and repeats cost the sender next to nothing.
        let links = object::links(self.hash, kind, &kept);
        let mut seen = foldhash::HashSet::default();
        Ok(links
            .map_err(|error| refuse(error.to_string()))?
            .iter()
            .copied()
            .filter(|link| seen.insert(*link))
            .collect())
    }

    /// The whole pack.
    pub fn finish(self) -> Result<impl BufRead + use<>> {
        let mut file = self
            .file
            .into_inner()
            .map_err(|error| error.into_error())
            .at(&self.directory)?;
        reseal(&file, self.count, self.len, Checksum::new(self.hash))
            .and_then(|_| file.rewind())
            .at(&self.directory)?;
        Ok(BufReader::with_capacity(64 << 10, file))
    }
}
