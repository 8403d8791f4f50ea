//! The access policy: who may do what to which repository and ref.
//!
//! For each action the last rule that matches decides, and where none does the answer is no.

mod doubts;
mod faults;
mod names;
mod parse;

use std::fmt;
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use foldhash::{HashMap, HashSet};
use packwire_core::config::Config;
use packwire_core::text::{self, Escaped, Quoted};
use packwire_core::{Environment, Error, read_file};
use packwire_receive_pack::{RefChange, RefRules};

use crate::{Refusal, RefusalKind, settings};

pub(crate) use names::path_for_new;

/// The variable that names a policy file in place of `packwire.policy`. `--policy` sets it.
pub const POLICY_VARIABLE: &str = "PACKWIRE_POLICY_FILE";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Action {
    Read,
    Write,
    /// Make the repository, by pushing to it.
    Create,
    Ref(RefChange),
}

impl Action {
    /// `word` is a key of the policy, in lower case.
    pub fn parse(word: &[u8], is_for_ref: bool) -> Option<Self> {
        let changes = [
            RefChange::Create,
            RefChange::Update,
            RefChange::Force,
            RefChange::Delete,
        ]
        .map(Self::Ref);
        let actions: &[Self] = if is_for_ref {
            &changes
        } else {
            &[Self::Read, Self::Write, Self::Create]
        };
        actions
            .iter()
            .copied()
            .find(|action| action.word().as_bytes() == word)
    }

    /// All that must be allowed for this, itself last.
    pub fn steps(self) -> Vec<Self> {
        let mut steps = vec![Self::Read, Self::Write, self];
        steps.truncate(
            steps
                .iter()
                .position(|&step| step == self)
                .map_or(0, |place| place + 1),
        );
        steps
    }

    fn word(self) -> &'static str {
        match self {
            Self::Read => "read",
            Self::Write => "write",
            Self::Create | Self::Ref(RefChange::Create) => "create",
            Self::Ref(RefChange::Update) => "update",
            Self::Ref(RefChange::Force) => "force",
            Self::Ref(RefChange::Delete) => "delete",
        }
    }
}

#[derive(Debug)]
pub struct Policy {
    file: PathBuf,
    /// The real path of the directory of the repositories.
    root: PathBuf,
    written_root: PathBuf,
    /// By `@name` in lower case.
    groups: HashMap<Vec<u8>, Vec<Vec<u8>>>,
    rules: Vec<Rule>,
}

/// The lines of one section for one action.
#[derive(Clone, Debug)]
struct Rule {
    line: usize,
    repositories: Vec<u8>,
    refs: Option<Vec<u8>>,
    action: Action,
    /// Users, and groups by `@name` in lower case.
    allowed: Vec<Vec<u8>>,
}

/// A user, and every group that they are in.
#[derive(Debug)]
struct Identity {
    user: Option<Vec<u8>>,
    groups: HashSet<Vec<u8>>,
}

/// It is displayed as a sentence that names the rule.
pub struct Decision {
    pub is_allowed: bool,
    sentence: String,
}

impl Decision {
    pub(crate) fn refusal(self) -> Option<String> {
        (!self.is_allowed).then_some(self.sentence)
    }
}

impl fmt::Display for Decision {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.sentence)
    }
}

impl Identity {
    /// `%u` in a pattern stands for the user's name, as one step of a path.
    fn matches(&self, pattern: &[u8], name: &[u8]) -> bool {
        let filled = pattern.contains_str("%u").then(|| {
            let user = self.user.as_ref().filter(|user| !user.contains(&b'/'))?;
            Some(pattern.replace("%u", text::escape_glob(user)))
        });
        filled
            .as_ref()
            .map_or(Some(pattern), Option::as_deref)
            .is_some_and(|pattern| text::glob_matches(pattern, name, false))
    }

    /// A user whose name looks like a group's is not that group.
    fn is_among(&self, listed: &[Vec<u8>]) -> bool {
        listed.iter().any(|one| {
            if one.starts_with(b"@") {
                self.groups.contains(one)
            } else {
                self.user.as_ref() == Some(one)
            }
        })
    }

