//! One push, from its pack to its last hook.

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

use crate::command::{Command, Route, refuse_all};
use crate::messages::Messages;
use crate::request::{ReportStyle, Request};
use crate::{Session, audit, housekeeping, report};

/// What the steps of a push share.
struct Push<'a, 'r> {
    session: &'a Session<'r>,
    request: &'a Request,
    messages: &'a Messages<'a>,
    hooks: Hooks<'a>,
    pace: Option<Pace>,
    /// For every hook.
    environment: Environment,
    /// For pre-receive and post-receive, which are also told of options and the certificate.
    receive_environment: Environment,
    received: Option<Received>,
    /// Under strict wants, what the push may build on.
    reachable: Option<Reachable<'r>>,
    /// Where the history of each new value ends.
    completeness: Completeness,
    /// The `.keep` of a new pack and the trial shallow file, held until the refs have moved.
    temporaries: Vec<Temporary>,
    /// The hooks that have refused something, with their words, for the audit log.
    hook_refusals: RefCell<Vec<serde_json::Value>>,
}

pub(crate) fn run(
    session: &Session<'_>,
    mut request: Request,
    input: &mut dyn BufRead,
    writer: &mut PacketWriter<'_>,
) -> Result<()> {
    let has_pack = request.has_pack();
    let mut commands = std::mem::take(&mut request.commands);
    let bands = Multiplexer::new(
        writer,
        if request.side_band {
            Framing::Large
        } else {
            Framing::None
        },
    );
    // A client that has gone does not stop the push: once its pack is in, the refs still move
    // and the hooks still run.
    let relay = |text: &[u8]| drop(bands.send(Band::Progress, text));
    let messages = Messages::new(&relay, session.options.mode);
    let from_hook = |text: &[u8]| messages.relay_from_hook(text);
    let mut push = Push::new(
        session,
        &request,
        &messages,
        Hooks::new(session.repository, &from_hook),
    );
    push.pace = bands.client_pace().cloned();

    let keepalive = session.settings.keepalive;
    let reported = bands.while_working(
        || keepalive.filter(|_| messages.request_is_read()),
        || (),
        || {
            let unpack_error = push.accept(has_pack.then_some(input), &mut commands);
            push.temporaries.clear();
            session.repository.facts().phase("afterwards");
            let reported = match request.report {
                ReportStyle::None => Ok(()),
                style => report::encode(style, unpack_error.as_deref(), &commands)
                    .and_then(|report| bands.send(Band::Data, &report)),
            };
            let stored_a_pack = push
                .received
                .take()
                .is_some_and(|received| received.pack_name.is_some());
            let tidy = || housekeeping::run(session, stored_a_pack, &relay);
            for outcome in [push.announce(&commands), tidy()] {
                outcome.unwrap_or_else(|error| messages.error(error.for_peer()));
            }
            reported
        },
    );
    reported.and_then(|()| {
        if request.side_band {
            writer.flush_packet()
        } else {
            Ok(())
        }
    })
}

