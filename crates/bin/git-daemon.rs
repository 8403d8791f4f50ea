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
use packwire_daemon::{Daemon, Destination, Options, Standalone};

/// Serve repositories over git://, without authentication.
#[derive(clap::Parser)]
#[command(name = "git-daemon", version = concat!("(packwire) ", env!("CARGO_PKG_VERSION")), args_override_self = true)]
struct Flags {
    /// Serve repositories that have no git-daemon-export-ok too
    #[arg(long)]
    export_all: bool,
    /// Serve only exactly the DIRECTORIES, and add no `.git`
    #[arg(long)]
    strict_paths: bool,
    /// Count paths from this directory
    #[arg(long, value_name = "PATH")]
    base_path: Option<OsString>,
    /// Try the path without the base too
    #[arg(long)]
    base_path_relaxed: bool,
    /// Allow `~user`, for the home or this directory in it
    #[arg(long, value_name = "PATH", num_args = 0..=1, require_equals = true, default_missing_value = "")]
    user_path: Option<OsString>,
    /// Build paths from %H, %CH, %IP, %P and %D
    #[arg(long, value_name = "TEMPLATE")]
    interpolated_path: Option<OsString>,
    #[command(flatten)]
    switches: Switches,
    #[command(flatten)]
    policy: policy::PolicyFlag,
    /// A command that accepts or declines each request
    #[arg(long, value_name = "COMMAND")]
    access_hook: Option<OsString>,
    /// Tell clients why they are refused
    #[arg(long)]
    informative_errors: bool,
    #[arg(long, hide = true, overrides_with = "informative_errors")]
    no_informative_errors: bool,

    /// Give up on a client that neither sends nor reads for this long
    #[arg(long, value_name = "SECONDS", allow_hyphen_values = true)]
    timeout: Option<String>,
    /// Give a client this long for its first packet [default: 30]
    #[arg(long, value_name = "SECONDS", allow_hyphen_values = true)]
    init_timeout: Option<String>,
    /// Serve this many clients at once; 0 for no limit [default: 32]
    #[arg(long, value_name = "COUNT", allow_hyphen_values = true)]
    max_connections: Option<String>,

    /// Serve one connection, on standard input and output
    #[arg(long)]
    inetd: bool,
    /// Open with the greeting protocol, for git+greet:// URLs
    #[arg(long)]
    greet: bool,
    /// With --inetd as a key's forced command: who the key belongs to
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
    /// End at once on SIGTERM, and leave the transfers in flight to finish by themselves
    #[arg(long, conflicts_with = "inetd")]
    hand_over: bool,
    /// Write the process id here
    #[arg(long, value_name = "FILE")]
    pid_file: Option<PathBuf>,
    /// Become this user once the port is open
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// With this group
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

    /// Serve only the repositories in these
    directories: Vec<PathBuf>,
}

/// The flags that name a service, in the order given, since the last one counts.
struct Switches(Vec<(&'static str, String)>);

const SWITCHES: [(&str, &str); 4] = [
    (
        "enable",
        "Turn on upload-pack, upload-archive or receive-pack",
    ),
    ("disable", "Turn a service off"),
    (
        "allow-override",
        "Let a repository's settings turn a service on or off",
    ),
    ("forbid-override", "Do not let them"),
];

impl clap::Args for Switches {
    fn augment_args(command: clap::Command) -> clap::Command {
        let flag = |(name, help)| {
            clap::Arg::new(name)
                .long(name)
                .help(help)
                .value_name("SERVICE")
                .action(clap::ArgAction::Append)
        };
        command.args(SWITCHES.map(flag))
    }

    fn augment_args_for_update(command: clap::Command) -> clap::Command {
        Self::augment_args(command)
    }
}

impl clap::FromArgMatches for Switches {
    fn from_arg_matches(matches: &clap::ArgMatches) -> Result<Self, clap::Error> {
        let mut found = Vec::new();
        for (flag, _) in SWITCHES {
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
        Self::from_arg_matches(matches).map(|switches| *self = switches)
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
    let greets = flags.greet;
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
    let daemon = Daemon::new(options(flags)?, environment)?;
    let daemon = if greets {
        daemon.with_opening(packwire_proposals::greeting::OPENING)
    } else {
        daemon
    };
    if is_inetd {
        daemon
            .serve_inetd()
            .map(|went_well| if went_well { 0 } else { 255 })
    } else {
        daemon.listen(&standalone).map(|()| 0)
    }
}

fn options(flags: Flags) -> Result<Options> {
    let mut options = Options::default();
    let seconds = |name, value: String| match value.parse::<u32>() {
        Ok(seconds) => Ok((seconds > 0).then(|| Duration::from_secs(seconds.into()))),
        Err(_) => Err(Error::Setup(format!(
            "invalid {name} '{value}', expecting a non-negative integer"
        ))),
    };
    options.timeout = flags
        .timeout
        .map_or(Ok(None), |value| seconds("timeout", value))?;
    options.limits.init_timeout = flags
        .init_timeout
        .map_or(Ok(options.limits.init_timeout), |value| {
            seconds("init-timeout", value)
        })?;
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
        Some("syslog") => Destination::Syslog,
        None if flags.syslog || flags.inetd || flags.detach => Destination::Syslog,
        Some("stderr") | None => Destination::StandardError,
        Some("none") => Destination::None,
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
        list.extend(matches!(flag, "enable" | "forbid-override").then_some(service));
    }
    options.client = flags.client_name.map_or(User::Anonymous, |name| {
        User::Named(name.into_encoded_bytes())
    });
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
