//! A fetch request, and the lines that both protocol versions spell alike.
//!
//! Every list holds only objects that we have, each once, so a peer cannot grow one without end.

use bstr::ByteSlice;
use foldhash::HashSet;
use packwire_core::packgen::{Filter, PackRequest};
use packwire_core::store::ObjectNumber;
use packwire_core::text::{self, Escaped, Quoted};
use packwire_core::{Error, Kind, ObjectId, Result};
use serde_json::json;

use crate::quota::{FEW, MAX_SPARSE_BYTES, Quota, SPARSE_BLOBS};
use crate::session::Session;

/// Objects in the order in which they were first named.
#[derive(Default)]
pub(crate) struct ObjectList {
    pub(crate) slots: Vec<ObjectNumber>,
    pub(crate) ids: Vec<ObjectId>,
    seen: HashSet<ObjectNumber>,
}

impl ObjectList {
    /// Whether it is new.
    pub(crate) fn add(&mut self, slot: ObjectNumber, id: ObjectId) -> bool {
        let is_new = self.seen.insert(slot);
        if is_new {
            self.slots.push(slot);
            self.ids.push(id);
        }
        is_new
    }

    pub(crate) fn contains(&self, slot: ObjectNumber) -> bool {
        self.seen.contains(&slot)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }
}

#[derive(Default)]
pub(crate) struct Deepen {
    pub(crate) depth: Option<u64>,
    pub(crate) relative: bool,
    pub(crate) since: Option<u64>,
    pub(crate) not: ObjectList,
    not_lines: Quota<FEW>,
}

impl Deepen {
    pub(crate) fn has_limits(&self) -> bool {
        self.since.is_some() || !self.not.is_empty()
    }

    pub(crate) fn is_requested(&self) -> bool {
        self.depth.is_some() || self.has_limits()
    }
}

#[derive(Default)]
pub(crate) struct FetchRequest {
    pub(crate) wants: ObjectList,
    /// Commits that the client has without their parents.
    pub(crate) shallow: ObjectList,
    unknown_shallow: usize,
    pub(crate) deepen: Deepen,
    pub(crate) filter_spec: Option<Vec<u8>>,
    pub(crate) include_tags: bool,
    pub(crate) quiet: bool,
    /// The protocols by which the client can download parts of the pack elsewhere.
    pub(crate) uri_protocols: Option<Vec<Vec<u8>>>,
    /// The options as they are read. Its lists of objects are filled after negotiation.
    pub(crate) pack: PackRequest,
}

/// Splits a line into its first word and the rest.
pub(crate) fn split_word(line: &[u8]) -> (&[u8], Option<&[u8]>) {
    line.split_once_str(" ")
        .map_or((line, None), |(word, rest)| (word, Some(rest)))
}

pub(crate) fn unexpected_line(line: &[u8]) -> Error {
    Error::Request(format!("unexpected line: {}", Quoted(line)))
}

pub(crate) fn parse_id(session: &Session<'_>, hex: &[u8]) -> Result<ObjectId> {
    ObjectId::from_hex(session.repository.hash(), hex).ok_or_else(|| {
        Error::Request(format!(
            "git upload-pack: protocol error, expected to get object ID, not {}",
            Quoted(hex)
        ))
    })
}

/// The blobs that the filter's `sparse:oid` parts name. Each comes once, as a repeat filters out nothing more.
fn read_sparse_patterns(session: &Session<'_>, filter: &Filter) -> Result<Vec<Vec<u8>>> {
    let mut expressions = HashSet::default();
    let mut quota = Quota::<SPARSE_BLOBS>::default();
    let mut blobs = Vec::new();
    for part in filter.parts() {
        let Filter::Sparse(expression) = part else {
            continue;
        };
        if !expressions.insert(expression) {
            continue;
        }
        quota.spend("different sparse:oid filters")?;
        // Any other expression starts at a visible ref.
        if let Some((id, _)) = ObjectId::from_hex_prefix(session.repository.hash(), expression)
            && !session.may_see(&id)?
        {
            return Err(Error::Request(format!(
                "unable to access sparse blob in {}",
                Quoted(expression)
            )));
        }
        let patterns = session.refs.sparse_patterns(expression)?;
        if !blobs.contains(&patterns) {
            blobs.push(patterns);
        }
        if blobs.iter().map(Vec::len).sum::<usize>() > MAX_SPARSE_BYTES {
            let limit = MAX_SPARSE_BYTES >> 20;
            return Err(Error::Request(format!(
                "a request may have at most {limit} MiB of sparse patterns"
            )));
        }
    }
    Ok(blobs)
}

