//! The git:// server, and the [`listener`] that the HTTP server uses too.
//!
//! A [`Daemon`] serves either one connection on its standard streams, or every connection that it
//! accepts. It has no authentication, and never creates a repository.

mod admit;
mod connection;
pub mod listener;
mod log;
mod opening;
mod paths;
mod process;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::net::{IpAddr, TcpStream};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use listener::{ConnectionEntry, Limits, Listener, Protocol};
use log::DaemonLog;
pub use log::LogDestination;
pub use opening::{DaemonRequest, Opening};
use packwire_access::{Service, User};
use packwire_core::config::Config;
use packwire_core::{Environment, Error, Result};

/// The former name of [`LogDestination`].
// A type alias would break `use Destination::*`.
#[deprecated(note = "renamed to `LogDestination`")]
pub use self::LogDestination as Destination;

/// The former name of [`DaemonRequest`].
#[deprecated(note = "renamed to `DaemonRequest`")]
pub type Greeting = DaemonRequest;

const DEFAULT_PORT: u16 = 9418;
const DEFAULT_MAX_CONNECTIONS: usize = 32;

/// What the daemon serves, and to whom. Most fields are flags of `git-daemon(1)`.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    /// Serve repositories that lack the file `git-daemon-export-ok` too.
    pub export_all: bool,
    /// The directories that repositories must lie in. If this is empty, they may lie anywhere.
    pub folders: Vec<PathBuf>,
    /// A path must be exactly one of the listed directories, and no suffix such as `.git` is tried.
    pub strict_paths: bool,
    /// A prefix for every client's path.
    pub base_path: Option<OsString>,
    /// If there is no repository below the base path, try the client's path without it.
    pub base_path_relaxed: bool,
    /// The directory in a user's home that `~user` stands for, or empty for the home itself. With
    /// `None`, such paths are refused.
    pub user_path: Option<OsString>,
    /// A template for the path of a client that names a host, with `%H`, `%CH`, `%IP`, `%P` and
    /// `%D`.
    pub interpolated_path: Option<OsString>,
    /// The services that are on where a repository's settings do not say otherwise.
    pub enabled: Vec<Service>,
    /// Services that a repository's settings cannot turn on or off.
    pub fixed: Vec<Service>,
    /// A shell command that runs after all other checks, and denies the request by failing.
    pub access_hook: Option<OsString>,
    /// Tell a client why it is denied, although that reveals which repositories exist.
    pub informative_errors: bool,
    /// The user that the policy and the audit log take every client to be.
    pub client: User,
    /// How long a client may neither send nor read, once its service has started.
    pub timeout: Option<Duration>,
    /// The connection limit and the timeout for the first request.
    pub limits: Limits,
    /// Log each connection and request, and not only errors.
    pub verbose: bool,
    /// Where the daemon's own log goes.
    pub log: LogDestination,
}

impl Default for Options {
    fn default() -> Self {
        Self {
            export_all: false,
            folders: Vec::new(),
            strict_paths: false,
            base_path: None,
            base_path_relaxed: false,
            user_path: None,
            interpolated_path: None,
            enabled: vec![Service::UploadPack],
            fixed: Vec::new(),
            access_hook: None,
            informative_errors: false,
            client: User::Anonymous,
            timeout: None,
            limits: Limits::new(DEFAULT_MAX_CONNECTIONS),
            verbose: false,
            log: LogDestination::StandardError,
        }
    }
}

/// The options of a daemon that listens by itself, rather than being started by inetd.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Standalone {
    /// The hosts to listen on. If this is empty, the daemon listens on every address of the
    /// machine.
    pub hosts: Vec<String>,
    /// The port to listen on, if not 9418.
    pub port: Option<u16>,
    /// The user to switch to once the port is open.
    pub user: Option<String>,
    /// The group to switch to, if not that user's primary group.
    pub group: Option<String>,
    /// Go into the background.
    pub detach: bool,
    /// A file to write the process id to.
    pub pid_file: Option<PathBuf>,
}

