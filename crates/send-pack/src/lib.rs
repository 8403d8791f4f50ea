//! The client side of a push, as in `git send-pack`.
//!
//! [`push`] reads the server's advertisement, matches refs by the refspecs, checks each update,
//! sends the commands and the pack, and reads the server's report. Nothing is sent unless every
//! refspec matches. The only local refs that it changes are remote-tracking refs.

mod certificate;
mod checks;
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
use packwire_transport::{Connection, RemoteAdvertisement, RemoteService, Route, tell};
use refspec::Refspec;
use tracking::ConfiguredRemote;
use update::{PushStatus, RefPush};

/// How a push ended as a whole.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Verdict {
    /// Every matched ref was updated or was up to date.
    Success,
    /// At least one ref was not updated, or the server failed.
    Failure,
    /// A refspec matched no ref or was ambiguous, and nothing was sent.
    NoMatch,
}

/// The result of a push. Its methods describe what happened to each ref.
pub struct PushOutcome {
    /// How the push ended as a whole.
    pub verdict: Verdict,
    updates: Vec<RefPush>,
}

/// The former name of [`PushOutcome`].
#[deprecated(note = "renamed to `PushOutcome`")]
pub type Outcome = PushOutcome;

/// What the steps of a push share.
struct PushContext<'a> {
    repository: &'a Repository,
    route: &'a Route,
    options: &'a Options,
    advertisement: RemoteAdvertisement,
    events: EventLog,
}

/// Pushes the refs that `options` names to the server at `route`.
///
/// A rejected ref is reported in the [`PushOutcome`], not as an error. Warnings, refspec errors and
/// the server's messages go to standard error as they come up.
pub fn push(repository: &Repository, route: &Route, options: &Options) -> Result<PushOutcome> {
    let refspecs = options
        .refspecs
        .iter()
        .map(|text| Refspec::parse(text))
        .collect::<Result<Vec<_>>>()?;
    let remote = match &options.remote {
        Some(name) => Some(ConfiguredRemote::read(repository, name, &route.url)?),
        None => None,
    };
    let leases = checks::resolve_leases(repository, &options.leases)?;
    options.check()?;

    let mut connection = Connection::open(repository, route, RemoteService::ReceivePack)?;
    let advertisement = RemoteAdvertisement::read(connection.response(), repository.hash())?;
    let push = PushContext {
        repository,
        route,
        options,
        advertisement,
        events: EventLog::open(repository.environment()),
    };

    let remote_refs = &push.advertisement.refs;
    let mut updates = match matching::match_refs(repository, remote_refs, &refspecs, options.scope)?
    {
        Ok(updates) => updates,
        Err(verdict) => {
            connection.close(true);
            return Ok(PushOutcome {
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
    checks::check_updates(&push, &leases, remote.as_ref(), &mut updates)?;

    let has_commands = !options.dry_run && updates.iter().any(RefPush::is_accepted);
    let pack_accepted = if has_commands {
        request::send(&push, &mut connection, &capabilities, nonce, &mut updates)?
    } else {
        true
    };
    let ended_well = connection.close(!has_commands);

    // The push has happened, so failing to update a remote-tracking ref does not fail it.
    if !options.dry_run
        && let Some(remote) = remote
        && let Err(error) = remote.update_tracking_refs(repository, &updates)
    {
        tell(format_args!("error: {error}"));
    }

    let all_passed = updates.iter().all(|update| {
        matches!(
            update.status,
            PushStatus::Unmatched | PushStatus::UpToDate | PushStatus::Accepted
        )
    });
    let verdict = if pack_accepted && ended_well && all_passed {
        Verdict::Success
    } else {
        Verdict::Failure
    };
    Ok(PushOutcome { verdict, updates })
}