impl<'a, 'r> Push<'a, 'r> {
    fn new(
        session: &'a Session<'r>,
        request: &'a Request,
        messages: &'a Messages<'a>,
        hooks: Hooks<'a>,
    ) -> Self {
        let mut environment = session.repository.environment().clone();
        environment.set("GIT_DIR", ".");
        // A push made from another push's hook must not pass on that one's facts.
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

    fn objects(&self) -> Result<&ObjectStore> {
        self.received.as_ref().map_or_else(
            || self.session.repository.objects(),
            |received| Ok(&received.objects),
        )
    }

    /// Decides every command, and carries out those that pass. Returns why the pack was
    /// refused, if it was.
    fn accept(
        &mut self,
        pack: Option<&mut dyn BufRead>,
        commands: &mut [Command],
    ) -> Option<String> {
        let mut pack = pack.map(audit::PackInput::new);
        let outcome =
            self.unpack_and_execute(pack.as_mut().map(|pack| pack as &mut dyn BufRead), commands);
        let (error, reason) = match outcome {
            Ok(Ok(())) => {
                self.note_outcome(None, commands);
                return None;
            }
            Ok(Err(error)) => (error, None),
            Err(error) => (error, Some("unpacker error")),
        };
        self.messages.arrived();
        if matches!(error, Error::File { .. }) {
            // The operator needs the path that the client is not shown.
            let _ = std::io::Write::write_all(
                &mut std::io::stderr(),
                format!("error: {error}\n").as_bytes(),
            );
        }
        self.messages
            .message(&format!("fatal: {}\n", error.for_peer()));
        refuse_all(
            commands.iter_mut().filter(|command| !command.is_done),
            reason.unwrap_or("internal server error"),
        );
        self.note_outcome(Some(&error), commands);
        if pack.is_some_and(|pack| pack.was_cut_short) {
            self.session
                .repository
                .facts()
                .record("outcome", || Error::hung_up().outcome().into());
        }
        reason.map(|_| error.for_peer())
    }

    fn note_outcome(&self, error: Option<&Error>, commands: &[Command]) {
        let facts = self.session.repository.facts();
        audit::note_outcome(facts, &self.session.refs, error, commands);
        let hook_refusals = self.hook_refusals.take();
        if !hook_refusals.is_empty() {
            facts.record("hooks", || hook_refusals.into());
        }
    }

    /// The outer error is the pack's.
    fn unpack_and_execute(
        &mut self,
        mut pack: Option<&mut dyn BufRead>,
        commands: &mut [Command],
    ) -> Result<Result<()>> {
        let repository = self.session.repository;
        let facts = self.session.repository.facts();
        let limits = if pack.is_some() {
            JobLimits::open(repository)?
        } else {
            None
        };
        if limits.is_some()
            && let Some(pack) = &mut pack
        {
            // A client may work for minutes on its pack before it sends any, and needs no slot for that.
            PacketReader::new(&mut **pack, None).at_end()?;
            facts.phase("queue");
        }
        let tell = |line: &str| self.messages.message(line);
        // It ends before the hooks, which may themselves push or fetch on this host.
        let job = limits
            .as_ref()
            .map(|limits| limits.admit_client(self.pace.as_ref(), &tell))
            .transpose()?;
        facts.phase("receive");
        let quarantine = self.unpack(pack)?;
        self.messages.arrived();
        facts.phase("verify");
        let verified = self.verify(commands);
        drop(job);
        facts.phase("update");
        Ok(verified.and_then(|()| self.execute(quarantine, commands)))
    }

    fn unpack(&mut self, pack: Option<&mut dyn BufRead>) -> Result<Option<Quarantine<'a>>> {
        let Session {
            repository,
            settings,
            options: flags,
            ..
        } = self.session;
        let quarantine = (pack.is_some() || self.request.certificate.is_some())
            .then(|| Quarantine::new(repository))
            .transpose()?;
        if settings.is_strict {
            self.reachable = Some(Reachable::new(repository, self.session.refs.tips()?)?);
        }
        let (Some(pack), Some(held)) = (pack, &quarantine) else {
            return Ok(quarantine);
        };
        let shallow = [&self.known_shallow_commits()?[..], &self.request.shallow].concat();
        let mut options = IngestOptions::default();
        options.max_object_size = settings.max_object_size;
        options.within = self.reachable.as_ref();
        options.unpack_limit = settings.unpack_limit;
        options.max_bytes = settings.max_input_size;
        options.fsck = settings.fsck.as_ref();
        options.shallow = &shallow;
        let received = held.receive(pack, &options, self.messages)?;
        repository
            .facts()
            .record("objects", || received.count.into());
        let Received {
            pack_name,
            deltas,
            added_bases,
            ..
        } = received;
        if flags.reject_thin_pack && added_bases > 0 {
            return Err(Error::Request("the pack is thin".into()));
        }
        if pack_name.is_some()
            && deltas > 0
            && self.request.side_band
            && !self.request.quiet
            && !flags.quiet
        {
            let end = match added_bases {
                0 => "done".to_owned(),
                count => format!(
                    "completed with {count} local object{}",
                    if count == 1 { "" } else { "s" }
                ),
            };
            self.messages.message(&format!(
                "Resolving deltas: 100% ({deltas}/{deltas}), {end}.\n"
            ));
        }
        self.received = Some(received);
        Ok(quarantine)
    }

    fn execute(
        &mut self,
        quarantine: Option<Quarantine<'_>>,
        commands: &mut [Command],
    ) -> Result<()> {
        if !commands.iter().any(Command::is_live) {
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
        match quarantine.map(Quarantine::install).transpose() {
            Ok(keeps) => self.temporaries.extend(keeps.into_iter().flatten()),
            Err(error) => {
                refuse_all(commands, "unable to migrate objects to permanent storage");
                return Err(error);
            }
        }
        self.resolve_aliases(commands)?;
        self.run_proc_receive(commands)?;
        let outcome = self.apply(commands);
        for number in 0..commands.len() {
            if let Route::SameAs(other) = commands[number].route {
                commands[number].refusal = commands[other].refusal.clone();
                commands[number].is_done = commands[other].is_done;
                commands[number].stored_name = commands[other].stored_name.clone();
            }
        }
        outcome
    }
}
