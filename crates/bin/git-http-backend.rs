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
    /// Listen on HOST:PORT, or on a PORT of loopback
    #[arg(long, value_name = "ADDRESS", requires = "root")]
    listen: Option<String>,
    /// The directory that holds the repositories
    #[arg(long, value_name = "DIRECTORY", requires = "listen")]
    root: Option<PathBuf>,
    /// Serve repositories that have no git-daemon-export-ok too
    #[arg(long, requires = "listen")]
    export_all: bool,
    /// Take the user from this header, which a proxy must set, and let users push
    #[arg(long, value_name = "NAME", requires = "listen")]
    user_header: Option<String>,
    /// Take the client's address from the X-Forwarded-For of this proxy; can be repeated
    #[arg(long, value_name = "ADDRESS[/PREFIX]", requires = "listen")]
    trusted_proxy: Vec<String>,
    #[command(flatten)]
    policy: policy::PolicyFlag,
    /// Let anyone push
    #[arg(long, requires = "listen")]
    anonymous_push: bool,
    /// Give up on a client that neither sends nor reads for this long; 0 for never [default: 600]
    #[arg(long, value_name = "SECONDS", requires = "listen")]
    timeout: Option<u32>,
    /// Give a client this long for a request's headers; 0 for no limit [default: 30]
    #[arg(long, value_name = "SECONDS", requires = "listen")]
    init_timeout: Option<u32>,
    /// Serve this many connections at once; 0 for no limit [default: 256]
    #[arg(long, value_name = "COUNT", requires = "listen")]
    max_connections: Option<usize>,
    /// End at once on SIGTERM, and leave the transfers in flight to finish by themselves
    #[arg(long, requires = "listen")]
    hand_over: bool,
}

impl common::Flags for Flags {
    /// A web server may pass the words of a client's query as arguments, so CGI takes no flag but
    /// `--policy`, which must never be lost.
    fn of_usual_call(arguments: &[OsString]) -> Option<Self> {
        if !arguments.is_empty() && std::env::var_os("REQUEST_METHOD").is_none() {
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
    let limit = |seconds: u64| (seconds > 0).then(|| Duration::from_secs(seconds));
    let Some((address, root)) = flags.listen.zip(flags.root) else {
        // Settings that cannot be read are reported in the response.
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
    options.timeout = flags
        .timeout
        .map_or(options.timeout, |seconds| limit(seconds.into()));
    options.limits.init_timeout = flags
        .init_timeout
        .map_or(options.limits.init_timeout, |seconds| limit(seconds.into()));
    options.limits.hands_over = flags.hand_over;
    options.limits.connections = flags.max_connections.unwrap_or(options.limits.connections);
    packwire_http_backend::listen(options, ROUTES, environment).map(|()| 0)
}
