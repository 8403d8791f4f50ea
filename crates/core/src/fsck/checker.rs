//! The state that all checks share, and the reporting of a problem at its configured severity.

use std::path::Path;
use std::sync::Mutex;

use bstr::ByteSlice;
use foldhash::HashSet;

use super::names::SpecialFile;
use super::problem::{Problem, Severity};
use super::settings::FsckSettings;
use crate::error::{Error, Result};
use crate::file;
use crate::hash::ObjectId;
use crate::repository::Repository;
use crate::text::Escaped;

const UTF8_BOM: &[u8] = b"\xef\xbb\xbf";

/// Checks the objects of one pack.
pub(crate) struct Fsck<'a> {
    pub(super) settings: &'a FsckSettings,
    /// The configured severities. The last one for a problem counts.
    severities: Vec<(Problem, Severity)>,
    /// The objects named by the skip lists. Their problems are not reported.
    skipped: HashSet<ObjectId>,
    show_message: &'a (dyn Fn(&str) + Sync),
    /// The objects that some tree names `.gitmodules` or `.gitattributes`.
    pub(super) special_files: Mutex<HashSet<(ObjectId, SpecialFile)>>,
}

impl<'a> Fsck<'a> {
    /// Reads the skip lists. `show_message` gets each warning and error as a line with its LF.
    pub(crate) fn new(
        settings: &'a FsckSettings,
        repository: &Repository,
        show_message: &'a (dyn Fn(&str) + Sync),
    ) -> Result<Self> {
        let mut skipped = HashSet::default();
        for configured_path in &settings.skip_lists {
            read_skip_list(repository, configured_path, &mut skipped)?;
        }
        Ok(Self {
            settings,
            severities: settings.severities()?,
            skipped,
            show_message,
            special_files: Mutex::default(),
        })
    }

    fn severity_of(&self, problem: Problem) -> Severity {
        match self
            .severities
            .iter()
            .rfind(|(listed, _)| *listed == problem)
        {
            Some(&(_, severity)) => severity,
            None => problem.default_severity(),
        }
    }
}

/// Adds the ids of a `skipList` file to `skipped`. It has one id to a line, and `#` comments.
fn read_skip_list(
    repository: &Repository,
    configured_path: &[u8],
    skipped: &mut HashSet<ObjectId>,
) -> Result<()> {
    let cannot_open = || {
        Error::Setup(format!(
            "could not open object name list: {}",
            Escaped(configured_path)
        ))
    };
    let expanded = repository
        .environment()
        .expand_home(configured_path)
        .ok_or_else(cannot_open)?;
    let path = repository.git_dir().join(expanded);
    let content = match file::read(&path)? {
        Some(content) => content,
        // Only regular files are read, but `/dev/null` is the usual way to name an empty list.
        None if path == Path::new("/dev/null") => Vec::new(),
        None => return Err(cannot_open()),
    };

    for line in content.strip_prefix(UTF8_BOM).unwrap_or(&content).lines() {
        let comment_start = line.find_byte(b'#').unwrap_or(line.len());
        let hex = line[..comment_start].trim_ascii();
        if hex.is_empty() {
            continue;
        }
        let Some(id) = ObjectId::from_hex(repository.hash(), hex) else {
            return Err(Error::Setup(format!(
                "invalid object name: {}",
                Escaped(hex)
            )));
        };
        skipped.insert(id);
    }
    Ok(())
}

/// The checks of one object.
pub(super) struct ObjectCheck<'a> {
    pub(super) fsck: &'a Fsck<'a>,
    pub(super) id: &'a ObjectId,
}

impl ObjectCheck<'_> {
    /// Shows the problem unless it is ignored, and fails if it counts as an error.
    pub(super) fn report(&self, problem: Problem, detail: &str) -> Result<()> {
        let severity = self.fsck.severity_of(problem);
        if severity == Severity::Ignore || self.fsck.skipped.contains(self.id) {
            return Ok(());
        }
        if severity == Severity::Warn {
            self.show("warning", problem, detail);
            return Ok(());
        }
        self.show("error", problem, detail);
        Err(Error::Request("fsck error in packed object".into()))
    }

    /// Reports a problem that hides the object's links. This fails whatever the settings say,
    /// because the connectivity check could not follow the object.
    pub(super) fn reject_unparsable(&self, problem: Problem, detail: &str) -> Result<()> {
        self.report(problem, detail)?;
        Err(Error::Request(format!(
            "object {} cannot be parsed: {detail}",
            self.id
        )))
    }

    fn show(&self, label: &str, problem: Problem, detail: &str) {
        let line = format!("{label}: object {}: {}: {detail}\n", self.id, problem.id());
        (self.fsck.show_message)(&line);
    }
}
