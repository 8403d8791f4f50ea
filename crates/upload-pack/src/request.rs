//! A fetch request, as it is built up from the client's lines in either protocol version.
//!
//! Each list holds only objects that the repository has, and each of them once, so a client cannot
//! make a list grow without bound.

use foldhash::HashSet;
use packwire_core::packgen::{Filter, PackRequest};
use packwire_core::store::ObjectNumber;
use packwire_core::text::{Escaped, Quoted};
use packwire_core::{Error, Kind, ObjectId, Result};
use serde_json::json;

use crate::error::{ServeError, ServeResult};
use crate::lines::{FetchOption, ShallowLine};
use crate::quota::{MAX_OPTIONS, MAX_SPARSE_BYTES, MAX_SPARSE_FILTERS, Quota};
use crate::session::Session;

/// Distinct objects, in the order in which they were first named.
#[derive(Default)]
pub(crate) struct ObjectList {
    pub(crate) numbers: Vec<ObjectNumber>,
    /// The same objects, in the same order.
    pub(crate) ids: Vec<ObjectId>,
    seen: HashSet<ObjectNumber>,
}

impl ObjectList {
    /// Adds an object, and returns whether it is new to the list.
    pub(crate) fn add(&mut self, object: ObjectNumber, id: ObjectId) -> bool {
        let is_new = self.seen.insert(object);
        if is_new {
            self.numbers.push(object);
            self.ids.push(id);
        }
        is_new
    }

    pub(crate) fn contains(&self, object: ObjectNumber) -> bool {
        self.seen.contains(&object)
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.numbers.is_empty()
    }
}

/// What the client's `deepen*` lines ask for.
#[derive(Default)]
pub(crate) struct DeepenRequest {
    /// `deepen`.
    pub(crate) depth: Option<u64>,
    /// `deepen-relative`: the depth counts from the client's shallow boundary, not from the wants.
    pub(crate) relative: bool,
    /// `deepen-since`.
    pub(crate) since: Option<u64>,
    /// What the refs of the `deepen-not` lines point to.
    pub(crate) not: ObjectList,
    not_lines: Quota<MAX_OPTIONS>,
}

impl DeepenRequest {
    pub(crate) fn has_since_or_not(&self) -> bool {
        self.since.is_some() || !self.not.is_empty()
    }

    pub(crate) fn is_requested(&self) -> bool {
        self.depth.is_some() || self.has_since_or_not()
    }
}

#[derive(Default)]
pub(crate) struct FetchRequest {
    pub(crate) wants: ObjectList,
    /// The client's shallow commits.
    pub(crate) shallow: ObjectList,
    /// How many `shallow` lines have named an object that was not found.
    shallow_misses: usize,
    pub(crate) deepen: DeepenRequest,
    /// The filter as the client wrote it, for `uploadpack.packObjectsHook`.
    pub(crate) filter_spec: Option<Vec<u8>>,
    pub(crate) include_tags: bool,
    pub(crate) no_progress: bool,
    /// `packfile-uris`: the protocols by which the client can download packs from elsewhere.
    pub(crate) uri_protocols: Option<Vec<Vec<u8>>>,
    /// Its options are set as they are read. Its lists of objects are filled after negotiation.
    pub(crate) pack: PackRequest,
}

impl FetchRequest {
    pub(crate) fn add_want(&mut self, session: &Session<'_>, id: ObjectId) -> ServeResult<()> {
        self.wants.add(session.find_want(&id)?, id);
        Ok(())
    }

    pub(crate) fn set_option(&mut self, option: FetchOption) {
        match option {
            FetchOption::ThinPack => self.pack.thin = true,
            FetchOption::OfsDelta => self.pack.offset_deltas = true,
            FetchOption::IncludeTag => self.include_tags = true,
            FetchOption::NoProgress => self.no_progress = true,
            FetchOption::DeepenRelative => self.deepen.relative = true,
        }
    }

    pub(crate) fn add_shallow_line(
        &mut self,
        session: &Session<'_>,
        line: ShallowLine<'_>,
    ) -> ServeResult<()> {
        match line {
            ShallowLine::Shallow(id) => self.add_shallow(session, id)?,
            ShallowLine::Deepen(depth) => self.deepen.depth = Some(depth),
            ShallowLine::DeepenSince(time) => self.deepen.since = Some(time),
            ShallowLine::DeepenNot(name) => self.add_deepen_not(session, name)?,
        }
        Ok(())
    }

    fn add_deepen_not(&mut self, session: &Session<'_>, name: &[u8]) -> ServeResult<()> {
        self.deepen.not_lines.spend("deepen-not lines")?;

        let refuse =
            |problem| ServeError::Refused(format!("{problem}: deepen-not {}", Escaped(name)));
        let id = match session.refs.expand(name)?[..] {
            [id] => id,
            [] => return Err(refuse("deepen-not is not a ref")),
            _ => return Err(refuse("ambiguous deepen-not")),
        };
        self.deepen.not.add(session.find_want(&id)?, id);
        Ok(())
    }

    /// A shallow commit that the repository lacks is ignored: the client got it elsewhere.
    fn add_shallow(&mut self, session: &Session<'_>, id: ObjectId) -> Result<()> {
        let store = session.repository.objects()?;
        let Some(object) = session.find_listed(&id, &mut self.shallow_misses)? else {
            return Ok(());
        };

        let is_new = self.shallow.add(object, id);
        if is_new && store.reader().kind(object)? != Kind::Commit {
            return Err(Error::Request(format!("invalid shallow object {id}")));
        }
        Ok(())
    }

    pub(crate) fn set_filter(&mut self, session: &Session<'_>, spec: &[u8]) -> Result<()> {
        if self.filter_spec.is_some() {
            return Err(Error::Request(
                "multiple filter-specs cannot be combined".into(),
            ));
        }
        self.filter_spec = Some(spec.to_vec());

        let filter = Filter::parse(spec)?;
        session.settings.filters.check(&filter)?;
        self.pack.sparse_patterns = read_sparse_patterns(session, &filter)?;
        self.pack.filter = Some(filter);
        Ok(())
    }

    /// Writes the `fetch-info` event of Trace2, with the fields that git gives it.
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

/// Reads the blobs that the filter's `sparse:oid` parts name. Each is returned once, since
/// applying the same patterns again would filter out nothing more.
fn read_sparse_patterns(session: &Session<'_>, filter: &Filter) -> Result<Vec<Vec<u8>>> {
    let mut expressions = HashSet::default();
    let mut quota = Quota::<MAX_SPARSE_FILTERS>::default();
    let mut blobs = Vec::new();
    for part in filter.parts() {
        let Filter::Sparse(expression) = part else {
            continue;
        };
        if !expressions.insert(expression) {
            continue;
        }
        quota.spend("different sparse:oid filters")?;

        // Only an expression that starts with an id needs this check. Any other starts at a ref,
        // and only visible refs are resolved.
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
