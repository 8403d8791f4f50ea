//! Makes a fetch: greet, choose refs, negotiate, take in the pack, verify.
//!
//! It adds objects and may change the list of shallow commits. It never moves a ref.

mod local;
mod negotiator;
mod options;
mod receive;
mod request;
mod sought;
mod v0;
mod v2;
mod verify;

use std::path::PathBuf;

use local::Local;
use negotiator::Negotiator;
pub use options::{Deepen, Options, combine_filters, parse_date};
use packwire_core::protocol::Version;
use packwire_core::trace::EventLog;
use packwire_core::{Error, ObjectId, Repository, Result};
use packwire_transport::{Connection, Greeting, RemoteRef, Route, Service};

#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Outcome {
    /// The refs whose objects are now here.
    pub refs: Vec<RemoteRef>,
    /// Why others that were asked for are not.
    pub failures: Vec<String>,
    pub pack: Option<StoredPack>,
    /// False if the server's program ended with an error.
    pub ended_well: bool,
}

#[derive(Debug)]
#[non_exhaustive]
pub struct StoredPack {
    pub name: ObjectId,
    /// The file that guards the pack until the caller has made refs to it and removes this.
    pub keep_file: Option<PathBuf>,
    /// Whether fsck settings were applied to it.
    pub is_checked: bool,
    /// It needs no object from outside.
    pub is_self_contained: bool,
}

/// What the steps of a fetch share.
struct Fetch<'a> {
    repository: &'a Repository,
    options: &'a Options,
    greeting: Greeting,
    /// What each request says of the client.
    introduction: Vec<String>,
}

impl<'a> Fetch<'a> {
    fn greet(
        repository: &'a Repository,
        options: &'a Options,
        connection: &mut Connection,
    ) -> Result<Self> {
        let greeting = Greeting::read(connection.response(), repository.hash())?;
        let introduction = greeting
            .capabilities
            .introduction(repository, &EventLog::open(repository.environment()))?;
        Ok(Self {
            repository,
            options,
            greeting,
            introduction,
        })
    }

    fn note(&self, line: impl std::fmt::Display) {
        if self.options.verbose {
            packwire_transport::tell(line);
        }
    }
}

pub fn fetch(repository: &Repository, route: &Route, options: &Options) -> Result<Outcome> {
    options.check()?;
    let settings = receive::Settings::read(repository.config())?;
    let mut negotiator = Negotiator::new(repository, options.refetch)?;
    let mut connection = Connection::open(repository, route, Service::UploadPack)?;
    let mut fetch = Fetch::greet(repository, options, &mut connection)?;
    let is_v2 = fetch.greeting.version == Version::V2;
    if is_v2 {
        v2::list_refs(&mut fetch, &mut connection)?;
    } else if fetch.greeting.refs.is_empty() && (options.all || !options.sought.is_empty()) {
        connection.close(true);
        return Err(Error::Request("no matching remote head".into()));
    }

    let (refs, failures) = sought::choose(&fetch);
    let mut outcome = Outcome {
        refs,
        failures,
        ..Outcome::default()
    };
    let wants =
        Local::survey(&fetch, &outcome.refs)?.plan(&fetch, &outcome.refs, &mut negotiator)?;
    if !wants.is_empty() {
        let receive = |connection: &mut Connection, has_bands, boundary| {
            receive::run(
                &fetch,
                &settings,
                connection,
                has_bands,
                boundary,
                &mut outcome,
            )
        };
        if is_v2 {
            v2::fetch(&fetch, &mut connection, &wants, negotiator, receive)?;
        } else {
            v0::fetch(&fetch, &mut connection, &wants, negotiator, receive)?;
        }
    }
    outcome.ended_well = connection.close(is_v2 || wants.is_empty());
    Ok(outcome)
}

/// The ancestors of `tips` that a server has, which it finds out without sending anything.
pub fn common_commits(
    repository: &Repository,
    route: &Route,
    tips: &[ObjectId],
) -> Result<Vec<ObjectId>> {
    let options = Options::default();
    let mut negotiator = Negotiator::new(repository, false)?;
    tips.iter()
        .try_for_each(|tip| negotiator.offer(tip, false))?;
    let mut connection = Connection::open(repository, route, Service::UploadPack)?;
    let fetch = Fetch::greet(repository, &options, &mut connection)?;
    let common = v2::negotiate_only(&fetch, &mut connection, negotiator);
    connection.close(true);
    common
}
