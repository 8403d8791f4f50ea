//! One git:// connection, from its first packet to its service.

use std::io::{BufReader, ErrorKind};
use std::net::{IpAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::process::Stdio;
use std::sync::Arc;
use std::time::Duration;

use bstr::ByteSlice;
use packwire_access::{Admission, RefusalKind, Request, Service};
use packwire_core::protocol::Mode;
use packwire_core::text::{self, Escaped, Quoted};
use packwire_core::wire::{self, Pace, Sink, StandardInput, StandardOutput};
use packwire_core::{Environment, Error, Result};

use crate::listener::Seat;
use crate::paths::Site;
use crate::{Daemon, listener};

const NO_SUCH_REPOSITORY: &str = "no such repository";
const NOT_ENABLED: &str = "service not enabled";

struct Denial {
    /// For the client, under `--informative-errors`.
    told: String,
    logged: String,
    /// It tells nothing of what exists, and so is always told.
    is_public: bool,
}

impl Denial {
    fn new(told: &str, logged: impl ToString) -> Self {
        Self {
            told: told.into(),
            logged: logged.to_string(),
            is_public: false,
        }
    }
}

impl Daemon {
    pub(crate) fn serve_socket(&self, connection: TcpStream, seat: Option<Seat>) -> bool {
        let input = OwnedFd::from(connection);
        input
            .try_clone()
            .is_ok_and(|output| self.serve_connection(input, output, seat))
    }

    /// Returns whether it went well. Under inetd the two may be pipes.
    pub(crate) fn serve_connection(
        &self,
        input: OwnedFd,
        output: OwnedFd,
        seat: Option<Seat>,
    ) -> bool {
        let socket = input
            .try_clone()
            .map(TcpStream::from)
            .ok()
            .filter(|socket| socket.peer_addr().is_ok());
        let seat = seat.map(Arc::new);
        let mut pace = Pace::default();
        let outcome = self
            .open_streams(input, output)
            .and_then(|(input, output)| {
                pace = output.pace().unwrap_or_default();
                if let Some(seat) = &seat {
                    pace.hold(seat);
                }
                self.converse(socket.as_ref(), input, output)
            });
        let went_well = outcome.unwrap_or_else(|error| {
            self.log.error(format_args!(
                "fatal: {}",
                error.to_string().replace('\n', " ")
            ));
            false
        });
        // Somebody is waiting for the place of a client that gave way.
        if let Some(socket) = &socket
            && !went_well
            && pace.check().is_ok()
        {
            listener::linger(socket);
        }
        went_well
    }

    fn open_streams(
        &self,
        input: OwnedFd,
        output: OwnedFd,
    ) -> Result<(StandardInput, StandardOutput)> {
        let first_wait = self.options.limits.init_timeout.unwrap_or(Duration::MAX);
        wire::private_streams(input.into(), output.into(), Some(first_wait))
            .map_err(Error::Connection)
    }

    fn converse(
        &self,
        socket: Option<&TcpStream>,
        input: StandardInput,
        mut output: StandardOutput,
    ) -> Result<bool> {
        let mut environment = self.environment.clone();
        if let Some(peer) = socket
            .and_then(|socket| socket.peer_addr().ok())
            .map(listener::plain_address)
        {
            self.log.info(format_args!("Connection from {peer}"));
            environment.set("REMOTE_ADDR", remote_address(peer.ip()));
            environment.set("REMOTE_PORT", peer.port().to_string());
        }
        let mut input = BufReader::with_capacity(64 << 10, input);
        let greeting =
            self.opening
                .read_request(&mut input, &mut output, self.options.limits.init_timeout);
        let greeting =
            greeting.inspect_err(|error| self.log_unparsed(environment.clone(), error))?;

        self.log.info(format_args!(
            "Request {} for {}",
            greeting.service.name(),
            Quoted(&greeting.path)
        ));
        environment.set("GIT_PROTOCOL", text::as_path(&greeting.parameters));
        let own = socket
            .and_then(|socket| socket.local_addr().ok())
            .map(listener::plain_address);
        let address = own.map(|own| own.ip().to_string()).unwrap_or_default();
        match self.admit(
            &Site {
                greeting: &greeting,
                address,
            },
            environment,
        ) {
            Ok(admission) => {
                if let Err(error) = self.opening.accept(&admission, &mut output) {
                    admission.fail(&error);
                    return Err(error);
                }
                let timeout = admission.timeout(self.options.timeout);
                input.get_mut().set_patience(timeout);
                output.set_patience(timeout);
                admission
                    .serve(Mode::Stateful, &mut input, &mut output)
                    .map(|()| true)
            }
            Err(Denial {
                told,
                logged,
                is_public,
            }) => {
                self.log.error(format_args!(
                    "{}: {}",
                    Quoted(&greeting.path),
                    logged.replace('\n', " ")
                ));
                let told = if is_public || self.options.informative_errors {
                    &told
                } else {
                    "access denied or repository not exported"
                };
                self.opening
                    .deny(&format!("{told}: {}", Escaped(&greeting.path)), &mut output)
                    .map(|()| false)
            }
        }
    }

    /// Puts a client in the audit log that was turned away before it had named a service. One that
    /// only hung up, as a port check does, has not been refused anything.
    pub(crate) fn log_unparsed(&self, environment: Environment, error: &Error) {
        if matches!(error, Error::Connection(cause) if cause.kind() != ErrorKind::TimedOut) {
            return;
        }
        let mut request = Request::unparsed(b"", environment);
        request.user = self.options.client.clone();
        request.transport = self.opening.transport();
        request.fail(error);
    }

    fn admit(&self, site: &Site<'_>, environment: Environment) -> Result<Admission, Denial> {
        let path = self.options.map_path(site, &environment);
        let mut request = Request::new(
            site.greeting.service,
            path.as_deref().unwrap_or(&site.greeting.path),
            environment,
        );
        request.rule = self.options.rule();
        request.user = self.options.client.clone();
        request.transport = self.opening.transport();
        request.may_create = false;
        request.base = self.options.base_path.as_ref().map(Into::into);
        if let Err(reason) = path {
            return Err(Denial::new(
                NO_SUCH_REPOSITORY,
                request.refuse(reason).reason,
            ));
        }
        let admission = request.admit().map_err(|refusal| match refusal.kind {
            RefusalKind::Absent | RefusalKind::Unseen => {
                Denial::new(NO_SUCH_REPOSITORY, refusal.reason)
            }
            _ => Denial {
                told: refusal.message,
                logged: refusal.reason,
                is_public: true,
            },
        })?;
        match self.check(&admission, site) {
            Ok(()) => Ok(admission),
            Err(denial) => {
                admission.refuse(&denial.logged);
                Err(denial)
            }
        }
    }

    fn check(&self, admission: &Admission, site: &Site<'_>) -> Result<(), Denial> {
        let options = &self.options;
        let service = site.greeting.service;
        let repository = admission.repository();
        if !options.lists(admission.path()) {
            return Err(Denial::new(NO_SUCH_REPOSITORY, "not in directory list"));
        }
        if !options.export_all && !admission.is_exported() {
            return Err(Denial::new(
                "repository not exported",
                "repository not exported",
            ));
        }
        repository
            .check_ownership()
            .map_err(|error| Denial::new(NO_SUCH_REPOSITORY, error))?;
        let key = match service {
            Service::ReceivePack => "daemon.receivepack",
            Service::UploadArchive => "daemon.uploadarch",
            _ => "daemon.uploadpack",
        };
        let own_choice = repository
            .config()
            .boolean(key)
            .map_err(|error| Denial::new(NOT_ENABLED, error))?;
        if !own_choice
            .filter(|_| !options.fixed.contains(&service))
            .unwrap_or(options.enabled.contains(&service))
        {
            return Err(Denial::new(
                NOT_ENABLED,
                format_args!("{}: {NOT_ENABLED}", service.name()),
            ));
        }
        options
            .access_hook
            .as_ref()
            .map_or(Ok(()), |hook| ask_hook(hook.as_bytes(), admission, site))
    }
}

/// git's daemon writes IPv6 addresses in brackets.
pub(crate) fn remote_address(client: IpAddr) -> String {
    if client.is_ipv6() {
        format!("[{client}]")
    } else {
        client.to_string()
    }
}

fn ask_hook(hook: &[u8], admission: &Admission, site: &Site<'_>) -> Result<(), Denial> {
    const REJECTED: &str = "service rejected";
    let repository = admission.repository();
    let mut command = repository.environment().shell_command(hook);
    command
        .arg(site.greeting.service.name())
        .arg(admission.path());
    command.args([
        site.host(),
        &site.canonical_host(),
        &site.address,
        &site.greeting.port,
    ]);
    command
        .current_dir(repository.git_dir())
        .env("GIT_DIR", ".")
        .stdin(Stdio::null())
        .stderr(Stdio::inherit());
    let answer = command.output().map_err(|error| {
        Denial::new(
            REJECTED,
            format_args!("cannot run the access hook: {error}"),
        )
    })?;
    if answer.status.success() {
        return Ok(());
    }
    match answer
        .stdout
        .lines()
        .next()
        .filter(|line| !line.is_empty())
        .map(Escaped)
    {
        Some(line) => Err(Denial::new(
            &line.to_string(),
            format_args!("declined by the access hook: {line}"),
        )),
        None => Err(Denial::new(REJECTED, "declined by the access hook")),
    }
}
