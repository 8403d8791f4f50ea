//! `GIT_TRACE2_EVENT`: facts about a request, as JSON lines in git's trace2 format.

use std::fs::File;
use std::io::Write;
use std::path::Path;
use std::sync::OnceLock;
use std::time::Instant;

use serde_json::{Value, json};

use crate::environment::Environment;
use crate::text::Escaped;

/// The trace2 event log of one request. Only `data` and `data_json` events are written.
pub struct EventLog {
    target: Option<File>,
    parent_id: Option<Vec<u8>>,
    session_id: OnceLock<String>,
    start: Instant,
}

impl EventLog {
    /// Opens the target that `GIT_TRACE2_EVENT` names. If that is a directory, the log is a file in
    /// it that is named after the session. Without a usable target, the log discards its events.
    pub fn open(environment: &Environment) -> Self {
        const VARIABLE: &str = "GIT_TRACE2_EVENT";
        let parent_id = environment
            .get("GIT_TRACE2_PARENT_SID")
            .filter(|id| !id.is_empty())
            .map(<[u8]>::to_vec);
        let mut log = Self {
            target: None,
            parent_id,
            session_id: OnceLock::new(),
            start: Instant::now(),
        };

        log.target = match environment.path(VARIABLE) {
            Some(directory) if directory.is_absolute() && directory.is_dir() => {
                log.open_in(directory)
            }
            // Sockets are not supported. The setting is meant for git, so a warning on every
            // request would only be noise.
            Some(socket) if socket.to_string_lossy().starts_with("af_unix:") => None,
            _ => super::open_target(environment, VARIABLE),
        };
        log
    }

    /// Opens the file in `directory` that is named after the last component of the session id.
    fn open_in(&self, directory: &Path) -> Option<File> {
        let own_id = self.session_id().rsplit('/').next()?;
        super::append(&directory.join(own_id)).ok()
    }

    /// The id of this request in the log and in the `session-id` capability. It starts with the id
    /// of the parent session, if `GIT_TRACE2_PARENT_SID` gives one.
    pub fn session_id(&self) -> &str {
        self.session_id.get_or_init(|| {
            let parent = match &self.parent_id {
                Some(id) => format!("{}/", Escaped(id)).replace(' ', "."),
                None => String::new(),
            };
            let now = jiff::Timestamp::now().strftime("%Y%m%dT%H%M%S.%6fZ");
            format!("{parent}{now}-P{:08x}", std::process::id())
        })
    }

    /// Logs one event. `value` is called only if the log has a target.
    pub fn record(&self, category: &str, key: &str, value: impl FnOnce() -> Value) {
        let Some(mut target) = self.target.as_ref() else {
            return;
        };

        let value = value();
        let elapsed = self.start.elapsed().as_secs_f64();
        let event = json!({
            "event": if value.is_string() { "data" } else { "data_json" },
            "sid": self.session_id(),
            "thread": "main",
            "time": jiff::Timestamp::now().strftime("%Y-%m-%dT%H:%M:%S.%6fZ").to_string(),
            "t_abs": elapsed,
            "t_rel": elapsed,
            "nesting": 1,
            "category": category,
            "key": key,
            "value": value,
        });
        let _ = target.write_all(format!("{event}\n").as_bytes());
    }
}
