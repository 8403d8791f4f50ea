//! The access policy: who may do what to which repository and ref.
//!
//! For each action, the last rule that matches decides. Where no rule matches, the action is
//! denied. `packwire-config(5)` describes the file.

mod action;
mod dead_rules;
mod decide;
mod names;
mod parse;
mod warnings;

use std::path::{Path, PathBuf};

pub use action::Action;
pub use decide::Decision;
use foldhash::HashMap;
pub(crate) use names::{OUTSIDE_ROOT, path_for_new};
use packwire_core::config::Config;
use packwire_core::{Environment, read_file, text};

use crate::{Refusal, RefusalKind, settings};

/// The environment variable that names a policy file in place of `packwire.policy`. `--policy` sets
/// it.
pub const POLICY_VARIABLE: &str = "PACKWIRE_POLICY_FILE";

/// The built-in group of all users, including anonymous ones.
const ANYONE: &[u8] = b"@anyone";
/// The built-in group of all users who have a name.
const NAMED_USERS: &[u8] = b"@users";
/// In a pattern, this stands for the user's name.
const USER_PLACEHOLDER: &str = "%u";

/// A parsed policy file.
#[derive(Debug)]
pub struct Policy {
    file: PathBuf,
    /// The real path of the directory that holds the repositories.
    root: PathBuf,
    /// The same directory as the file spells it, which may be through symbolic links.
    written_root: PathBuf,
    /// The members of each group, by `@name` in lower case. The built-in groups are not here.
    groups: HashMap<Vec<u8>, Vec<Vec<u8>>>,
    /// In the order of the file.
    rules: Vec<PolicyRule>,
}

/// All the lines that one section has for one action.
#[derive(Clone, Debug)]
struct PolicyRule {
    /// The number of the first of those lines.
    line: usize,
    repository_pattern: Vec<u8>,
    /// `None` in a `[repository]` section.
    ref_pattern: Option<Vec<u8>>,
    action: Action,
    /// User names, and groups as `@name` in lower case.
    allowed: Vec<Vec<u8>>,
}

fn is_group(word: &[u8]) -> bool {
    word.starts_with(b"@")
}

/// The form in which the group called `name` is stored and compared.
fn group_key(name: &[u8]) -> Vec<u8> {
    [b"@", &name.to_ascii_lowercase()[..]].concat()
}

impl Policy {
    /// Reads the policy that [`configured_file`](Self::configured_file) names, if it names one.
    pub fn configured(config: &Config, environment: &Environment) -> Result<Option<Self>, Refusal> {
        match Self::configured_file(config, environment)? {
            Some(path) => Ok(Some(Self::read(&path)?)),
            None => Ok(None),
        }
    }

    /// The file that [`POLICY_VARIABLE`] names, or else the one in `packwire.policy`.
    ///
    /// Fails if `packwire.policy` is needed and is not a usable path. Also fails if any of the
    /// operator's config files cannot be read, because that file might have set a policy.
    /// [`check`](fn@crate::check) reports both of these errors too.
    pub fn configured_file(
        config: &Config,
        environment: &Environment,
    ) -> Result<Option<PathBuf>, Refusal> {
        settings::require_readable_settings(config)?;

        // An empty value, as from a script's unset variable, must not turn the policy off. It is
        // taken as a path, which then cannot be read.
        if let Some(path) = environment.get(POLICY_VARIABLE) {
            return Ok(Some(text::as_path(path).to_owned()));
        }
        Ok(config.protected_path("packwire.policy", environment)?)
    }

    /// Reads and parses a policy file.
    ///
    /// If a line is wrong, the refusal gives the client only its number, and the operator the
    /// cause.
    pub fn read(path: &Path) -> Result<Self, Refusal> {
        let unreadable = |reason| Refusal {
            kind: RefusalKind::Broken,
            message: "the access policy cannot be read".into(),
            reason,
        };
        let text = match read_file(path) {
            Ok(Some(text)) => text,
            Ok(None) => return Err(unreadable(format!("there is no file {}", path.display()))),
            Err(error) => return Err(unreadable(error.to_string())),
        };

        parse::parse(path, &text).map_err(|error| Refusal {
            kind: RefusalKind::Broken,
            message: format!("the access policy is broken at line {}", error.line),
            reason: format!("{}:{}: {}", path.display(), error.line, error.problem),
        })
    }

    pub(crate) fn root(&self) -> &Path {
        &self.root
    }

    /// A policy with `sections`, which start on line 2.
    #[cfg(test)]
    fn for_test(root: &Path, sections: &str) -> Self {
        let text = format!("[policy] root = {}\n{sections}", root.display());
        parse::parse(Path::new("policy"), text.as_bytes()).unwrap()
    }
}
