//! `git-daemon`: serves repositories over git://.

#![no_main]

mod common;
#[path = "common/policy.rs"]
mod policy;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use packwire_access::{Service, User};
use packwire_core::{Error, Result};
use packwire_daemon::{Daemon, LogDestination, Options, Standalone};

/// Serve repositories over git://, without authentication.
#[derive(clap::Parser)]
#[command(name = "git-daemon", version = concat!("(packwire) ", env!("CARGO_PKG_VERSION")), args_override_self = true)]
struct Flags {
    /// Also serve repositories that have no git-daemon-export-ok file
    #[arg(long)]
    export_all: bool,
    /// Serve only paths that are exactly one of the DIRECTORIES, and append no `.git`
    #[arg(long)]
    strict_paths: bool,
    /// Treat requested paths as relative to this directory
    #[arg(long, value_name = "PATH")]
    base_path: Option<OsString>,
    /// If there is no repository under the base path, try the path without it
    #[arg(long)]
    base_path_relaxed: bool,
    /// Allow `~user` paths, which lead to that user's home directory or to PATH inside it
    #[arg(long, value_name = "PATH", num_args = 0..=1, require_equals = true, default_missing_value = "")]
    user_path: Option<OsString>,
    /// Build each path from this template, with %H, %CH, %IP, %P and %D
    #[arg(long, value_name = "TEMPLATE")]
    interpolated_path: Option<OsString>,
    #[command(flatten)]
    switches: ServiceSwitches,
    #[command(flatten)]
    policy: policy::PolicyFlag,
    /// Run this command to accept or refuse each request
    #[arg(long, value_name = "COMMAND")]
    access_hook: Option<OsString>,
    /// Tell clients why they are refused
    #[arg(long)]
    informative_errors: bool,
    #[arg(long, hide = true, overrides_with = "informative_errors")]
    no_informative_errors: bool,

    /// Disconnect a client that neither sends nor reads for this long
    #[arg(long, value_name = "SECONDS", allow_hyphen_values = true)]
    timeout: Option<String>,
    /// Disconnect a client that has not sent its first packet after this long [default: 30]
    #[arg(long, value_name = "SECONDS", allow_hyphen_values = true)]
    init_timeout: Option<String>,
    /// Serve at most this many clients at once; 0 for no limit [default: 32]
    #[arg(long, value_name = "COUNT", allow_hyphen_values = true)]
    max_connections: Option<String>,

    /// Serve one connection, on standard input and output
    #[arg(long)]
    inetd: bool,
    /// Start each connection with the greeting protocol, for git+greet:// URLs
    #[arg(long)]
    greet: bool,
    /// The client's user name, when --inetd runs as the forced command of an ssh key
    #[arg(long, value_name = "NAME", requires = "inetd")]
    client_name: Option<OsString>,
    /// Listen on this host's addresses [default: all]
    #[arg(long, value_name = "HOST")]
    listen: Vec<String>,
    /// Listen on this port [default: 9418]
    #[arg(long)]
    port: Option<u16>,
    /// Accepted for compatibility: the address is always reused
    #[arg(long)]
    reuseaddr: bool,
    /// Go into the background
    #[arg(long)]
    detach: bool,
    /// Exit at once on SIGTERM, and let running transfers finish in their own processes
    #[arg(long, conflicts_with = "inetd")]
    hand_over: bool,
    /// Write the process id to this file
    #[arg(long, value_name = "FILE")]
    pid_file: Option<PathBuf>,
    /// Switch to this user once the port is open
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// Switch to this group, with --user
    #[arg(long, value_name = "NAME")]
    group: Option<String>,

    /// Log each connection and request
    #[arg(long)]
    verbose: bool,
    /// Log to syslog
    #[arg(long, overrides_with = "log_destination")]
    syslog: bool,
    /// Log to stderr, syslog or none
    #[arg(long, value_name = "WHERE")]
    log_destination: Option<String>,

    /// Serve only the repositories inside these directories
    directories: Vec<PathBuf>,
}

