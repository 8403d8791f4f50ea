//! A request that may have its repository: running its service, and logging the outcome.

use std::io::BufRead;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use packwire_core::protocol::Mode;
use packwire_core::wire::Sink;
use packwire_core::{Error, Repository, Result};
use packwire_receive_pack::{Options, RefRules};

use crate::Service;
use crate::counting::Counted;
use crate::witness::Witness;

/// The services that only read put the calling thread in the sandbox, which it can never
/// leave. A push takes over the process's signals, so as to clean up after itself.
#[must_use = "a request is logged when it is served or refused"]
pub struct Admission {
    pub(crate) repository: Repository,
    pub(crate) service: Service,
    pub(crate) written: Vec<u8>,
    pub(crate) path: PathBuf,
    pub(crate) ref_rules: Option<Arc<dyn RefRules>>,
    pub(crate) idle_timeout: Option<Duration>,
    pub(crate) witness: Arc<Witness>,
}

impl Admission {
    pub fn repository(&self) -> &Repository {
        &self.repository
    }

    /// The client's path, with the ending that made it a repository's.
    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Whether a policy decides who gets what.
    pub fn is_under_policy(&self) -> bool {
        self.ref_rules.is_some()
    }

    pub fn is_exported(&self) -> bool {
        self.repository
            .git_dir()
            .join("git-daemon-export-ok")
            .exists()
    }

    /// The shorter of `own` and `packwire.idleTimeout`.
    pub fn timeout(&self, own: Option<Duration>) -> Option<Duration> {
        own.into_iter().chain(self.idle_timeout).min()
    }

    /// Ends the request for a reason of the caller's.
    pub fn refuse(self, reason: &str) {
        self.witness.end(|record| record.refuse(reason));
    }

    /// As [`refuse`](Self::refuse), with the outcome that `error` stands for.
    pub fn fail(self, error: &Error) {
        self.witness.end(|record| record.fail(error));
    }

    /// Runs the service that was asked for.
    pub fn serve(self, mode: Mode, input: &mut dyn BufRead, output: &mut dyn Sink) -> Result<()> {
        match self.service {
            Service::UploadPack => self.upload_pack(mode, input, output),
            Service::UploadArchive => self.upload_archive(input, output),
            Service::ReceivePack => {
                let options = Options::new(mode, &self.written);
                self.receive_pack(options, input, output)
            }
        }
    }

    /// A program that has one service calls it by name, and so links no other.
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

    pub fn upload_archive(self, input: &mut dyn BufRead, output: &mut dyn Sink) -> Result<()> {
        self.run(input, output, packwire_upload_archive::serve_confined)
    }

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
        if self.witness.is_needed() {
            options.observer = Some(self.witness.clone());
        }
        self.run(input, output, |repository, input, output| {
            packwire_core::clean_up_when_ended()?;
            packwire_receive_pack::serve(repository, &options, input, output)
        })
    }

    /// Runs a service of the caller's own.
    pub fn run<T>(
        self,
        input: &mut dyn BufRead,
        output: &mut dyn Sink,
        service: impl FnOnce(&Repository, &mut dyn BufRead, &mut dyn Sink) -> Result<T>,
    ) -> Result<T> {
        // A push whose pack is in goes on to its end, as its hooks may already have acted.
        if self.service != Service::ReceivePack
            && let Some(client) = output.pace()
        {
            self.repository.stop_reading_without(client);
        }
        if !self.witness.has_log() {
            return service(&self.repository, input, output);
        }
        let mut input = Counted::new(input);
        let mut output = Counted::new(output);
        let outcome = service(&self.repository, &mut input, &mut output);
        let bytes = [input.bytes, output.bytes];
        self.witness.end(|record| {
            record.finish(
                self.repository.facts().take(),
                bytes,
                outcome.as_ref().err(),
            )
        });
        outcome
    }
}
