//! git's fsck message ids for objects, and the severity that each has by default.
//!
//! Some are never reported, and are listed only so that a setting may name them.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Severity {
    /// An error that no setting can lower.
    Fatal,
    Error,
    Warn,
    Ignore,
}

macro_rules! problems {
    ($($severity:ident: $($name:ident)*;)*) => {
        /// A message id of git's, with its first letter in upper case.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub(super) enum Problem {
            $($($name,)*)*
        }

        /// Every problem with its default severity, in the order of the variants.
        const PROBLEMS: &[(Problem, Severity)] = &[$($((Problem::$name, Severity::$severity),)*)*];
    };
}

// A transfer is checked in strict mode: git's level WARN is an error here, and INFO is a warning.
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
    /// The problem with the message id `id`, in any case.
    pub(super) fn from_id(id: &[u8]) -> Option<Self> {
        PROBLEMS
            .iter()
            .map(|&(problem, _)| problem)
            .find(|problem| problem.id().as_bytes().eq_ignore_ascii_case(id))
    }

    /// The message id as git spells it, such as `badTimezone`.
    pub(super) fn id(self) -> String {
        let name = format!("{self:?}");
        name[..1].to_lowercase() + &name[1..]
    }

    pub(super) fn default_severity(self) -> Severity {
        PROBLEMS[self as usize].1
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn message_ids_are_found_in_any_case() {
        for (id, severity) in [
            ("nulInHeader", Severity::Fatal),
            ("zeroPaddedFilemode", Severity::Error),
            ("missingTaggerEntry", Severity::Warn),
            ("extraHeaderEntry", Severity::Ignore),
        ] {
            let problem = Problem::from_id(id.to_lowercase().as_bytes()).unwrap();
            assert_eq!(problem.id(), id);
            assert_eq!(problem.default_severity(), severity, "{id}");
        }
        assert_eq!(Problem::from_id(b"skiplist"), None);
    }
}
