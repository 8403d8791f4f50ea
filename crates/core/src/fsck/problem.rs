//! The message ids, and the settings that change how seriously each is taken.

use bstr::ByteSlice;

use crate::config::Config;
use crate::error::{Error, Result};
use crate::text::{self, Escaped, Quoted};
use crate::trace::warn;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Severity {
    /// An error that no setting can lower.
    Fatal,
    Error,
    Warn,
    Ignore,
}

macro_rules! problems {
    ($($severity:ident: $($name:ident)*;)*) => {
        /// Named as git's message ids are, but for the first letter.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) enum Problem {
            $($($name,)*)*
        }

        const PROBLEMS: &[(Problem, Severity)] = &[$($((Problem::$name, Severity::$severity),)*)*];
    };
}

// A transfer is checked strictly: what `git fsck` warns of is an error here.
problems! {
    Fatal: NulInHeader UnterminatedHeader;
    Error: BadDate BadDateOverflow BadEmail BadGpgsig BadHeaderContinuation BadName BadObjectSha1 BadParentSha1
        BadTimezone BadTree BadTreeSha1 BadType DuplicateEntries EmptyName FullPathname GitattributesBlob
        GitattributesLarge GitattributesLineLength GitattributesMissing GitmodulesBlob GitmodulesLarge
        GitmodulesMissing GitmodulesName GitmodulesPath GitmodulesSymlink GitmodulesUpdate GitmodulesUrl HasDot
        HasDotdot HasDotgit LargePathname MissingAuthor MissingCommitter MissingEmail MissingNameBeforeEmail
        MissingObject MissingSpaceBeforeDate MissingSpaceBeforeEmail MissingTag MissingTagEntry MissingTree
        MissingType MissingTypeEntry MultipleAuthors NulInCommit NullSha1 TreeNotSorted UnknownType ZeroPaddedDate
        ZeroPaddedFilemode;
    Warn: BadFilemode BadTagName GitattributesSymlink GitignoreSymlink GitmodulesParse MailmapSymlink
        MissingTaggerEntry;
    Ignore: ExtraHeaderEntry;
}

impl Problem {
    pub(super) fn id(self) -> String {
        let name = format!("{self:?}");
        name[..1].to_lowercase() + &name[1..]
    }

    pub(super) fn default_severity(self) -> Severity {
        PROBLEMS[self as usize].1
    }
}

/// The `SECTION.fsck.*` settings.
pub struct FsckSettings {
    choices: Vec<(Problem, Vec<u8>)>,
    pub(super) skip_lists: Vec<Vec<u8>>,
    pub(super) max_name_len: usize,
}

impl FsckSettings {
    /// `section` is `receive` or `fetch`. `None` if objects are not to be checked.
    pub fn read(config: &Config, section: &str) -> Result<Option<Self>> {
        let mut settings = Self {
            choices: Vec::new(),
            skip_lists: Vec::new(),
            max_name_len: 4096,
        };
        for entry in config.entries() {
            let Some((b"fsck", name)) = entry.within(section) else {
                continue;
            };
            let value = entry.string()?;
            match PROBLEMS
                .iter()
                .find(|(problem, _)| problem.id().as_bytes().eq_ignore_ascii_case(name))
            {
                _ if name == b"skiplist" => settings.skip_lists.push(value.to_vec()),
                Some(&(problem @ Problem::LargePathname, _))
                    if let Some((severity, len)) = value.split_once_str(":") =>
                {
                    settings.max_name_len = text::parse_scaled(len)
                        .and_then(|len| len.try_into().ok())
                        .ok_or_else(|| entry.bad("numeric"))?;
                    settings.choices.push((problem, severity.to_vec()));
                }
                Some(&(problem, _)) => settings.choices.push((problem, value.to_vec())),
                None => warn(format_args!("skipping unknown msg id {}", Quoted(name))),
            }
        }
        let enabled = config
            .boolean(&format!("{section}.fsckobjects"))?
            .or(config.boolean("transfer.fsckobjects")?);
        Ok(enabled.unwrap_or(false).then_some(settings))
    }

    pub(super) fn severities(&self) -> Result<Vec<(Problem, Severity)>> {
        let choose =
            |(problem, word): &(Problem, Vec<u8>)| match word.to_ascii_lowercase().as_slice() {
                b"error" => Ok((*problem, Severity::Error)),
                b"warn" | b"ignore" if problem.default_severity() == Severity::Fatal => {
                    Err(Error::Setup(format!(
                        "Cannot demote {} to {}",
                        problem.id().to_lowercase(),
                        Escaped(word)
                    )))
                }
                b"warn" => Ok((*problem, Severity::Warn)),
                b"ignore" => Ok((*problem, Severity::Ignore)),
                _ => Err(Error::Setup(format!(
                    "Unknown fsck message type: {}",
                    Quoted(word)
                ))),
            };
        self.choices.iter().map(choose).collect()
    }
}
