//! A request that has been admitted to its repository: running its service and logging the outcome.
//!
//! Every method that ends the request consumes the [`Admission`], so a request is logged only once.

mod counting;
mod tracker;

use std::io::BufRead;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use counting::Counted;
use packwire_core::protocol::Mode;
use packwire_core::wire::Sink;
use packwire_core::{Error, Repository, Result};
use packwire_receive_pack::{Options, RefRules};
pub(crate) use tracker::RequestTracker;

use crate::Service;

/// Permission to run one service on one repository, given by
/// [`Request::admit`](crate::Request::admit).
///
/// A fetch or an archive puts the calling thread in the sandbox, which that thread can never leave.
/// A push installs signal handlers for the process, so that it can remove its temporary files.
#[must_use = "a request is logged when it is served or refused"]
pub struct Admission {
    pub(crate) repository: Repository,
    pub(crate) service: Service,
    /// The path in the request, before any suffix such as `.git` was tried.
    pub(crate) requested_path: Vec<u8>,
    pub(crate) path: PathBuf,
    /// The policy's rules for this user's refs. `None` if there is no policy.
    pub(crate) ref_rules: Option<Arc<dyn RefRules>>,
    pub(crate) idle_timeout: Option<Duration>,
    pub(crate) tracker: Arc<RequestTracker>,
}

impl Admission {
    /// The repository that the request was admitted to.
    pub fn repository(&self) -> &Repository {
        &self.repository
    }

    /// The client's path, with the suffix (such as `.git`) under which the repository was found.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether an access policy is in force.
    pub fn is_under_policy(&self) -> bool {
        self.ref_rules.is_some()
    }

    /// Whether the git directory holds the file `git-daemon-export-ok`.
    pub fn is_exported(&self) -> bool {
        self.repository
            .git_dir()
            .join("git-daemon-export-ok")
            .exists()
    }

    /// The shorter of the front end's `own` timeout and `packwire.idleTimeout`.
    pub fn timeout(&self, own: Option<Duration>) -> Option<Duration> {
        own.into_iter().chain(self.idle_timeout).min()
    }

    /// Ends the request and logs it as refused, because a check of the front end's has failed.
    pub fn refuse(self, reason: &str) {
        self.tracker.end(|record| record.refuse(reason));
    }

    /// Ends the request and logs it with the [outcome](Error::outcome) of `error`.
    pub fn fail(self, error: &Error) {
        self.tracker.end(|record| record.fail(error));
    }

    /// Runs the service that the request asked for.
    ///
    /// A program that has only one service should call that service's method instead, so that the
    /// other services are not linked into it.
    pub fn serve(self, mode: Mode, input: &mut dyn BufRead, output: &mut dyn Sink) -> Result<()> {
        match self.service {
            Service::UploadPack => self.upload_pack(mode, input, output),
            Service::UploadArchive => self.upload_archive(input, output),
            Service::ReceivePack => {
                let options = Options::new(mode, &self.requested_path);
                self.receive_pack(options, input, output)
            }
        }
    }

    /// Serves a fetch.
    pub fn upload_pack(
        self,
        mode: Mode,
        input: &mut dyn BufRead,
        output: &mut dyn Sink,
    ) -> Result<()> {
        self.run(input, output, |repository, input, output| {
            packwire_upload_pack::serve_confined(repository, mode, input, output)
        })
    }

    /// Serves an archive.
    pub fn upload_archive(self, input: &mut dyn BufRead, output: &mut dyn Sink) -> Result<()> {
        self.run(input, output, packwire_upload_archive::serve_confined)
    }

    /// Serves a push. The policy's rules for refs replace any in `options`.
    ///
    /// # Panics
    ///
    /// If the request was admitted for another service, and so was not checked for write access.
    pub fn receive_pack(
        self,
        mut options: Options,
        input: &mut dyn BufRead,
        output: &mut dyn Sink,
    ) -> Result<()> {
        assert_eq!(
            self.service,
            Service::ReceivePack,
            "only a push has been checked for the right to write"
        );
        options.ref_rules.clone_from(&self.ref_rules);
        if self.tracker.observes_ref_changes() {
            options.observer = Some(self.tracker.clone());
        }

        self.run(input, output, |repository, input, output| {
            packwire_core::clean_up_when_ended()?;
            packwire_receive_pack::serve(repository, &options, input, output)
        })
    }

    /// Runs a service that the caller supplies, and logs its outcome and the bytes that it moved.
    pub fn run<T>(
        self,
        input: &mut dyn BufRead,
        output: &mut dyn Sink,
        service: impl FnOnce(&Repository, &mut dyn BufRead, &mut dyn Sink) -> Result<T>,
    ) -> Result<T> {
        // Other services stop when the client disconnects. A push whose pack has arrived must
        // finish, because its hooks may already have acted.
        if self.service != Service::ReceivePack
            && let Some(client) = output.pace()
        {
            self.repository.stop_reading_on_disconnect(client);
        }
        if !self.tracker.has_log() {
            return service(&self.repository, input, output);
        }

        let mut input = Counted::new(input);
        let mut output = Counted::new(output);
        let outcome = service(&self.repository, &mut input, &mut output);

        self.tracker.end(|record| {
            let facts = self.repository.facts().take();
            record.finish(facts, input.bytes, output.bytes, outcome.as_ref().err())
        });
        outcome
    }
}
