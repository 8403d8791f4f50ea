//! Timing one run of a program.
//!
//! Each run has a small parent of its own, `xtask measure`. The kernel's peak-memory figure
//! covers all children that a process ever had, and starts at the size of the parent.

use std::ffi::OsString;
use std::fs::File;
use std::io::Read;
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;

use crate::git::isolate;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Run so many at once, each on the same input
    #[arg(long, default_value_t = 1)]
    copies: usize,
    #[arg(last = true, required = true)]
    command: Vec<OsString>,
}

#[derive(Clone, Copy)]
pub(super) struct Figures {
    pub(super) wall: Duration,
    /// User and system time of the server and its children.
    pub(super) cpu: Duration,
    /// The resident size of the largest single process.
    pub(super) peak_kib: u64,
    pub(super) bytes: u64,
}

impl Figures {
    pub(super) fn median(samples: &[Self]) -> Self {
        fn middle<T: Ord + Copy>(samples: &[Figures], field: fn(&Figures) -> T) -> T {
            let mut values: Vec<_> = samples.iter().map(field).collect();
            values.sort_unstable();
            values[values.len() / 2]
        }
        Self {
            wall: middle(samples, |sample| sample.wall),
            cpu: middle(samples, |sample| sample.cpu),
            peak_kib: middle(samples, |sample| sample.peak_kib),
            bytes: middle(samples, |sample| sample.bytes),
        }
    }
}

/// One of our programs or git's, as a row of the benchmark runs it.
pub(super) struct TimedProgram {
    pub(super) name: String,
    /// The program and its flags.
    pub(super) command: Vec<OsString>,
    /// `packwire.*` settings, which git ignores.
    pub(super) settings: Vec<(&'static str, OsString)>,
    /// How many run at once.
    pub(super) copies: usize,
}

impl TimedProgram {
    pub(super) fn new(name: String, command: Vec<OsString>) -> Self {
        Self {
            name,
            command,
            settings: Vec::new(),
            copies: 1,
        }
    }

    fn output(&self, parent: &[OsString], repository: &Path, request: &Path) -> Result<Vec<u8>> {
        let words = [parent, &self.command].concat();
        let mut command = Command::new(&words[0]);
        isolate(&mut command).args(&words[1..]).arg(repository);
        for (number, (key, value)) in self.settings.iter().enumerate() {
            command
                .env(format!("GIT_CONFIG_KEY_{number}"), key)
                .env(format!("GIT_CONFIG_VALUE_{number}"), value);
            command.env("GIT_CONFIG_COUNT", (number + 1).to_string());
        }
        // cargo sets a library path that every start of a program would have to search.
        let output = command
            .env("GIT_PROTOCOL", "version=2")
            .env("GIT_USER_AGENT", "bench")
            .env_remove("LD_LIBRARY_PATH")
            .stdin(File::open(request)?)
            .output()?;
        ensure!(
            output.status.success(),
            "{} failed:\n{}",
            self.name,
            String::from_utf8_lossy(&output.stderr)
        );
        Ok(output.stdout)
    }

    pub(super) fn answer(&self, repository: &Path, request: &Path) -> Result<Vec<u8>> {
        self.output(&[], repository, request)
    }

    pub(super) fn measure(&self, repository: &Path, request: &Path) -> Result<Figures> {
        let report = String::from_utf8(self.output(
            &[
                std::env::current_exe()?.into(),
                "measure".into(),
                format!("--copies={}", self.copies).into(),
                "--".into(),
            ],
            repository,
            request,
        )?)?;
        let [wall, cpu, peak_kib, bytes] = report
            .split_whitespace()
            .map(str::parse)
            .collect::<Result<Vec<u64>, _>>()?[..]
        else {
            bail!("bad measurement: {report}");
        };
        Ok(Figures {
            wall: Duration::from_micros(wall),
            cpu: Duration::from_micros(cpu),
            peak_kib,
            bytes,
        })
    }
}

/// Runs the command, reads its output through a pipe, and prints the figures.
pub(crate) fn run(options: &Options) -> Result<()> {
    let run_one = |mut buffer: Vec<u8>| {
        let mut command = Command::new(&options.command[0]);
        if options.copies > 1 {
            command.stdin(File::open("/dev/stdin")?);
        }
        let mut child = command
            .args(&options.command[1..])
            .stdout(Stdio::piped())
            .spawn()?;
        let mut output = child.stdout.take().context("no pipe from the server")?;
        let mut bytes = 0;
        while let count @ 1.. = output.read(&mut buffer)? {
            bytes += count;
        }
        ensure!(child.wait()?.success(), "the server failed");
        Ok(bytes)
    };
    // The buffer is filled so that its pages are touched before the clock starts.
    let buffer = vec![1; 64 << 10];
    let start = Instant::now();
    let bytes = std::thread::scope(|scope| {
        let others: Vec<_> = (1..options.copies)
            .map(|_| scope.spawn(|| run_one(vec![1; 64 << 10])))
            .collect();
        let mut bytes: usize = run_one(buffer)?;
        for other in others {
            bytes += other.join().expect("nothing panics")?;
        }
        anyhow::Ok(bytes)
    })?;
    let wall = start.elapsed().as_micros();
    let usage = getrusage(UsageWho::RUSAGE_CHILDREN)?;
    println!(
        "{wall} {} {} {bytes}",
        (usage.user_time() + usage.system_time()).num_microseconds(),
        usage.max_rss()
    );
    Ok(())
}
