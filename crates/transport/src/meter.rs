//! The progress line of a pack transfer, in git's format.

use std::io::Write;
use std::time::{Duration, Instant};

const REDRAW_INTERVAL: Duration = Duration::from_millis(200);

/// Shows progress on standard error, as in `Receiving objects:  50% (1/2), 1.00 MiB | 2.00 MiB/s`.
pub struct Meter {
    title: &'static str,
    start: Instant,
    last_drawn: Instant,
    /// The number of objects transferred, or `None` if only the bytes can be counted.
    objects: Option<u32>,
    total_objects: u32,
    bytes: u64,
    /// The length of the longest line so far. Later lines are padded to it, so that they cover it.
    widest: usize,
}

impl Meter {
    /// Starts the clock for the transfer rate. Nothing is shown yet.
    pub fn new(title: &'static str) -> Self {
        let start = Instant::now();
        Self {
            title,
            start,
            last_drawn: start,
            objects: None,
            total_objects: 0,
            bytes: 0,
            widest: 0,
        }
    }

    /// Records the totals so far, and redraws the line at most five times a second. `objects` is
    /// `None` if the caller can count only bytes.
    pub fn update(&mut self, objects: Option<u32>, total_objects: u32, bytes: u64) {
        self.objects = objects;
        self.total_objects = total_objects;
        self.bytes = bytes;
        if self.last_drawn.elapsed() >= REDRAW_INTERVAL {
            self.draw("", '\r');
        }
    }

    /// Draws the final line, unless there were no objects.
    pub fn finish(&mut self) {
        self.objects = Some(self.total_objects);
        if self.total_objects > 0 {
            self.draw(", done.", '\n');
        }
    }

    fn draw(&mut self, remark: &str, end: char) {
        let total = self.total_objects;
        let count = match self.objects {
            Some(done) => format!(
                "{:3}% ({done}/{total})",
                u64::from(done) * 100 / u64::from(total.max(1))
            ),
            None => total.to_string(),
        };
        let rate = self.bytes as f64 / self.start.elapsed().as_secs_f64().max(0.001);
        let line = format!(
            "{}: {count}, {} | {}/s{remark}",
            self.title,
            human_size(self.bytes as f64),
            human_size(rate)
        );
        self.widest = self.widest.max(line.len());
        self.last_drawn = Instant::now();
        let _ = std::io::stderr().write_all(format!("{line:0$}{end}", self.widest).as_bytes());
    }
}

fn human_size(bytes: f64) -> String {
    for (unit, name) in [(1 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")] {
        let unit = f64::from(unit);
        if bytes >= unit {
            return format!("{:.2} {name}", bytes / unit);
        }
    }
    format!("{bytes:.0} bytes")
}
