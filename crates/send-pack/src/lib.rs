//! Makes a push: greet, match refs, judge each update, send commands and pack, read the report.

mod certificate;
mod judge;
mod matching;
mod options;
mod refspec;
mod report;
mod request;
mod status;
mod tracking;
mod update;

pub use options::{Lease, Options, Scope, Signing};
use packwire_core::trace::EventLog;
use packwire_core::{Error, Repository, Result};
use packwire_transport::{Connection, Greeting, Route, Service, tell};
use refspec::Refspec;
use tracking::Remote;
use update::{State, Update};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    Success,
    /// At least one ref was not updated, or the server failed.
    Failure,
    /// The refspecs do not fit the refs, and nothing was sent.
    NoMatch,
}

pub struct Outcome {
    pub verdict: Verdict,
    updates: Vec<Update>,
}

/// What the steps of a push share.
struct Push<'a> {
    repository: &'a Repository,
    route: &'a Route,
    options: &'a Options,
    greeting: Greeting,
    events: EventLog,
}

/// Complaints and the server's messages go to standard error as they come up.
pub fn push(repository: &Repository, route: &Route, options: &Options) -> Result<Outcome> {
    let refspecs = options
        .refspecs
        .iter()
        .map(|text| Refspec::parse(text))
        .collect::<Result<Vec<_>>>()?;
    let remote = options
        .remote
        .as_deref()
        .map(|name| Remote::read(repository, name, &route.url))
        .transpose()?;
    let leases = judge::resolve_leases(repository, &options.leases)?;
    options.check()?;

    let mut connection = Connection::open(repository, route, Service::ReceivePack)?;
    let greeting = Greeting::read(connection.response(), repository.hash())?;
    let push = Push {
        repository,
        route,
        options,
        greeting,
        events: EventLog::open(repository.environment()),
    };
    let mut updates = match matching::pair_refs(&push, &refspecs)? {
        Ok(updates) => updates,
        Err(verdict) => {
            connection.close(true);
            return Ok(Outcome {
                verdict,
                updates: Vec::new(),
            });
        }
    };
    if updates.is_empty() {
        connection.close(true);
        return Err(Error::Setup(
            "No refs in common and none specified; doing nothing.\nPerhaps you should specify a branch.".into(),
        ));
    }
    let capabilities = request::capabilities(&push)?;
    let nonce = certificate::nonce(&push)?;
    judge::judge(&push, &leases, remote.as_ref(), &mut updates)?;

    let has_commands = !options.dry_run && updates.iter().any(Update::is_going);
    let is_sent =
        !has_commands || request::send(&push, &mut connection, &capabilities, nonce, &mut updates)?;
    let ended_well = connection.close(!has_commands);
    if let Some(remote) = remote.filter(|_| !options.dry_run) {
        // The push has happened, whatever becomes of our notes on it.
        remote
            .record(repository, &updates)
            .unwrap_or_else(|error| tell(format_args!("error: {error}")));
    }
    let all_passed = updates.iter().all(|update| {
        matches!(
            update.state,
            State::Unmatched | State::UpToDate | State::Done
        )
    });
    Ok(Outcome {
        verdict: if is_sent && ended_well && all_passed {
            Verdict::Success
        } else {
            Verdict::Failure
        },
        updates,
    })
}
