//! The client side of a fetch, as in `git fetch-pack`.
//!
//! [`fetch`] reads the server's advertisement, chooses refs, negotiates, receives the pack and
//! checks its connectivity. It adds objects and may change the list of shallow commits, but it
//! never updates a ref. The pack stays in quarantine until it has passed the check.

mod have_walk;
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

use local::LocalHistory;
use negotiator::Negotiator;
pub use options::{Deepen, Options, combine_filters, parse_date};
use packwire_core::protocol::Version;
use packwire_core::trace::EventLog;
use packwire_core::{Error, ObjectId, Repository, Result};
use packwire_transport::{Connection, RemoteAdvertisement, RemoteRef, RemoteService, Route};

/// What a fetch achieved.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct FetchOutcome {
    /// The chosen refs whose objects are now in the repository.
    pub refs: Vec<RemoteRef>,
    /// A message for each ref that was asked for and could not be fetched.
    pub failures: Vec<String>,
    /// The new pack, or `None` if nothing was stored or the objects were stored loose.
    pub pack: Option<StoredPack>,
    /// False if the server's program ended with an error.
    pub ended_well: bool,
}

/// The former name of [`FetchOutcome`].
#[deprecated(note = "renamed to `FetchOutcome`")]
pub type Outcome = FetchOutcome;

/// A pack that a fetch added to the repository.
#[derive(Debug)]
#[non_exhaustive]
pub struct StoredPack {
    /// The hash in the pack's file name.
    pub name: ObjectId,
    /// The `.keep` file that protects the pack from a repack. The caller must remove it once refs
    /// point into the pack.
    pub keep_file: Option<PathBuf>,
    /// Whether the objects passed the fsck checks of `fetch.fsckObjects`.
    pub is_checked: bool,
    /// Whether the pack refers to no object outside itself.
    pub is_self_contained: bool,
}

/// What the steps of a fetch share.
struct FetchContext<'a> {
    repository: &'a Repository,
    options: &'a Options,
    advertisement: RemoteAdvertisement,
    /// The capabilities that describe the client, such as `agent`. Every request carries them.
    client_capabilities: Vec<String>,
}

impl<'a> FetchContext<'a> {
    fn read_advertisement(
        repository: &'a Repository,
        options: &'a Options,
        connection: &mut Connection,
    ) -> Result<Self> {
        let advertisement = RemoteAdvertisement::read(connection.response(), repository.hash())?;
        let client_capabilities = advertisement
            .capabilities
            .introduction(repository, &EventLog::open(repository.environment()))?;
        Ok(Self {
            repository,
            options,
            advertisement,
            client_capabilities,
        })
    }

    fn tell_if_verbose(&self, line: impl std::fmt::Display) {
        if self.options.verbose {
            packwire_transport::tell(line);
        }
    }
}

/// Fetches the objects of the refs that `options` names from the server at `route`.
///
/// A ref that cannot be fetched is listed in [`FetchOutcome::failures`], and does not stop the
/// others. Progress and the server's messages go to standard error.
pub fn fetch(repository: &Repository, route: &Route, options: &Options) -> Result<FetchOutcome> {
    options.check()?;
    let settings = receive::Settings::read(repository.config())?;
    let mut negotiator = Negotiator::new(repository, options.refetch)?;

    let mut connection = Connection::open(repository, route, RemoteService::UploadPack)?;
    let mut fetch = FetchContext::read_advertisement(repository, options, &mut connection)?;
    let is_v2 = fetch.advertisement.version == Version::V2;
    if is_v2 {
        v2::list_refs(&mut fetch, &mut connection)?;
    } else if fetch.advertisement.refs.is_empty() && (options.all || !options.sought.is_empty()) {
        connection.close(true);
        return Err(Error::Request("no matching remote head".into()));
    }

    let (refs, failures) = sought::choose(options, &fetch.advertisement, repository.hash());
    let mut outcome = FetchOutcome {
        refs,
        failures,
        ..FetchOutcome::default()
    };
    let local = LocalHistory::read(&fetch, &outcome.refs)?;
    let wants = local.choose_wants(&fetch, &outcome.refs, &mut negotiator)?;
    if !wants.is_empty() {
        let receive = |connection: &mut Connection, has_side_band, shallow_info| {
            receive::run(
                &fetch,
                &settings,
                connection,
                has_side_band,
                shallow_info,
                &mut outcome,
            )
        };
        if is_v2 {
            v2::fetch(&fetch, &mut connection, &wants, negotiator, receive)?;
        } else {
            v0::fetch(&fetch, &mut connection, &wants, negotiator, receive)?;
        }
    }

    // In version 0 the server exits after the pack. In version 2 it waits for another command.
    let server_awaits_request = is_v2 || wants.is_empty();
    outcome.ended_well = connection.close(server_awaits_request);
    Ok(outcome)
}

/// Finds commits in the history of `tips` that the server has too, as `git fetch --negotiate-only`
/// does. No pack is sent. The server must speak protocol version 2 and support `wait-for-done`.
pub fn common_commits(
    repository: &Repository,
    route: &Route,
    tips: &[ObjectId],
) -> Result<Vec<ObjectId>> {
    let options = Options::default();
    let mut negotiator = Negotiator::new(repository, false)?;
    for tip in tips {
        negotiator.add_tip(tip)?;
    }

    let mut connection = Connection::open(repository, route, RemoteService::UploadPack)?;
    let fetch = FetchContext::read_advertisement(repository, &options, &mut connection)?;
    let common = v2::negotiate_only(&fetch, &mut connection, negotiator);
    connection.close(true);
    common
}
