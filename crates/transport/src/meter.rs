//! The line that shows how a pack's transfer is going.

use std::io::Write;
use std::time::{Duration, Instant};

const REDRAW_AFTER: Duration = Duration::from_millis(200);

pub struct Meter {
    title: &'static str,
    start: Instant,
    drawn: Instant,
    /// `None` where only the bytes can be counted.
    objects: Option<u32>,
    of_objects: u32,
    bytes: u64,
    widest: usize,
}

impl Meter {
    pub fn new(title: &'static str) -> Self {
        let start = Instant::now();
        Self {
            title,
            start,
            drawn: start,
            objects: None,
            of_objects: 0,
            bytes: 0,
            widest: 0,
        }
    }

    pub fn update(&mut self, objects: Option<u32>, of_objects: u32, bytes: u64) {
        self.objects = objects;
        self.of_objects = of_objects;
        self.bytes = bytes;
        if self.drawn.elapsed() >= REDRAW_AFTER {
            self.draw("", '\r');
        }
    }

    pub fn finish(&mut self) {
        self.objects = Some(self.of_objects);
        if self.of_objects > 0 {
            self.draw(", done.", '\n');
        }
    }

    fn draw(&mut self, remark: &str, end: char) {
        let total = self.of_objects;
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
            size(self.bytes as f64),
            size(rate)
        );
        self.widest = self.widest.max(line.len());
        self.drawn = Instant::now();
        let _ = std::io::stderr().write_all(format!("{line:0$}{end}", self.widest).as_bytes());
    }
}

fn size(bytes: f64) -> String {
    let units = [(1 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")]
        .map(|(size, name)| (f64::from(size), name));
    match units.iter().find(|(unit, _)| bytes >= *unit) {
        Some((unit, name)) => format!("{:.2} {name}", bytes / unit),
        None => format!("{bytes:.0} bytes"),
    }
}
