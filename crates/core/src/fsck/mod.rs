//! The checks of `fsckObjects`, under git's message ids and severities.

mod files;
mod headers;
mod names;
mod problem;
mod tree;

use std::sync::Mutex;

use bstr::ByteSlice;
use foldhash::HashSet;
pub use problem::FsckSettings;
use problem::{Problem, Severity};

use crate::error::{Error, Result};
use crate::file;
use crate::hash::ObjectId;
use crate::ingest::Observer;
use crate::object::Kind;
use crate::repository::Repository;
use crate::text::{self, Escaped};

pub(crate) struct Fsck<'a> {
    settings: &'a FsckSettings,
    severities: Vec<(Problem, Severity)>,
    skipped: HashSet<ObjectId>,
    observer: &'a dyn Observer,
    /// Objects that some tree calls `.gitmodules` or `.gitattributes`.
    special_files: Mutex<HashSet<(ObjectId, files::Special)>>,
}

/// The checks of one object.
struct Check<'a> {
    fsck: &'a Fsck<'a>,
    id: &'a ObjectId,
}

impl<'a> Fsck<'a> {
    pub(crate) fn new(
        settings: &'a FsckSettings,
        repository: &Repository,
        observer: &'a dyn Observer,
    ) -> Result<Self> {
        let mut skipped = HashSet::default();
        for written in &settings.skip_lists {
            let unreadable = || {
                Error::Setup(format!(
                    "could not open object name list: {}",
                    Escaped(written)
                ))
            };
            let path = repository.git_dir().join(
                repository
                    .environment()
                    .expand_home(written)
                    .ok_or_else(unreadable)?,
            );
            let list = file::read(&path)?
                .or_else(|| (path == text::as_path(b"/dev/null")).then(Vec::new))
                .ok_or_else(unreadable)?;
            let list = list.strip_prefix(b"\xef\xbb\xbf").unwrap_or(&list);
            for line in list
                .lines()
                .map(|line| line[..line.find_byte(b'#').unwrap_or(line.len())].trim_ascii())
                .filter(|line| !line.is_empty())
            {
                let invalid = || Error::Setup(format!("invalid object name: {}", Escaped(line)));
                skipped.insert(ObjectId::from_hex(repository.hash(), line).ok_or_else(invalid)?);
            }
        }
        Ok(Self {
            settings,
            severities: settings.severities()?,
            skipped,
            observer,
            special_files: Mutex::default(),
        })
    }

    pub(crate) fn check(&self, id: &ObjectId, kind: Kind, data: &[u8]) -> Result<()> {
        let check = Check { fsck: self, id };
        match kind {
            Kind::Commit => check.commit(data),
            Kind::Tag => check.tag(data),
            Kind::Tree => check.tree(data),
            Kind::Blob => Ok(()),
        }
    }
}

impl Check<'_> {
    /// Fails if the problem counts as an error. Otherwise the checks go on.
    fn report(&self, problem: Problem, detail: &str) -> Result<()> {
        let chosen = self
            .fsck
            .severities
            .iter()
            .rfind(|(listed, _)| *listed == problem);
        let severity = chosen.map_or(problem.default_severity(), |&(_, severity)| severity);
        if severity == Severity::Ignore || self.fsck.skipped.contains(self.id) {
            return Ok(());
        }
        let label = if severity == Severity::Warn {
            "warning"
        } else {
            "error"
        };
        self.fsck.observer.message(&format!(
            "{label}: object {}: {}: {detail}\n",
            self.id,
            problem.id()
        ));
        if severity == Severity::Warn {
            Ok(())
        } else {
            Err(Error::Request("fsck error in packed object".into()))
        }
    }

    fn report_if(&self, found: bool, problem: Problem, detail: &str) -> Result<()> {
        if found {
            self.report(problem, detail)
        } else {
            Ok(())
        }
    }

    /// For an object whose links cannot be read, which no setting can let through.
    fn unreadable(&self, problem: Problem, detail: &str) -> Result<()> {
        self.report(problem, detail)?;
        Err(Error::Request(format!(
            "object {} cannot be parsed: {detail}",
            self.id
        )))
    }
}
