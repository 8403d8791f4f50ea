//! One push, from its pack to its last hook.
//!
//! Once the pack has arrived, the push runs to its end even if the client has gone: the refs still
//! move and the hooks still run. Every failure from here on is given in the report.

mod aliases;
mod ancestry;
mod apply;
mod checkout;
mod hooks;
mod known;
mod permission;
mod proc_receive;
mod rules;
mod verify;

use std::cell::RefCell;
use std::ffi::OsStr;
use std::io::BufRead;
use std::os::unix::ffi::OsStrExt;

use packwire_core::control::JobLimits;
use packwire_core::hooks::Hooks;
use packwire_core::ingest::{Completeness, IngestOptions, Observer, Quarantine, Received};
use packwire_core::packgen::Reachable;
use packwire_core::store::ObjectStore;
use packwire_core::wire::{Band, Framing, Multiplexer, Pace, PacketReader, PacketWriter};
use packwire_core::{Environment, Error, Result, Temporary};
pub use permission::{RefChange, RefRules};

use crate::command::{Executor, RefCommand, refuse_all};
use crate::messages::{ClientMessages, tell_operator};
use crate::request::{ReceiveRequest, ReportStyle};
use crate::{CommandOutcome, Session, audit, housekeeping, report};

/// What the steps of a push share.
struct ReceivedPush<'a, 'r> {
    session: &'a Session<'r>,
    request: &'a ReceiveRequest,
    messages: &'a ClientMessages<'a>,
    hooks: Hooks<'a>,
    /// Lets a slow client be evicted from its job slot.
    pace: Option<Pace>,
    /// The environment of the hooks.
    environment: Environment,
    /// The environment of pre-receive and post-receive, which also get the push options and the certificate.
    receive_environment: Environment,
    received: Option<Received>,
    /// Under strict wants, the objects that the push may build on.
    reachable: Option<Reachable<'r>>,
    /// The result of the connectivity check, with the shallow commits that each new value needs.
    completeness: Completeness,
    /// The `.keep` file of a new pack and the hooks' shallow file. Both are kept until the refs have moved.
    temporaries: Vec<Temporary>,
    /// The hooks that have refused something, with their output, for the audit log.
    hook_refusals: RefCell<Vec<serde_json::Value>>,
}

/// An error that stops the whole push.
enum PushError {
    /// The pack was not accepted. The report says so on its `unpack` line.
    Unpack(Error),
    /// The pack was accepted, or there was none, and a later step failed.
    Execute(Error),
}

/// Serves a request that has at least one command. `input` is at the start of the pack, if there is one.
pub(crate) fn run(
    session: &Session<'_>,
    mut request: ReceiveRequest,
    input: &mut dyn BufRead,
    writer: &mut PacketWriter<'_>,
) -> Result<()> {
    let pack = if request.has_pack() {
        Some(input)
    } else {
        None
    };
    let mut commands = std::mem::take(&mut request.commands);
    let framing = if request.side_band {
        Framing::Large
    } else {
        Framing::None
    };
    let bands = Multiplexer::new(writer, framing);
    // A failure to send is ignored, so that the push goes on without the client.
    let relay = |text: &[u8]| drop(bands.send(Band::Progress, text));
    let messages = ClientMessages::new(&relay, session.options.mode);
    let from_hook = |text: &[u8]| messages.relay_from_hook(text);
    let mut push = ReceivedPush::new(
        session,
        &request,
        &messages,
        Hooks::new(session.repository, &from_hook),
    );
    push.pace = bands.client_pace().cloned();

    let interval = session.settings.keepalive;
    let keepalive = || {
        if messages.request_is_read() {
            interval
        } else {
            None
        }
    };
    let work = || {
        let unpack_error = push.accept(pack, &mut commands);
        push.temporaries.clear();

        session.repository.facts().phase("afterwards");
        if let Some(outcomes) = &session.options.outcomes {
            for command in &commands {
                // The caller may have dropped the receiver.
                let _ = outcomes.send(CommandOutcome::of(command, unpack_error.as_ref()));
            }
        }
        let unpack_error = unpack_error.map(|error| error.for_peer());
        let reported = match request.report {
            ReportStyle::None => Ok(()),
            style => report::encode(style, unpack_error.as_deref(), &commands)
                .and_then(|report| bands.send(Band::Data, &report)),
        };

        let stored_a_pack = push
            .received
            .take()
            .is_some_and(|received| received.pack_name.is_some());
        let hooks_outcome = push.run_post_hooks(&commands);
        let housekeeping_outcome = housekeeping::run(session, stored_a_pack, &relay);
        for outcome in [hooks_outcome, housekeeping_outcome] {
            if let Err(error) = outcome {
                messages.error(error.for_peer());
            }
        }
        reported
    };
    bands.while_working(keepalive, || (), work)?;

    if request.side_band {
        writer.flush_packet()?;
    }
    Ok(())
}

