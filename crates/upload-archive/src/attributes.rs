//! The attributes of a path, from `.gitattributes` files and the server's own.
//!
//! Whoever can push writes those files, so reading and matching them is paid for from a [`Budget`],
//! and the rules that are in force at once have a limit on their memory.

use std::collections::hash_map::Entry;

use bstr::ByteSlice;
use foldhash::HashMap;
pub(crate) use gix_attributes::State;
use gix_attributes::parse::Kind;
use packwire_core::text::{Budget, PatternList};
use packwire_core::{Error, Repository, Result, read_file};

/// git ignores a line of this length.
const LONG_LINE: usize = 2048;
/// Room for over 100,000 usual lines.
const MAX_MEMORY: usize = 128 << 20;
/// About what each takes in memory, beside its text.
const LINE_MEMORY: usize = 512;
const ASSIGNMENT_MEMORY: usize = 128;
/// The steps that it takes to parse a byte, and to look an attribute up.
const STEPS_PER_BYTE: usize = 4;
const STEPS_PER_ASSIGNMENT: usize = 16;

type Assignments = Vec<(String, State)>;

/// The lines of one file, and the directory that they count from.
#[derive(Default)]
struct Rules {
    directory_len: usize,
    patterns: PatternList,
    /// By the pattern's number.
    assignments: Vec<Assignments>,
    memory: usize,
}

pub(crate) struct Attributes {
    /// In rising order of precedence: the system's, the user's, then a file for each directory.
    stack: Vec<Rules>,
    /// `info/attributes`, which comes above all.
    repository: Vec<u8>,
    top: Option<Rules>,
    macros: HashMap<String, Assignments>,
    /// Of all the rules in force.
    memory: usize,
}

/// What is set for one path.
#[derive(Default)]
pub(crate) struct Values<'a>(HashMap<&'a str, &'a State>);

impl Values<'_> {
    pub(crate) fn get(&self, name: &str) -> Option<&State> {
        self.0
            .get(name)
            .copied()
            .filter(|state| **state != State::Unspecified)
    }

    pub(crate) fn is_set(&self, name: &str) -> bool {
        self.get(name) == Some(&State::Set)
    }

    pub(crate) fn text(&self, name: &str) -> Option<&[u8]> {
        if let Some(State::Value(value)) = self.get(name) {
            Some(value.as_ref().as_bstr())
        } else {
            None
        }
    }
}

impl Attributes {
    pub(crate) fn outside_the_tree(repository: &Repository) -> Result<Self> {
        let environment = repository.environment();
        let system = (environment.boolean("GIT_ATTR_NOSYSTEM")? != Some(true))
            .then(|| "/etc/gitattributes".into());
        let user = match (
            repository.config().string("core.attributesfile")?,
            environment.path("XDG_CONFIG_HOME"),
        ) {
            (Some(path), _) => environment.expand_home(path),
            (None, Some(directory)) => Some(directory.join("git/attributes")),
            (None, None) => environment.expand_home(b"~/.config/git/attributes"),
        };
        let own = read_file(&repository.common_dir().join("info/attributes"))?.unwrap_or_default();
        let mut attributes = Self {
            stack: Vec::new(),
            repository: own,
            top: None,
            macros: HashMap::default(),
            memory: 0,
        };
        let mut budget = Budget::default();
        attributes.enter(0, b"[attr]binary -diff -merge -text", &mut budget)?;
        // A server that has dropped its privileges often keeps a HOME it cannot read.
        for text in [system, user]
            .into_iter()
            .flatten()
            .filter_map(|path| read_file(&path).ok().flatten())
        {
            attributes.enter(0, &text, &mut budget)?;
        }
        Ok(attributes)
    }

    /// Enters the root of the tree. Macros can be defined only up to here.
    pub(crate) fn enter_root(&mut self, text: &[u8], budget: &mut Budget) -> Result<()> {
        self.enter(0, text, budget)?;
        let own = std::mem::take(&mut self.repository);
        self.enter(0, &own, budget)?;
        self.top = self.stack.pop();
        Ok(())
    }

    /// Enters a directory whose path, with its slash, has `directory_len` bytes.
    pub(crate) fn enter(
        &mut self,
        directory_len: usize,
        text: &[u8],
        budget: &mut Budget,
    ) -> Result<()> {
        budget.spend(text.len() * STEPS_PER_BYTE)?;
        let mut rules = Rules {
            directory_len,
            ..Rules::default()
        };
        for line in text.lines().filter(|line| line.len() < LONG_LINE) {
            let Some((kind, assignments)) = parse_line(line) else {
                continue;
            };
            budget.spend((1 + assignments.len()) * STEPS_PER_ASSIGNMENT)?;
            rules.memory += LINE_MEMORY + line.len() + assignments.len() * ASSIGNMENT_MEMORY;
            if self.memory + rules.memory > MAX_MEMORY {
                return Err(Error::Request(
                    "the .gitattributes files have too many rules".into(),
                ));
            }
            match kind {
                Kind::Pattern(pattern) => {
                    rules.patterns.push(pattern);
                    rules.assignments.push(assignments);
                }
                Kind::Macro(name) if directory_len == 0 => {
                    self.macros.insert(name.as_str().into(), assignments);
                }
                Kind::Macro(_) => {}
            }
        }
        self.memory += rules.memory;
        self.stack.push(rules);
        Ok(())
    }

    pub(crate) fn leave(&mut self) {
        if let Some(rules) = self.stack.pop() {
            self.memory -= rules.memory;
        }
    }

    pub(crate) fn of(
        &self,
        path: &[u8],
        is_directory: bool,
        budget: &mut Budget,
    ) -> Result<Values<'_>> {
        let mut values = Values::default();
        for rules in self.top.iter().chain(self.stack.iter().rev()) {
            let path = &path[rules.directory_len..];
            for number in rules.patterns.all_matches(path, is_directory, budget)? {
                self.assign(&rules.assignments[number], &mut values, budget)?;
            }
        }
        Ok(values)
    }

    /// Goes from the last to the first, and the first to give a value stands.
    fn assign<'a>(
        &'a self,
        assignments: &'a Assignments,
        values: &mut Values<'a>,
        budget: &mut Budget,
    ) -> Result<()> {
        let mut pending: Vec<_> = assignments.iter().collect();
        while let Some((name, state)) = pending.pop() {
            budget.spend(STEPS_PER_ASSIGNMENT + name.len() / 4)?;
            let Entry::Vacant(place) = values.0.entry(name) else {
                continue;
            };
            place.insert(state);
            if *state == State::Set
                && let Some(expansion) = self.macros.get(name)
            {
                pending.extend(expansion);
            }
        }
        Ok(())
    }
}

/// `None` for a comment, and for a bad line, which git passes over too.
fn parse_line(line: &[u8]) -> Option<(Kind, Assignments)> {
    let (kind, written, _) = gix_attributes::parse(line).next()?.ok()?;
    let mut assignments = Vec::new();
    for assignment in written {
        let assignment = assignment.ok()?;
        assignments.push((
            assignment.name.as_str().to_owned(),
            assignment.state.to_owned(),
        ));
    }
    Some((kind, assignments))
}
