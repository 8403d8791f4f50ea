//! One ref that the client wants changed, and what became of it.

use packwire_core::text::Quoted;
use packwire_core::{Error, HashKind, ObjectId, Result};

pub(crate) struct Command {
    pub(crate) old: ObjectId,
    pub(crate) new: ObjectId,
    /// As the client knows it, without the namespace.
    pub(crate) name: Vec<u8>,
    /// The full name of the ref that it locked, which a symbolic ref may have led to.
    pub(crate) stored_name: Option<Vec<u8>>,
    /// The reason in its `ng` line.
    pub(crate) refusal: Option<String>,
    pub(crate) route: Route,
    /// What the proc-receive hook did in its place.
    pub(crate) rewrites: Vec<Rewrite>,
    /// The new commit is known to descend from the old. It is worked out only where a rule needs it.
    pub(crate) is_fast_forward: bool,
    /// It deletes a ref that was not there, of which the last hooks are not told.
    pub(crate) did_nothing: bool,
    /// It has been carried out, so a later failure must not be reported against it.
    pub(crate) is_done: bool,
}

/// Who carries a command out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Route {
    Transaction,
    ProcReceive,
    /// It is a symbolic ref, and the command with this number makes the same change.
    SameAs(usize),
}

#[derive(Default)]
pub(crate) struct Rewrite {
    pub(crate) name: Option<Vec<u8>>,
    pub(crate) old: Option<ObjectId>,
    pub(crate) new: Option<ObjectId>,
    pub(crate) forced: bool,
}

/// What a command's line says. It is half the size of a command, so an endless list is held as these.
pub(crate) struct Change {
    old: ObjectId,
    new: ObjectId,
    name: Box<[u8]>,
}

impl Change {
    pub(crate) fn parse(hash: HashKind, line: &[u8]) -> Result<Self> {
        let id_and_space = |text| {
            ObjectId::from_hex_prefix(hash, text)
                .and_then(|(id, rest)| Some((id, rest.strip_prefix(b" ")?)))
        };
        let parsed = id_and_space(line).and_then(|(old, rest)| Some((old, id_and_space(rest)?)));
        let (old, (new, name)) = parsed.ok_or_else(|| {
            Error::Request(format!(
                "protocol error: expected old/new/ref, got {}",
                Quoted(line)
            ))
        })?;
        Ok(Self {
            old,
            new,
            name: name.into(),
        })
    }
}

impl From<Change> for Command {
    fn from(Change { old, new, name }: Change) -> Self {
        Self {
            old,
            new,
            name: name.into(),
            stored_name: None,
            refusal: None,
            route: Route::Transaction,
            rewrites: Vec::new(),
            is_fast_forward: false,
            did_nothing: false,
            is_done: false,
        }
    }
}

impl Command {
    /// The first reason given stands.
    pub(crate) fn refuse(&mut self, reason: &str) {
        self.refusal.get_or_insert_with(|| reason.to_owned());
    }

    pub(crate) fn is_live(&self) -> bool {
        self.refusal.is_none()
    }

    /// Whether its name can go on a line of a hook's input without forging other fields.
    pub(crate) fn has_plain_name(&self) -> bool {
        !self.name.is_empty() && self.name.iter().all(|&byte| byte > b' ' && byte != 0x7f)
    }
}

/// A line as hooks read it.
pub(crate) fn hook_line(old: &ObjectId, new: &ObjectId, name: &[u8]) -> Vec<u8> {
    [
        old.hex().as_ref(),
        b" ",
        new.hex().as_ref(),
        b" ",
        name,
        b"\n",
    ]
    .concat()
}

pub(crate) fn refuse_all<'c>(commands: impl IntoIterator<Item = &'c mut Command>, reason: &str) {
    commands
        .into_iter()
        .for_each(|command| command.refuse(reason));
}