    fn deciding<'r>(
        &self,
        rules: &'r [Rule],
        action: Action,
        repository: &[u8],
        name: Option<&[u8]>,
    ) -> Option<&'r Rule> {
        let fits_ref = |rule: &Rule| {
            rule.refs
                .as_deref()
                .zip(name)
                .is_none_or(|(pattern, name)| self.matches(pattern, name))
        };
        rules.iter().rfind(|rule| {
            rule.action == action && fits_ref(rule) && self.matches(&rule.repositories, repository)
        })
    }

    fn decide(
        &self,
        rules: &[Rule],
        action: Action,
        repository: &[u8],
        name: Option<&[u8]>,
    ) -> Decision {
        let rule = self.deciding(rules, action, repository, name);
        let is_allowed = rule.is_some_and(|rule| self.is_among(&rule.allowed));
        let user = self
            .user
            .as_ref()
            .map_or("an anonymous user".into(), |user| Escaped(user).to_string());
        let deed = format!(
            "{user} {} {} {}",
            if is_allowed { "may" } else { "may not" },
            action.word(),
            Quoted(name.unwrap_or(repository))
        );
        let sentence = match rule {
            Some(Rule {
                line,
                repositories,
                refs: None,
                ..
            }) => {
                format!(
                    "{deed}: policy line {line}, [repository \"{}\"]",
                    Escaped(repositories)
                )
            }
            Some(Rule {
                line,
                repositories,
                refs: Some(refs),
                ..
            }) => {
                format!(
                    "{deed}: policy line {line}, [ref \"{}:{}\"]",
                    Escaped(repositories),
                    Escaped(refs)
                )
            }
            None => format!("{deed}: no rule of the policy allows it"),
        };
        Decision {
            is_allowed,
            sentence,
        }
    }
}

impl Policy {
    /// The one that [`POLICY_VARIABLE`] or else `packwire.policy` names, if any. That there is none
    /// is known only if all settings could be read.
    pub fn configured(config: &Config, environment: &Environment) -> Result<Option<Self>, Refusal> {
        settings::require_readable_settings(config)?;
        // An empty value, as from a script's unset variable, names no file and so refuses.
        if let Some(path) = environment.get(POLICY_VARIABLE) {
            return Self::read(text::as_path(path)).map(Some);
        }
        config
            .protected_path("packwire.policy", environment)?
            .map(|path| Self::read(&path))
            .transpose()
    }

    pub(crate) fn root(&self) -> &Path {
        &self.root
    }

    /// A peer is told which line is wrong, and the operator why.
    pub fn read(path: &Path) -> Result<Self, Refusal> {
        let unreadable = |reason| Refusal {
            kind: RefusalKind::Broken,
            message: "the access policy cannot be read".into(),
            reason,
        };
        let text = read_file(path).and_then(|text| {
            text.ok_or_else(|| Error::Setup(format!("there is no file {}", path.display())))
        });
        parse::parse(path, &text.map_err(|error| unreadable(error.to_string()))?).map_err(
            |(line, problem)| Refusal {
                kind: RefusalKind::Broken,
                message: format!("the access policy is broken at line {line}"),
                reason: format!("{}:{line}: {problem}", path.display()),
            },
        )
    }

    fn identify(&self, user: Option<&[u8]>) -> Identity {
        let groups = [Some("@anyone"), user.map(|_| "@users")]
            .into_iter()
            .flatten()
            .map(Vec::from)
            .collect();
        let mut identity = Identity {
            user: user.map(<[u8]>::to_vec),
            groups,
        };
        // Groups may hold groups, even in a circle.
        loop {
            let more = self.groups.iter().filter(|(name, members)| {
                !identity.groups.contains(*name) && identity.is_among(members)
            });
            let more: Vec<_> = more.map(|(name, _)| name.clone()).collect();
            if more.is_empty() {
                return identity;
            }
            identity.groups.extend(more);
        }
    }

