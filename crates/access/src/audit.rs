//! The audit log: one JSON line for each request.
//!
//! Only the fields named here and the services' facts go in. Headers, push options, server
//! options and variables, where credentials travel, never do.

use std::fs::File;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::time::Instant;

use packwire_core::config::Config;
use packwire_core::text::Escaped;
use packwire_core::trace::{Syslog, warn};
use packwire_core::{Error, Result};
use serde_json::{Map, Value};

use crate::request::Request;

/// Raised only if a field changes its meaning. Fields may be added at any time.
const FORMAT: u32 = 1;

pub(crate) struct Record {
    file: Option<File>,
    syslog: Option<Syslog>,
    fields: Map<String, Value>,
    start: Instant,
}

impl Record {
    /// `None` if there is no log. A request that could not be logged is not served.
    pub(crate) fn start(
        request: &Request,
        config: &Config,
        user: Option<&[u8]>,
        found: Option<&Path>,
    ) -> Result<Option<Self>> {
        let environment = &request.environment;
        let unusable = |error: io::Error| Error::Setup(format!("cannot open the audit log: {error}"));
        let append = |path| File::options().append(true).create(true).mode(0o660).open(path);
        let file = config.protected_path("packwire.logfile", environment)?.map(append).transpose().map_err(unusable)?;
        let syslog = match config.protected("packwire.logtosyslog") {
            Some(entry) if entry.boolean()? => {
                let socket = config.protected_path("packwire.syslogsocket", environment)?;
                Some(Syslog::connect(socket.as_deref(), "packwire").map_err(unusable)?)
            }
            _ => None,
        };
        if file.is_none() && syslog.is_none() {
            return Ok(None);
        }
        let shown = |bytes: Option<&[u8]>| Value::from(bytes.map(|bytes| Escaped(bytes).to_string()));
        let over_ssh = || environment.get("SSH_CONNECTION")?.split(|&byte| byte == b' ').next();
        let found = found.and_then(|path| path.canonicalize().ok());
        let fields = [
            ("format", FORMAT.into()),
            ("time", format!("{:.3}", jiff::Timestamp::now()).into()),
            ("user", shown(user)),
            ("address", shown(environment.get("REMOTE_ADDR").or_else(over_ssh))),
            ("transport", request.transport.into()),
            ("service", request.label.into()),
            ("repository", shown(Some(found.as_ref().map_or(&request.path, |path| path.as_os_str().as_bytes())))),
        ];
        let fields = fields.into_iter().map(|(key, value)| (key.to_owned(), value)).collect();
        Ok(Some(Self { file, syslog, fields, start: Instant::now() }))
    }

    pub(crate) fn refuse(self, reason: &str) {
        self.write(Some(("refused", reason.to_owned())));
    }

    pub(crate) fn finish(mut self, facts: Map<String, Value>, [read, written]: [u64; 2], error: Option<&Error>) {
        self.fields
            .extend(facts.into_iter().chain([("bytes_in".into(), read.into()), ("bytes_out".into(), written.into())]));
        let outcome = |error: &Error| match error {
            Error::Busy(_) => "busy",
            Error::Request(_) => "refused",
            Error::Connection(_) => "disconnected",
            _ => "error",
        };
        self.write(error.map(|error| (outcome(error), error.to_string())));
    }

    fn write(mut self, failure: Option<(&str, String)>) {
        self.fields.insert("total_ms".into(), (self.start.elapsed().as_micros() as f64 / 1e3).into());
        self.fields.entry("outcome").or_insert("ok".into());
        if let Some((outcome, reason)) = failure {
            self.fields.extend([("outcome".into(), outcome.into()), ("reason".into(), reason.into())]);
        }
        let mut line = Value::from(self.fields);
        // One write to a file that is open for appending, so that lines never mix.
        let to_file = self.file.map_or(Ok(()), |mut file| file.write_all(format!("{line}\n").as_bytes()));
        let to_syslog = self.syslog.map_or(Ok(()), |syslog| {
            syslog.send(false, &line.to_string()).or_else(|error| {
                // Thousands of refs do not fit a datagram.
                let count = line["refs"].as_array().map(Vec::len).ok_or(error)?;
                (line["refs"], line["refs_left_out"]) = (Value::Array(Vec::new()), count.into());
                syslog.send(false, &line.to_string())
            })
        });
        if let Err(error) = to_file.and(to_syslog) {
            warn(format_args!("cannot write the audit log: {error}"));
        }
    }
}
