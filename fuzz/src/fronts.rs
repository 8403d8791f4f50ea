//! Inputs for what stands in front of the services.

use std::ffi::OsStr;
use std::fs::File;
use std::io;
use std::os::unix::ffi::OsStrExt;

use bstr::ByteSlice;
use packwire_access::Service;
use packwire_core::config::Config;
use packwire_daemon::Daemon;
use packwire_proposals::{draft_http, greeting};

use crate::fixture::{FILES, TABLE, environment, home, replace};

/// All that a client says over git:// or in the greeting protocol, and all that a greeting server says.
pub fn daemon_request(input: &[u8]) {
    let _ = greeting::HANDSHAKE.begin(
        packwire_transport::RemoteService::UploadPack,
        b"/",
        &mut &*input,
        &mut io::sink(),
    );
    let mut options = packwire_daemon::Options::default();
    options.export_all = true;
    options.base_path = Some(home().into());
    options.folders = vec![home()];
    if input.contains_str("=b") {
        options.interpolated_path = Some(home().join("%H/%P%D").into());
    }
    options.enabled.push(Service::UploadArchive);
    let daemon = || Daemon::new(options.clone(), environment()).unwrap();
    replace(&home().join("request"), input);
    for daemon in [daemon(), daemon().with_opening(greeting::OPENING)] {
        nix::unistd::dup2_stdin(File::open(home().join("request")).unwrap()).unwrap();
        let _ = daemon.serve_inetd();
    }
}

/// The CGI variables that come from a client, one on each line, and then the body.
pub fn http_request(input: &[u8]) {
    let names = [
        "REQUEST_METHOD",
        "PATH_INFO",
        "QUERY_STRING",
        "CONTENT_TYPE",
        "CONTENT_LENGTH",
        "HTTP_CONTENT_ENCODING",
        "HTTP_GIT_PROTOCOL",
        "REMOTE_USER",
    ];
    let mut environment = environment();
    let mut lines = input.splitn_str(names.len() + 1, "\n");
    for (name, value) in names.iter().zip(&mut lines) {
        environment.set(name, OsStr::from_bytes(value));
    }
    environment.set("GIT_PROJECT_ROOT", home());
    environment.set("GIT_HTTP_EXPORT_ALL", "");
    // A push would take over the signal with which libFuzzer finds a hang.
    environment.set("GIT_CONFIG_PARAMETERS", "'http.receivepack=false'");
    let _ = packwire_http_backend::serve_cgi(
        environment,
        draft_http::ROUTES,
        &mut lines.next().unwrap_or_default(),
        &mut Vec::new(),
    );
}

/// A URL, an ssh command, a revision, or settings as `git -c` passes them. Nothing is connected to or run.
pub fn typed_text(input: &[u8]) {
    let _ = packwire_transport::diagnose(input);
    let _ = packwire_transport::without_credentials(input);
    let _ = packwire_shell::path_for("upload-pack", input);
    let _ = [&*FILES, &*TABLE][input.len() % 2]
        .open(0)
        .unwrap()
        .resolve_revision(input);
    let _ = packwire_core::packgen::Filter::parse(input);
    let mut environment = environment();
    environment.set("GIT_CONFIG_PARAMETERS", OsStr::from_bytes(input));
    let _ = Config::of_operator(&environment);
}