    /// `repository` may be written with its `.git`. `name` is the ref's, for an action on one.
    pub fn decide(
        &self,
        user: Option<&[u8]>,
        action: Action,
        repository: &[u8],
        name: Option<&[u8]>,
    ) -> Decision {
        self.decide_by_name(user, action, names::plain(repository), name)
    }

    /// The decisions that a server would make for a client that asks for `path`, in order. As there,
    /// links are followed, a new repository's name must be fit, and any move of a tag is forced.
    pub fn explain(
        &self,
        user: Option<&[u8]>,
        action: Action,
        path: &[u8],
        ref_name: Option<&[u8]>,
    ) -> Vec<Decision> {
        let denied = |sentence| Decision {
            is_allowed: false,
            sentence,
        };
        let name = match self.find_name(path) {
            Ok(name) => name,
            Err(reason) => {
                return vec![denied(format!("nobody may use {}: {reason}", Quoted(path)))];
            }
        };
        let is_tag = ref_name.is_some_and(|name| name.starts_with(b"refs/tags/"));
        let action = match action {
            Action::Ref(RefChange::Update) if is_tag => Action::Ref(RefChange::Force),
            other => other,
        };
        let mut decisions = Vec::new();
        for step in action.steps() {
            decisions.push(self.decide_by_name(
                user,
                step,
                &name,
                ref_name.filter(|_| step == action),
            ));
        }
        if action == Action::Create
            && let Err(reason) = self.new_path(&name)
        {
            decisions.push(denied(reason));
        }
        decisions
    }

    /// `repository` is a name from [`name_of`](Self::name_of). Nothing more comes off its end.
    pub(crate) fn decide_by_name(
        &self,
        user: Option<&[u8]>,
        action: Action,
        repository: &[u8],
        ref_name: Option<&[u8]>,
    ) -> Decision {
        self.identify(user)
            .decide(&self.rules, action, repository, ref_name)
    }

    pub(crate) fn for_refs(&self, user: Option<&[u8]>, repository: &[u8]) -> impl RefRules + use<> {
        let identity = self.identify(user);
        let rules = self
            .rules
            .iter()
            .filter(|rule| rule.refs.is_some() && identity.matches(&rule.repositories, repository));
        RulesForRefs {
            rules: rules.cloned().collect(),
            identity,
            repository: repository.to_vec(),
        }
    }

    /// The repositories in each of `roots` that the user may read, and whether they may write too.
    pub fn readable(&self, user: Option<&[u8]>, roots: &[PathBuf]) -> Vec<(Vec<u8>, bool)> {
        let identity = self.identify(user);
        let may = |action, name: &[u8]| {
            identity
                .deciding(&self.rules, action, name, None)
                .is_some_and(|rule| identity.is_among(&rule.allowed))
        };
        let names = self
            .existing(roots)
            .into_iter()
            .filter(|name| may(Action::Read, name));
        names
            .map(|name| (may(Action::Write, &name), name))
            .map(|(may_write, name)| (name, may_write))
            .collect()
    }

    /// The patterns of the rules that let the user create repositories.
    pub fn creatable(&self, user: Option<&[u8]>) -> Vec<Vec<u8>> {
        let identity = self.identify(user);
        let mut patterns = Vec::new();
        for rule in self
            .rules
            .iter()
            .filter(|rule| rule.action == Action::Create)
        {
            let pattern = rule.repositories.replace("%u", user.unwrap_or_default());
            // A later section with the same pattern replaces an earlier one.
            patterns.retain(|earlier| *earlier != pattern);
            if identity.is_among(&rule.allowed) {
                patterns.push(pattern);
            }
        }
        patterns
    }
}

#[derive(Debug)]
struct RulesForRefs {
    identity: Identity,
    repository: Vec<u8>,
    rules: Vec<Rule>,
}

impl RefRules for RulesForRefs {
    fn refusal(&self, change: RefChange, name: &[u8]) -> Option<String> {
        self.identity
            .decide(
                &self.rules,
                Action::Ref(change),
                &self.repository,
                Some(name),
            )
            .refusal()
    }
}