/// The flags that take a service, as pairs of flag and service, in command-line order.
///
/// The last flag for a service wins. clap's derive loses the order between different flags, so
/// these are parsed by hand.
struct ServiceSwitches(Vec<(&'static str, String)>);

/// Each flag's name and help text.
const SERVICE_SWITCHES: [(&str, &str); 4] = [
    (
        "enable",
        "Turn on upload-pack, upload-archive or receive-pack",
    ),
    ("disable", "Turn a service off"),
    (
        "allow-override",
        "Let a repository's settings turn a service on or off",
    ),
    (
        "forbid-override",
        "Ignore a repository's setting for a service",
    ),
];

impl clap::Args for ServiceSwitches {
    fn augment_args(command: clap::Command) -> clap::Command {
        let flag = |(name, help)| {
            clap::Arg::new(name)
                .long(name)
                .help(help)
                .value_name("SERVICE")
                .action(clap::ArgAction::Append)
        };
        command.args(SERVICE_SWITCHES.map(flag))
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for ServiceSwitches {
    fn from_arg_matches(matches: &clap::ArgMatches) -> Result<Self, clap::Error> {
        let mut found = Vec::new();
        for (flag, _) in SERVICE_SWITCHES {
            let values = matches
                .get_many::<String>(flag)
                .into_iter()
                .flatten()
                .map(|value| (flag, value.clone()));
            found.extend(matches.indices_of(flag).into_iter().flatten().zip(values));
        }
        found.sort();
        Ok(Self(found.into_iter().map(|(_, switch)| switch).collect()))
    }

    fn update_from_arg_matches(&mut self, matches: &clap::ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

impl common::Flags for Flags {}

common::main!(serve);

fn serve(flags: Flags) -> Result<u8> {
    let mut standalone = Standalone::default();
    standalone.hosts = flags.listen.clone();
    standalone.port = flags.port;
    standalone.user = flags.user.clone();
    standalone.group = flags.group.clone();
    standalone.detach = flags.detach;
    standalone.pid_file = flags.pid_file.clone();

    let is_inetd = flags.inetd;
    let uses_greeting = flags.greet;
    if is_inetd && (flags.detach || flags.user.is_some() || flags.group.is_some()) {
        return Err(Error::Setup(
            "--detach, --user and --group are incompatible with --inetd".into(),
        ));
    }
    if is_inetd && (flags.port.is_some() || !flags.listen.is_empty()) {
        return Err(Error::Setup(
            "--listen= and --port= are incompatible with --inetd".into(),
        ));
    }

    let environment = flags.policy.environment()?;
    let mut daemon = Daemon::new(options(flags)?, environment)?;
    if uses_greeting {
        daemon = daemon.with_opening(packwire_proposals::greeting::OPENING);
    }

    if is_inetd {
        let succeeded = daemon.serve_inetd()?;
        Ok(if succeeded { 0 } else { 255 })
    } else {
        daemon.listen(&standalone)?;
        Ok(0)
    }
}

/// Parses the value of the flag `name`. Zero means no timeout.
///
/// Numbers are parsed here and not by clap, because git's tests match git's messages for bad ones.
fn parse_timeout(name: &str, value: &str) -> Result<Option<Duration>> {
    match value.parse::<u32>() {
        Ok(0) => Ok(None),
        Ok(seconds) => Ok(Some(Duration::from_secs(seconds.into()))),
        Err(_) => Err(Error::Setup(format!(
            "invalid {name} '{value}', expecting a non-negative integer"
        ))),
    }
}

fn options(flags: Flags) -> Result<Options> {
    let mut options = Options::default();
    options.timeout = match &flags.timeout {
        Some(value) => parse_timeout("timeout", value)?,
        None => None,
    };
    if let Some(value) = &flags.init_timeout {
        options.limits.init_timeout = parse_timeout("init-timeout", value)?;
    }
    if let Some(value) = flags.max_connections {
        let invalid = |_| {
            Error::Setup(format!(
                "invalid max-connections '{value}', expecting an integer"
            ))
        };
        options.limits.connections = value.parse::<i32>().map_err(invalid)?.max(0) as usize;
    }
    options.limits.hands_over = flags.hand_over;

    options.log = match flags.log_destination.as_deref() {
        Some("syslog") => LogDestination::Syslog,
        None if flags.syslog || flags.inetd || flags.detach => LogDestination::Syslog,
        Some("stderr") | None => LogDestination::StandardError,
        Some("none") => LogDestination::None,
        Some(other) => return Err(Error::Setup(format!("unknown log destination '{other}'"))),
    };

    for (flag, name) in flags.switches.0 {
        let service = Service::from_name(name.as_bytes())
            .ok_or_else(|| Error::Setup(format!("No such service {name}")))?;
        let list = if flag.ends_with("override") {
            &mut options.fixed
        } else {
            &mut options.enabled
        };
        list.retain(|&other| other != service);
        if matches!(flag, "enable" | "forbid-override") {
            list.push(service);
        }
    }

    options.client = match flags.client_name {
        Some(name) => User::Named(name.into_encoded_bytes()),
        None => User::Anonymous,
    };
    options.export_all = flags.export_all;
    options.strict_paths = flags.strict_paths;
    options.folders = flags.directories;
    options.base_path = flags.base_path;
    options.base_path_relaxed = flags.base_path_relaxed;
    options.user_path = flags.user_path;
    options.interpolated_path = flags.interpolated_path;
    options.access_hook = flags.access_hook;
    options.informative_errors = flags.informative_errors;
    options.verbose = flags.verbose;
    Ok(options)
}
