//! The git:// server, and the listener that the HTTP server uses too.

mod connection;
mod greeting;
pub mod listener;
mod log;
mod paths;
mod process;

use std::ffi::OsString;
use std::fs::File;
use std::io::{self, Write};
use std::net::{IpAddr, TcpStream};
use std::os::fd::AsFd;
use std::path::PathBuf;
use std::time::Duration;

pub use greeting::{Greeting, Opening};
use listener::{Limits, Listener, Protocol, Seat};
pub use log::Destination;
use log::Log;
use packwire_access::{Service, User};
use packwire_core::config::Config;
use packwire_core::{Environment, Error, Result};

/// What is served, and to whom.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Options {
    pub export_all: bool,
    /// If there are any, only repositories in these are served.
    pub folders: Vec<PathBuf>,
    pub strict_paths: bool,
    pub base_path: Option<OsString>,
    pub base_path_relaxed: bool,
    /// The directory in a user's home that `~user` stands for. Empty for the home itself.
    pub user_path: Option<OsString>,
    pub interpolated_path: Option<OsString>,
    pub enabled: Vec<Service>,
    /// Services that a repository's settings cannot turn on or off.
    pub fixed: Vec<Service>,
    pub access_hook: Option<OsString>,
    pub informative_errors: bool,
    /// Who every client is taken for.
    pub client: User,
    pub timeout: Option<Duration>,
    pub limits: Limits,
    pub verbose: bool,
    pub log: Destination,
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
            limits: Limits::new(32),
            verbose: false,
            log: Destination::StandardError,
        }
    }
}

/// Where a daemon listens, and what its process becomes.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Standalone {
    /// Every address of the machine if there are none.
    pub hosts: Vec<String>,
    pub port: Option<u16>,
    pub user: Option<String>,
    pub group: Option<String>,
    pub detach: bool,
    pub pid_file: Option<PathBuf>,
}

pub struct Daemon {
    options: Options,
    opening: &'static dyn Opening,
    environment: Environment,
    log: Log,
}

impl Daemon {
    pub fn new(options: Options, environment: Environment) -> Result<Self> {
        if options.strict_paths && options.folders.is_empty() {
            return Err(Error::Setup(
                "option --strict-paths requires '<directory>' arguments".into(),
            ));
        }
        if let Some(base) = options
            .base_path
            .as_ref()
            .map(PathBuf::from)
            .filter(|base| !base.is_dir())
        {
            return Err(Error::Setup(format!(
                "base-path '{}' does not exist or is not a directory",
                base.display()
            )));
        }
        let log = Log::new(options.log, options.verbose);
        // Each request warns on standard error, which nobody reads when the log goes elsewhere.
        if options.log != Destination::StandardError
            && let Ok(config) = Config::of_operator(&environment)
        {
            for warning in packwire_access::setting_warnings(&config) {
                log.error(format_args!("warning: {warning}"));
            }
        }
        Ok(Self {
            log,
            options,
            opening: &greeting::GitOpening,
            environment,
        })
    }

    /// Opens connections in another way than git:// does.
    pub fn with_opening(self, opening: &'static dyn Opening) -> Self {
        Self { opening, ..self }
    }

    /// Serves the connection on standard input and output. Returns whether that went well.
    pub fn serve_inetd(&self) -> Result<bool> {
        // inetd gives the connection as standard error too.
        if self.options.log != Destination::StandardError {
            process::silence(nix::unistd::dup2_stderr)?;
        }
        let own = |stream: &dyn AsFd| {
            stream
                .as_fd()
                .try_clone_to_owned()
                .map_err(Error::Connection)
        };
        Ok(self.serve_connection(own(&io::stdin())?, own(&io::stdout())?, None))
    }

    /// Serves until a signal ends the process. It must have no other thread.
    pub fn listen(&self, standalone: &Standalone) -> Result<()> {
        const DEFAULT_PORT: u16 = 9418;
        let account = process::Account::find(standalone)?;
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
        account.map_or(Ok(()), |account| account.assume())?;
        listener.run(self.options.limits, self)
    }
}

impl Protocol for Daemon {
    fn ready(&self) {
        self.log.info("Ready to rumble");
    }

    fn has_arrived(&self, start: &[u8]) -> bool {
        self.opening.has_arrived(start)
    }

    fn serve(&self, connection: TcpStream, _closing: File) -> bool {
        self.serve_socket(connection, None)
    }

    fn serve_seated(&self, connection: TcpStream, _closing: File, seat: Seat) -> bool {
        self.serve_socket(connection, Some(seat))
    }

    fn turn_away(&self, mut connection: &TcpStream, reason: listener::Excuse) {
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
