//! The audit log: one line of JSON for each request.
//!
//! A line holds only the fields that are named here and the facts that the service records. It must
//! never hold headers, push options, server options or environment variables, which can carry
//! credentials.

mod destination;
mod file;
mod standby;

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::Instant;

use destination::AuditLog;
pub(crate) use destination::{connect_to_syslog, reserve};
use packwire_core::config::Config;
use packwire_core::text::Escaped;
use packwire_core::trace::warn;
use packwire_core::{Environment, Error, Result};
use serde_json::{Map, Value};
pub(crate) use standby::Standby;

use crate::request::Request;

/// The log's `format` field. Raise it only if a field changes its meaning, not for a new field.
const FORMAT: u32 = 1;

type AuditFields = Map<String, Value>;

/// A request's line while it is being filled in. The methods that consume it write it.
pub(crate) struct AuditRecord {
    log: AuditLog,
    fields: AuditFields,
    start: Instant,
}

impl AuditRecord {
    /// Opens the log and fills in what is known of `request`. `found` is the path of its
    /// repository.
    ///
    /// Returns `None` if no log is configured. Fails if the log cannot be opened, because a request
    /// that cannot be logged must not be served.
    pub(crate) fn start(
        request: &Request,
        config: &Config,
        user: Option<&[u8]>,
        found: Option<&Path>,
    ) -> Result<Option<Self>> {
        let environment = &request.environment;
        let (log, failure) = AuditLog::open(config, environment);
        let Some(log) = log else {
            return match failure {
                Some(error) => Err(error),
                None => Ok(None),
            };
        };

        let mut record = Self {
            log,
            fields: AuditFields::new(),
            start: Instant::now(),
        };
        record.set("format", FORMAT);
        record.set("time", format!("{:.3}", jiff::Timestamp::now()));
        record.set("user", user.map(escape));
        record.set("address", client_address(environment).map(escape));
        record.set("transport", request.transport);
        record.set("service", request.label);
        record.set("repository", escape(&request.path));
        if let Some(path) = found {
            record.set_repository(path);
        }

        if let Some(error) = failure {
            // One of the two destinations works, so the refusal is logged there.
            record.refuse(&error.to_string());
            return Err(error);
        }
        Ok(Some(record))
    }

    /// Replaces the requested path by the repository's real path.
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

    /// Writes the line of a request whose service has run, with the `facts` that the service
    /// recorded.
    pub(crate) fn finish(
        mut self,
        facts: AuditFields,
        bytes_in: u64,
        bytes_out: u64,
        error: Option<&Error>,
    ) {
        self.fields.extend(facts);
        self.set("bytes_in", bytes_in);
        self.set("bytes_out", bytes_out);

        // A service that has recorded its own outcome knows the first cause, which `error` only
        // follows from.
        if self.fields.contains_key("outcome") {
            self.write();
            return;
        }
        match error {
            Some(error) => self.fail(error),
            None => self.succeed(),
        }
    }

    /// Makes sure that `refs` are logged even if this process dies, starting `standby` if need be.
    /// Fails if the log has no room for the line.
    pub(crate) fn hand_to_standby(
        &self,
        standby: &mut Option<Standby>,
        refs: &[Value],
    ) -> Result<()> {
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
            None => standby.insert(Standby::start(&self.log).map_err(unusable)?),
        };
        standby.set_line(&line).map_err(unusable)?;
        self.log.reserve(line.len()).map_err(unusable)
    }

    fn write(mut self) {
        self.set("total_ms", self.start.elapsed().as_micros() as f64 / 1e3);
        if let Err(error) = self.log.write(self.fields) {
            warn(format_args!("cannot write the audit log: {error}"));
        }
    }
}

fn escape(bytes: &[u8]) -> String {
    Escaped(bytes).to_string()
}

/// The address that the front end has set, or else the one that sshd has.
fn client_address(environment: &Environment) -> Option<&[u8]> {
    if let Some(address) = environment.get("REMOTE_ADDR") {
        return Some(address);
    }
    let connection = environment.get("SSH_CONNECTION")?;
    connection.split(|&byte| byte == b' ').next()
}