impl<'a, 'r> ReceivedPush<'a, 'r> {
    fn new(
        session: &'a Session<'r>,
        request: &'a ReceiveRequest,
        messages: &'a ClientMessages<'a>,
        hooks: Hooks<'a>,
    ) -> Self {
        let mut environment = session.repository.environment().clone();
        environment.set("GIT_DIR", ".");
        // This push may come from a hook of another, whose certificate and options must not be inherited.
        environment.remove_prefixed("GIT_PUSH_CERT");
        environment.remove_prefixed("GIT_PUSH_OPTION_");

        let mut receive_environment = environment.clone();
        let options = request.push_options.as_deref().unwrap_or_default();
        receive_environment.set("GIT_PUSH_OPTION_COUNT", options.len().to_string());
        for (number, option) in options.iter().enumerate() {
            receive_environment.set(
                &format!("GIT_PUSH_OPTION_{number}"),
                OsStr::from_bytes(option),
            );
        }
        Self {
            session,
            request,
            messages,
            hooks,
            pace: None,
            environment,
            receive_environment,
            received: None,
            reachable: None,
            completeness: Completeness::default(),
            temporaries: Vec::new(),
            hook_refusals: RefCell::default(),
        }
    }

    /// The repository's objects, with those of the pack once that has been received.
    fn objects(&self) -> Result<&ObjectStore> {
        match &self.received {
            Some(received) => Ok(&received.objects),
            None => self.session.repository.objects(),
        }
    }

    /// Receives the pack, decides every command, and carries out those that pass. Returns the error
    /// if the pack was not accepted.
    fn accept(
        &mut self,
        pack: Option<&mut dyn BufRead>,
        commands: &mut [RefCommand],
    ) -> Option<Error> {
        let mut pack = pack.map(audit::PackInput::new);
        let input = pack.as_mut().map(|pack| pack as &mut dyn BufRead);
        let Err(stopped) = self.unpack_and_execute(input, commands) else {
            self.note_outcome(None, commands);
            return None;
        };
        let (error, reason) = match &stopped {
            PushError::Unpack(error) => (error, "unpacker error"),
            PushError::Execute(error) => (error, "internal server error"),
        };

        self.messages.arrived();
        if matches!(error, Error::File { .. }) {
            // The operator needs the path that the client is not shown.
            tell_operator(format_args!("error: {error}"));
        }
        self.messages
            .message(&format!("fatal: {}\n", error.for_peer()));
        refuse_all(
            commands.iter_mut().filter(|command| !command.is_done),
            reason,
        );

        self.note_outcome(Some(error), commands);
        if pack.is_some_and(|pack| pack.was_cut_short) {
            let facts = self.session.repository.facts();
            facts.record("outcome", || Error::hung_up().outcome().into());
        }
        match stopped {
            PushError::Unpack(error) => Some(error),
            PushError::Execute(_) => None,
        }
    }

    fn note_outcome(&self, error: Option<&Error>, commands: &[RefCommand]) {
        let facts = self.session.repository.facts();
        audit::note_outcome(facts, &self.session.refs, error, commands);
        let hook_refusals = self.hook_refusals.take();
        if !hook_refusals.is_empty() {
            facts.record("hooks", || hook_refusals.into());
        }
    }