impl FetchRequest {
    pub(crate) fn add_want(&mut self, session: &Session<'_>, id: ObjectId) -> Result<()> {
        self.wants.add(session.find_want(&id)?, id);
        Ok(())
    }

    /// Takes a word that is a capability in version 0 and a line in version 2.
    pub(crate) fn take_option(&mut self, word: &[u8]) -> bool {
        let option = match word {
            b"thin-pack" => &mut self.pack.thin,
            b"ofs-delta" => &mut self.pack.offset_deltas,
            b"include-tag" => &mut self.include_tags,
            b"no-progress" => &mut self.quiet,
            b"deepen-relative" => &mut self.deepen.relative,
            _ => return false,
        };
        *option = true;
        true
    }

    /// Takes a `shallow` or `deepen*` line. False if it is neither.
    pub(crate) fn take_shallow_line(&mut self, session: &Session<'_>, line: &[u8]) -> Result<bool> {
        let invalid = |word: &str| Error::Request(format!("Invalid {word}: {}", Escaped(line)));
        let positive = |digits| text::parse_decimal(digits).filter(|&number| number > 0);
        match split_word(line) {
            (b"shallow", Some(hex)) => self.add_shallow(session, parse_id(session, hex)?)?,
            (b"deepen", Some(depth)) => {
                self.deepen.depth = Some(positive(depth).ok_or_else(|| invalid("deepen"))?)
            }
            (b"deepen-since", Some(time)) => {
                self.deepen.since = Some(positive(time).ok_or_else(|| invalid("deepen-since"))?)
            }
            (b"deepen-not", Some(name)) => self.add_deepen_not(session, name)?,
            _ => return Ok(false),
        }
        Ok(true)
    }

    fn add_deepen_not(&mut self, session: &Session<'_>, name: &[u8]) -> Result<()> {
        self.deepen.not_lines.spend("deepen-not lines")?;
        let problem = match session.refs.expand(name)?[..] {
            [id] => {
                self.deepen.not.add(session.find_want(&id)?, id);
                return Ok(());
            }
            [] => "deepen-not is not a ref",
            _ => "ambiguous deepen-not",
        };
        Err(Error::Request(format!(
            "git upload-pack: {problem}: deepen-not {}",
            Escaped(name)
        )))
    }

    fn add_shallow(&mut self, session: &Session<'_>, id: ObjectId) -> Result<()> {
        let store = session.repository.objects()?;
        let Some(slot) = session.find_listed(&id, &mut self.unknown_shallow)? else {
            return Ok(());
        };
        if self.shallow.add(slot, id) && store.reader().kind(slot)? != Kind::Commit {
            return Err(Error::Request(format!("invalid shallow object {id}")));
        }
        Ok(())
    }

    pub(crate) fn set_filter(&mut self, session: &Session<'_>, spec: &[u8]) -> Result<()> {
        if self.filter_spec.replace(spec.to_vec()).is_some() {
            return Err(Error::Request(
                "multiple filter-specs cannot be combined".into(),
            ));
        }
        let filter = Filter::parse(spec)?;
        session.settings.filters.check(&filter)?;
        self.pack.sparse_patterns = read_sparse_patterns(session, &filter)?;
        self.pack.filter = Some(filter);
        Ok(())
    }

    pub(crate) fn log(&self, session: &Session<'_>, haves: usize, want_refs: usize) {
        session.events.record("upload-pack", "fetch-info", || {
            json!({
                "haves": haves,
                "wants": self.wants.ids.len(),
                "want-refs": want_refs,
                "depth": self.deepen.depth.unwrap_or(0),
                "shallows": self.shallow.ids.len(),
                "deepen-since": self.deepen.since.is_some(),
                "deepen-not": !self.deepen.not.is_empty(),
                "deepen-relative": self.deepen.relative,
                "filter": self.pack.filter.as_ref().map(Filter::name),
            })
        });
    }
}
