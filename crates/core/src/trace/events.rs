//! `GIT_TRACE2_EVENT`: facts about a request, as JSON lines in git's trace2 format.

use std::fs::File;
use std::io::Write;
use std::sync::OnceLock;
use std::time::Instant;

use serde_json::{Value, json};

use crate::environment::Environment;
use crate::text::Escaped;

pub struct EventLog {
    target: Option<File>,
    parent_id: Option<Vec<u8>>,
    session_id: OnceLock<String>,
    start: Instant,
}

impl EventLog {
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
            Some(directory) if directory.is_absolute() && directory.is_dir() => log
                .session_id()
                .rsplit('/')
                .next()
                .and_then(|own_id| super::append(&directory.join(own_id)).ok()),
            // A collector's socket is meant for git; saying so on every request would be noise.
            Some(socket) if socket.to_string_lossy().starts_with("af_unix:") => None,
            _ => super::open_target(environment, VARIABLE),
        };
        log
    }

    /// Names this request in the log and in the `session-id` capability.
    pub fn session_id(&self) -> &str {
        self.session_id.get_or_init(|| {
            let parent = self
                .parent_id
                .as_ref()
                .map(|id| format!("{}/", Escaped(id)).replace(' ', "."));
            let now = jiff::Timestamp::now().strftime("%Y%m%dT%H%M%S.%6fZ");
            format!(
                "{}{now}-P{:08x}",
                parent.unwrap_or_default(),
                std::process::id()
            )
        })
    }

    /// Logs a value, which is only computed if there is a log.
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
