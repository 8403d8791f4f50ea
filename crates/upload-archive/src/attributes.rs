//! Looks up the attributes of a path, in the tree's `.gitattributes` files and in the server's own.
//!
//! Anyone who can push controls the tree's files. So parsing and matching are charged to a
//! [`Budget`], and the rules that are in force at one time have a memory limit.

use std::collections::hash_map::Entry;

use bstr::ByteSlice;
use foldhash::HashMap;
pub(crate) use gix_attributes::State;
use gix_attributes::parse::Kind;
use packwire_core::text::{Budget, PatternList};
use packwire_core::{Error, Repository, Result, read_file};

/// git ignores a line of this length or more.
const LONG_LINE: usize = 2048;
/// Room for over 100,000 usual lines.
const MAX_MEMORY: usize = 128 << 20;
/// The estimated memory of a parsed line, and of each of its assignments, apart from their text.
const LINE_MEMORY: usize = 512;
const ASSIGNMENT_MEMORY: usize = 128;
/// The cost, in steps of the budget, of parsing one byte and of handling one assignment.
const STEPS_PER_BYTE: usize = 4;
const STEPS_PER_ASSIGNMENT: usize = 16;

type Assignments = Vec<(String, State)>;

/// The parsed rules of one attributes file.
#[derive(Default)]
struct AttributeFile {
    /// The length of the path, with its slash, of the directory that the patterns are relative to.
    directory_len: usize,
    patterns: PatternList,
    /// What each pattern assigns, in the order of `patterns`.
    assignments: Vec<Assignments>,
    memory: usize,
}

/// The rules in force at the current point of a tree walk. The walk calls [`enter`](Self::enter)
/// and [`leave`](Self::leave) for each directory.
pub(crate) struct Attributes {
    /// In rising order of precedence: the built-in macro, the system's file, the user's, and then
    /// one for each directory from the root down.
    stack: Vec<AttributeFile>,
    /// The text of `info/attributes`, until [`enter_root`](Self::enter_root) parses it.
    info_text: Vec<u8>,
    /// The rules of `info/attributes`, which take precedence over all others.
    info_rules: Option<AttributeFile>,
    macros: HashMap<String, Assignments>,
    /// The estimated memory of all rules in force.
    memory: usize,
}

/// The attributes of one path.
#[derive(Default)]
pub(crate) struct PathAttributes<'a>(HashMap<&'a str, &'a State>);

impl PathAttributes<'_> {
    /// The state of an attribute, or `None` if it is unspecified.
    pub(crate) fn get(&self, name: &str) -> Option<&State> {
        self.0
            .get(name)
            .copied()
            .filter(|state| **state != State::Unspecified)
    }

    pub(crate) fn is_set(&self, name: &str) -> bool {
        self.get(name) == Some(&State::Set)
    }

    /// The value of an attribute that was given as `name=value`.
    pub(crate) fn text(&self, name: &str) -> Option<&[u8]> {
        if let Some(State::Value(value)) = self.get(name) {
            Some(value.as_ref().as_bstr())
        } else {
            None
        }
    }
}

impl Attributes {
    /// Reads the system's file, the user's file, and the repository's `info/attributes`.
    pub(crate) fn outside_the_tree(repository: &Repository) -> Result<Self> {
        let environment = repository.environment();
        let system = match environment.boolean("GIT_ATTR_NOSYSTEM")? {
            Some(true) => None,
            Some(false) | None => Some("/etc/gitattributes".into()),
        };
        let user = match (
            repository.config().string("core.attributesfile")?,
            environment.path("XDG_CONFIG_HOME"),
        ) {
            (Some(path), _) => environment.expand_home(path),
            (None, Some(directory)) => Some(directory.join("git/attributes")),
            (None, None) => environment.expand_home(b"~/.config/git/attributes"),
        };
        let info_text =
            read_file(&repository.common_dir().join("info/attributes"))?.unwrap_or_default();

        let mut attributes = Self {
            stack: Vec::new(),
            info_text,
            info_rules: None,
            macros: HashMap::default(),
            memory: 0,
        };
        let mut budget = Budget::default();
        attributes.enter(0, b"[attr]binary -diff -merge -text", &mut budget)?;
        for path in [system, user].into_iter().flatten() {
            // Errors are ignored: a server that has dropped privileges often cannot read its HOME.
            if let Ok(Some(text)) = read_file(&path) {
                attributes.enter(0, &text, &mut budget)?;
            }
        }
        Ok(attributes)
    }

    /// Enters the root of the tree, whose `.gitattributes` is `text`. No deeper file can define
    /// macros.
    pub(crate) fn enter_root(&mut self, text: &[u8], budget: &mut Budget) -> Result<()> {
        self.enter(0, text, budget)?;

        // `info/attributes` is parsed last, so that its macros replace those of the tree.
        let info_text = std::mem::take(&mut self.info_text);
        self.enter(0, &info_text, budget)?;
        self.info_rules = self.stack.pop();
        Ok(())
    }

    /// Enters a directory whose `.gitattributes` is `text`. Its path, with the slash, has
    /// `directory_len` bytes.
    pub(crate) fn enter(
        &mut self,
        directory_len: usize,
        text: &[u8],
        budget: &mut Budget,
    ) -> Result<()> {
        budget.spend(text.len() * STEPS_PER_BYTE)?;
        let mut rules = AttributeFile {
            directory_len,
            ..AttributeFile::default()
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

    /// The attributes of `path`, which must lie in the directory that was entered last.
    pub(crate) fn of(
        &self,
        path: &[u8],
        is_directory: bool,
        budget: &mut Budget,
    ) -> Result<PathAttributes<'_>> {
        let mut values = PathAttributes::default();
        for rules in self.info_rules.iter().chain(self.stack.iter().rev()) {
            let path = &path[rules.directory_len..];
            for number in rules.patterns.all_matches(path, is_directory, budget)? {
                self.assign(&rules.assignments[number], &mut values, budget)?;
            }
        }
        Ok(values)
    }

    /// Applies the assignments of one line from last to first, expanding macros. Lines are visited
    /// in falling order of precedence, so an attribute that already has a state keeps it.
    fn assign<'a>(
        &'a self,
        assignments: &'a Assignments,
        values: &mut PathAttributes<'a>,
        budget: &mut Budget,
    ) -> Result<()> {
        let mut pending: Vec<_> = assignments.iter().collect();
        while let Some((name, state)) = pending.pop() {
            budget.spend(STEPS_PER_ASSIGNMENT + name.len() / 4)?;
            let Entry::Vacant(unassigned) = values.0.entry(name) else {
                continue;
            };
            unassigned.insert(state);
            if *state == State::Set
                && let Some(expansion) = self.macros.get(name)
            {
                pending.extend(expansion);
            }
        }
        Ok(())
    }
}

/// Returns `None` for a comment or a malformed line. git skips a malformed line too.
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
