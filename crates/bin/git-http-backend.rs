//! `git-http-backend`: serves repositories over HTTP, as a CGI program or by itself.

#![no_main]

mod common;
#[path = "common/policy.rs"]
mod policy;
#[path = "common/streams.rs"]
mod streams;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use packwire_core::config::Config;
use packwire_core::{Environment, Result};
use packwire_http_backend::Options;
use packwire_proposals::draft_http::ROUTES;

/// Serve repositories over HTTP: as a CGI program, or with --listen as a server.
#[derive(clap::Parser, Default)]
#[command(name = "git-http-backend", version = concat!("(packwire) ", env!("CARGO_PKG_VERSION")), args_override_self = true)]
struct Flags {
    /// Listen on HOST:PORT, or on PORT of the loopback address
    #[arg(long, value_name = "ADDRESS", requires = "root")]
    listen: Option<String>,
    /// The directory that holds the repositories
    #[arg(long, value_name = "DIRECTORY", requires = "listen")]
    root: Option<PathBuf>,
    /// Also serve repositories that have no git-daemon-export-ok file
    #[arg(long, requires = "listen")]
    export_all: bool,
    /// Take the user name from this header, which a proxy must set, and let named users push
    #[arg(long, value_name = "NAME", requires = "listen")]
    user_header: Option<String>,
    /// Trust this proxy's X-Forwarded-For header for the client's address; can be repeated
    #[arg(long, value_name = "ADDRESS[/PREFIX]", requires = "listen")]
    trusted_proxy: Vec<String>,
    #[command(flatten)]
    policy: policy::PolicyFlag,
    /// Let anyone push
    #[arg(long, requires = "listen")]
    anonymous_push: bool,
    /// Disconnect a client that neither sends nor reads for this long; 0 for no limit [default: 600]
    #[arg(long, value_name = "SECONDS", requires = "listen")]
    timeout: Option<u32>,
    /// Disconnect a client that takes longer to send a request's headers; 0 for no limit [default: 30]
    #[arg(long, value_name = "SECONDS", requires = "listen")]
    init_timeout: Option<u32>,
    /// Serve at most this many connections at once; 0 for no limit [default: 256]
    #[arg(long, value_name = "COUNT", requires = "listen")]
    max_connections: Option<usize>,
    /// Exit at once on SIGTERM, and let running transfers finish in their own processes
    #[arg(long, requires = "listen")]
    hand_over: bool,
}

impl common::Flags for Flags {
    /// Handles every CGI call. A web server may pass the words of a client's query as arguments, so
    /// all flags are ignored except `--policy`. Ignoring that one would turn the access rules off.
    fn parse_fast(arguments: &[OsString]) -> Option<Self> {
        let is_cgi = arguments.is_empty() || std::env::var_os("REQUEST_METHOD").is_some();
        if !is_cgi {
            return None;
        }
        let mut flags = Self::default();
        flags.policy.policy =
            packwire_http_backend::policy_argument(arguments, &Environment::of_process());
        Some(flags)
    }
}

common::main!(serve);

fn serve(flags: Flags) -> Result<u8> {
    let environment = flags.policy.environment()?;
    let Some((address, root)) = flags.listen.zip(flags.root) else {
        // An error in the configuration is ignored here. `serve_cgi` reports it in an HTTP
        // response.
        let timeout = Config::of_operator(&environment)
            .and_then(|config| packwire_access::idle_timeout(&config));
        return streams::serve(timeout.ok().flatten(), |input, output| {
            packwire_http_backend::serve_cgi(environment, ROUTES, input, output)
        });
    };

    let mut options = Options::new(address, root);
    options.export_all = flags.export_all;
    options.user_header = flags.user_header;
    options.anonymous_push = flags.anonymous_push;
    options.trusted_proxies = flags.trusted_proxy;
    if let Some(seconds) = flags.timeout {
        options.timeout = timeout_unless_zero(seconds);
    }
    if let Some(seconds) = flags.init_timeout {
        options.limits.init_timeout = timeout_unless_zero(seconds);
    }
    if let Some(count) = flags.max_connections {
        options.limits.connections = count;
    }
    options.limits.hands_over = flags.hand_over;

    packwire_http_backend::listen(options, ROUTES, environment)?;
    Ok(0)
}

fn timeout_unless_zero(seconds: u32) -> Option<Duration> {
    match seconds {
        0 => None,
        _ => Some(Duration::from_secs(seconds.into())),
    }
}