    /// Receives and verifies the pack in a job slot, and then carries out the commands.
    fn unpack_and_execute(
        &mut self,
        mut pack: Option<&mut dyn BufRead>,
        commands: &mut [RefCommand],
    ) -> Result<(), PushError> {
        let repository = self.session.repository;
        let facts = repository.facts();
        let limits = match pack {
            Some(_) => JobLimits::open(repository).map_err(PushError::Unpack)?,
            None => None,
        };
        let tell = |line: &str| self.messages.message(line);
        let mut job = None;
        if let Some(limits) = &limits
            && let Some(pack) = &mut pack
        {
            // A client may compute its pack for minutes, so it gets no job slot until the first byte is here.
            PacketReader::new(&mut **pack, None)
                .at_end()
                .map_err(PushError::Unpack)?;
            facts.phase("queue");
            let admitted = limits.admit_client(self.pace.as_ref(), &tell);
            job = Some(admitted.map_err(PushError::Unpack)?);
        }

        facts.phase("receive");
        let quarantine = self.unpack(pack).map_err(PushError::Unpack)?;
        self.messages.arrived();

        facts.phase("verify");
        let verified = self.verify(commands);
        // The job slot is released before the hooks run, as they may push or fetch on this host.
        drop(job);

        facts.phase("update");
        verified.map_err(PushError::Execute)?;
        self.execute(quarantine, commands)
            .map_err(PushError::Execute)
    }

    /// Receives the pack, if there is one, into a new quarantine.
    fn unpack(&mut self, pack: Option<&mut dyn BufRead>) -> Result<Option<Quarantine<'a>>> {
        let Session {
            repository,
            settings,
            options,
            ..
        } = self.session;
        // A certificate is stored as a blob, so it needs a quarantine even without a pack.
        let quarantine = if pack.is_some() || self.request.certificate.is_some() {
            Some(Quarantine::new(repository)?)
        } else {
            None
        };
        if settings.is_strict {
            self.reachable = Some(Reachable::new(repository, self.session.refs.tips()?)?);
        }
        let (Some(pack), Some(destination)) = (pack, &quarantine) else {
            return Ok(quarantine);
        };

        let shallow = [&self.known_shallow_commits()?[..], &self.request.shallow].concat();
        let mut ingest = IngestOptions::default();
        ingest.max_object_size = settings.max_object_size;
        ingest.within = self.reachable.as_ref();
        ingest.unpack_limit = settings.unpack_limit;
        ingest.max_bytes = settings.max_input_size;
        ingest.fsck = settings.fsck.as_ref();
        ingest.shallow = &shallow;
        let received = destination.receive(pack, &ingest, self.messages)?;
        repository
            .facts()
            .record("objects", || received.count.into());

        let Received {
            pack_name,
            deltas,
            added_bases,
            ..
        } = received;
        if options.reject_thin_pack && added_bases > 0 {
            return Err(Error::Request("the pack is thin".into()));
        }
        let shows_progress = self.request.side_band && !self.request.quiet && !options.quiet;
        if shows_progress && pack_name.is_some() && deltas > 0 {
            let end = match added_bases {
                0 => "done".to_owned(),
                1 => "completed with 1 local object".to_owned(),
                count => format!("completed with {count} local objects"),
            };
            self.messages.message(&format!(
                "Resolving deltas: 100% ({deltas}/{deltas}), {end}.\n"
            ));
        }
        self.received = Some(received);
        Ok(quarantine)
    }

    /// Runs pre-receive, moves the objects out of quarantine, and carries out the commands.
    fn execute(
        &mut self,
        quarantine: Option<Quarantine<'_>>,
        commands: &mut [RefCommand],
    ) -> Result<()> {
        if !commands.iter().any(RefCommand::is_live) {
            return Ok(());
        }

        if let (Some(certificate), Some(quarantine)) = (&self.request.certificate, &quarantine) {
            certificate.describe(
                self.session,
                quarantine,
                self.messages,
                &mut self.receive_environment,
            )?;
        }
        if !self.pre_receive_accepts(quarantine.as_ref(), commands)? {
            refuse_all(commands, "pre-receive hook declined");
            return Ok(());
        }

        if let Some(quarantine) = quarantine {
            match quarantine.install() {
                Ok(keep_files) => self.temporaries.extend(keep_files),
                Err(error) => {
                    refuse_all(commands, "unable to migrate objects to permanent storage");
                    return Err(error);
                }
            }
        }

        self.resolve_aliases(commands)?;
        self.run_proc_receive(commands)?;
        let outcome = self.apply(commands);

        // A command for a symbolic ref shares the result of the command for its target.
        for index in 0..commands.len() {
            if let Executor::SameAs(target) = commands[index].executor {
                commands[index].refusal = commands[target].refusal.clone();
                commands[index].failure_kind = commands[target].failure_kind;
                commands[index].is_done = commands[target].is_done;
                commands[index].stored_name = commands[target].stored_name.clone();
            }
        }
        outcome
    }
}
