//! The attributes of a path, from `.gitattributes` files and the server's own.

use bstr::ByteSlice;
use foldhash::HashMap;
pub(crate) use gix_attributes::State;
use gix_attributes::parse::Kind;
use gix_glob::pattern::Case;
use gix_glob::wildmatch::Mode;
use packwire_core::{Repository, Result, read_file};

type Assignments = Vec<(String, State)>;

/// The lines of one file, and the folder that they count from.
struct Rules {
    folder_len: usize,
    lines: Vec<(gix_glob::Pattern, Assignments)>,
}

pub(crate) struct Attributes {
    /// In rising order of precedence: the system's, the user's, then a file for each folder.
    stack: Vec<Rules>,
    /// `info/attributes`, which comes above all.
    repository: Vec<u8>,
    top: Option<Rules>,
    macros: HashMap<String, Assignments>,
}

/// What is set for one path.
#[derive(Default)]
pub(crate) struct Values<'a>(Vec<(&'a str, &'a State)>);

impl Values<'_> {
    pub(crate) fn get(&self, name: &str) -> Option<&State> {
        self.0
            .iter()
            .find(|(found, _)| *found == name)
            .map(|(_, state)| *state)
            .filter(|state| **state != State::Unspecified)
    }

    pub(crate) fn is_set(&self, name: &str) -> bool {
        self.get(name) == Some(&State::Set)
    }

    pub(crate) fn text(&self, name: &str) -> Option<&[u8]> {
        if let Some(State::Value(value)) = self.get(name) { Some(value.as_ref().as_bstr()) } else { None }
    }
}

impl Attributes {
    pub(crate) fn outside_the_tree(repository: &Repository) -> Result<Self> {
        let environment = repository.environment();
        let system = (environment.boolean("GIT_ATTR_NOSYSTEM")? != Some(true)).then(|| "/etc/gitattributes".into());
        let user = match (repository.config().string("core.attributesfile")?, environment.path("XDG_CONFIG_HOME")) {
            (Some(path), _) => environment.expand_home(path),
            (None, Some(folder)) => Some(folder.join("git/attributes")),
            (None, None) => environment.expand_home(b"~/.config/git/attributes"),
        };
        let own = read_file(&repository.common_dir().join("info/attributes"))?.unwrap_or_default();
        let mut attributes = Self { stack: Vec::new(), repository: own, top: None, macros: HashMap::default() };
        attributes.enter(0, b"[attr]binary -diff -merge -text");
        // A server that has dropped its privileges often keeps a HOME it cannot read.
        for text in [system, user].into_iter().flatten().filter_map(|path| read_file(&path).ok().flatten()) {
            attributes.enter(0, &text);
        }
        Ok(attributes)
    }

    /// Enters the root of the tree. Macros can be defined only up to here.
    pub(crate) fn enter_root(&mut self, text: &[u8]) {
        self.enter(0, text);
        let own = std::mem::take(&mut self.repository);
        self.enter(0, &own);
        self.top = self.stack.pop();
    }

    /// Enters a folder whose path, with its slash, has `folder_len` bytes.
    pub(crate) fn enter(&mut self, folder_len: usize, text: &[u8]) {
        let mut lines = Vec::new();
        // As in git, a bad line is passed over.
        for (kind, assignments, _) in gix_attributes::parse(text).flatten() {
            let own =
                |found: gix_attributes::AssignmentRef<'_>| (found.name.as_str().to_owned(), found.state.to_owned());
            match (kind, assignments.map(|found| found.map(own)).collect::<Result<Assignments, _>>()) {
                (Kind::Pattern(pattern), Ok(assignments)) => lines.push((pattern, assignments)),
                (Kind::Macro(name), Ok(assignments)) if folder_len == 0 => {
                    drop(self.macros.insert(name.as_str().into(), assignments))
                }
                _ => {}
            }
        }
        self.stack.push(Rules { folder_len, lines });
    }

    pub(crate) fn leave(&mut self) {
        self.stack.pop();
    }

    pub(crate) fn of(&self, path: &[u8], is_folder: bool) -> Values<'_> {
        let mut values = Values::default();
        for rules in self.top.iter().chain(self.stack.iter().rev()) {
            let path = &path[rules.folder_len..];
            let name_start = path.rfind_byte(b'/').map(|slash| slash + 1);
            for (pattern, assignments) in rules.lines.iter().rev() {
                let mode = Mode::NO_MATCH_SLASH_LITERAL;
                if pattern.matches_repo_relative_path(path.into(), name_start, Some(is_folder), Case::Sensitive, mode) {
                    self.assign(assignments, &mut values);
                }
            }
        }
        values
    }

    /// Goes from the last to the first, and the first to give a value stands.
    fn assign<'a>(&'a self, assignments: &'a Assignments, values: &mut Values<'a>) {
        let mut pending: Vec<_> = assignments.iter().collect();
        while let Some((name, state)) = pending.pop() {
            if !values.0.iter().any(|(found, _)| found == name) {
                values.0.push((name, state));
                pending.extend(self.macros.get(name).filter(|_| *state == State::Set).into_iter().flatten());
            }
        }
    }
}