/// A git:// server.
pub struct Daemon {
    options: Options,
    opening: &'static dyn Opening,
    environment: Environment,
    log: DaemonLog,
}

impl Daemon {
    /// Checks `options`. Every request starts with the variables in `environment`.
    pub fn new(options: Options, environment: Environment) -> Result<Self> {
        if options.strict_paths && options.folders.is_empty() {
            return Err(Error::Setup(
                "option --strict-paths requires '<directory>' arguments".into(),
            ));
        }
        if let Some(base) = &options.base_path
            && !Path::new(base).is_dir()
        {
            return Err(Error::Setup(format!(
                "base-path '{}' does not exist or is not a directory",
                base.display()
            )));
        }

        let log = DaemonLog::new(options.log, options.verbose);
        // Each request prints these warnings on standard error. Nobody reads that when the log goes
        // elsewhere, so they are logged once here.
        if options.log != LogDestination::StandardError
            && let Ok(config) = Config::of_operator(&environment)
        {
            for warning in packwire_access::setting_warnings(&config) {
                log.error(format_args!("warning: {warning}"));
            }
        }
        Ok(Self {
            log,
            options,
            opening: &opening::GitOpening,
            environment,
        })
    }

    /// Replaces the git:// request line by another way of opening a connection.
    pub fn with_opening(self, opening: &'static dyn Opening) -> Self {
        Self { opening, ..self }
    }

    /// Serves one connection on standard input and output, and returns whether that succeeded.
    pub fn serve_inetd(&self) -> Result<bool> {
        // inetd connects standard error to the client too, where a warning would corrupt the
        // protocol.
        if self.options.log != LogDestination::StandardError {
            process::silence_stderr()?;
        }

        let input = io::stdin()
            .as_fd()
            .try_clone_to_owned()
            .map_err(Error::Connection)?;
        let output = io::stdout()
            .as_fd()
            .try_clone_to_owned()
            .map_err(Error::Connection)?;
        Ok(self.serve_connection(input, output, None))
    }

    /// Serves until a signal ends the process. The process must have only one thread.
    pub fn listen(&self, standalone: &Standalone) -> Result<()> {
        let account = process::ServiceAccount::find(standalone)?;
        let listener = match Listener::inherited(&self.environment)? {
            Some(listener) => listener,
            None => Listener::bind(&standalone.hosts, standalone.port.unwrap_or(DEFAULT_PORT))?,
        };

        if standalone.detach {
            process::detach()?;
        }
        if let Some(path) = &standalone.pid_file {
            std::fs::write(path, format!("{}\n", std::process::id())).map_err(|source| {
                Error::File {
                    path: path.clone(),
                    source,
                }
            })?;
        }
        if let Some(account) = account {
            account.drop_privileges()?;
        }

        listener.run(self.options.limits, self)
    }
}

impl Protocol for Daemon {
    fn ready(&self) {
        // Scripts and git's tests wait for this line.
        self.log.info("Ready to rumble");
    }

    fn has_arrived(&self, start: &[u8]) -> bool {
        self.opening.has_arrived(start)
    }

    fn serve(&self, connection: TcpStream, _closing: File) -> bool {
        self.serve_socket(connection, None)
    }

    fn serve_seated(&self, connection: TcpStream, _closing: File, entry: ConnectionEntry) -> bool {
        self.serve_socket(connection, Some(entry))
    }

    fn turn_away(&self, mut connection: &TcpStream, reason: listener::RefusalReason) {
        let _ = connection.write_all(&self.opening.excuse(reason));
    }

    fn log_refusal(&self, client: IpAddr, error: &Error) {
        self.log
            .error(format_args!("Dropping a connection: {error}"));
        let mut environment = self.environment.clone();
        environment.set("REMOTE_ADDR", connection::remote_address(client));
        self.log_unparsed(environment, error);
    }

    fn ended(&self, process: u32, went_well: bool) {
        self.log.info(format_args!(
            "[{process}] Disconnected{}",
            if went_well { "" } else { " (with error)" }
        ));
    }
}
