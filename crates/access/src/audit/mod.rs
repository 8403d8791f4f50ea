//! The audit log: one JSON line for each request.
//!
//! Only the fields named here and the services' facts go in. Headers, push options, server
//! options and variables, where credentials travel, never do.

mod destination;
mod standby;

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Instant;

use destination::Destination;
pub(crate) use destination::{connect_to_syslog, reserve};
use packwire_core::config::Config;
use packwire_core::text::Escaped;
use packwire_core::trace::warn;
use packwire_core::{Error, Result};
use serde_json::{Map, Value};
pub(crate) use standby::Standby;

use crate::request::Request;

/// Raised only if a field changes its meaning. Fields may be added at any time.
const FORMAT: u32 = 1;

type Fields = Map<String, Value>;

/// A request's line, until it is written.
pub(crate) struct Record {
    destination: Destination,
    fields: Fields,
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
        let (destination, failure) = Destination::open(config, environment);
        let Some(destination) = destination else {
            return failure.map_or(Ok(None), Err);
        };
        let shown =
            |bytes: Option<&[u8]>| Value::from(bytes.map(|bytes| Escaped(bytes).to_string()));
        let over_ssh = || {
            environment
                .get("SSH_CONNECTION")?
                .split(|&byte| byte == b' ')
                .next()
        };
        let fields = [
            ("format", FORMAT.into()),
            ("time", format!("{:.3}", jiff::Timestamp::now()).into()),
            ("user", shown(user)),
            (
                "address",
                shown(environment.get("REMOTE_ADDR").or_else(over_ssh)),
            ),
            ("transport", request.transport.into()),
            ("service", request.label.into()),
            ("repository", shown(Some(&request.path))),
        ];
        let fields = fields
            .into_iter()
            .map(|(key, value)| (key.to_owned(), value))
            .collect();
        let mut record = Self {
            destination,
            fields,
            start: Instant::now(),
        };
        if let Some(path) = found {
            record.set_repository(path);
        }
        if let Some(error) = failure {
            // The file or syslog, whichever works, still hears of the refusal.
            record.refuse(&error.to_string());
            return Err(error);
        }
        Ok(Some(record))
    }

    pub(crate) fn set_repository(&mut self, path: &Path) {
        if let Ok(real) = path.canonicalize() {
            self.set("repository", Escaped::whole(real.as_os_str().as_bytes()));
        }
    }

    pub(crate) fn set(&mut self, key: &str, value: impl Into<Value>) {
        self.fields.insert(key.into(), value.into());
    }

    pub(crate) fn succeed(mut self) {
        self.set("outcome", "ok");
        self.write();
    }

    pub(crate) fn refuse(self, reason: &str) {
        self.end_with("refused", reason);
    }

    pub(crate) fn fail(self, error: &Error) {
        self.end_with(error.outcome(), &error.to_string());
    }

    fn end_with(mut self, outcome: &str, reason: &str) {
        self.set("outcome", outcome);
        self.set("reason", reason);
        self.write();
    }

    pub(crate) fn finish(
        mut self,
        facts: Fields,
        [read, written]: [u64; 2],
        error: Option<&Error>,
    ) {
        self.fields.extend(facts);
        self.set("bytes_in", read);
        self.set("bytes_out", written);
        match error {
            // A service that has given its own outcome knows the first cause. The error followed from it.
            _ if self.fields.contains_key("outcome") => self.write(),
            Some(error) => self.fail(error),
            None => self.succeed(),
        }
    }

    /// Gets ready to log `refs` even if this process dies. Fails if the log has no room for them.
    pub(crate) fn insure(&self, standby: &mut Option<Standby>, refs: &[Value]) -> Result<()> {
        let unusable = |error| Error::Setup(format!("cannot write the audit log: {error}"));
        let mut fields = self.fields.clone();
        fields.insert("refs".into(), refs.into());
        fields.insert("outcome".into(), "error".into());
        fields.insert(
            "reason".into(),
            "the process ended before the request did".into(),
        );
        let line = Value::from(fields).to_string();
        let standby = match standby {
            Some(standby) => standby,
            None => standby.insert(Standby::start(&self.destination).map_err(unusable)?),
        };
        standby
            .set_line(&line)
            .and_then(|()| self.destination.reserve(line.len()))
            .map_err(unusable)
    }

    fn write(mut self) {
        self.set("total_ms", self.start.elapsed().as_micros() as f64 / 1e3);
        if let Err(error) = self.destination.write(self.fields) {
            warn(format_args!("cannot write the audit log: {error}"));
        }
    }
}
