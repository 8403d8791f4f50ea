//! Runs the smudge filters that the operator has configured, such as git-lfs.
//!
//! `filter.<driver>.smudge` is run once for each file. `filter.<driver>.process` is started once,
//! and speaks git's long-running filter protocol. The tree only chooses among the configured
//! drivers. If a filter fails, the file is archived unfiltered, unless the driver is `required`.

use std::io::{self, BufReader, Read, Write};
use std::process::{Command, Stdio};
use std::thread;

use bstr::ByteSlice;
use foldhash::HashMap;
use packwire_core::config::Config;
use packwire_core::hooks::{self, Relay, Worker, WorkerPipe};
use packwire_core::text::Quoted;
use packwire_core::wire::{Pace, PacketReader, PacketWriter};
use packwire_core::{Error, ObjectId, Repository, Result};

/// The most that one pkt-line can carry.
const MAX_PACKET_DATA: usize = 65516;

/// The name of the setting, if one is present, that makes an archive run a filter. The sandbox
/// needs to know.
pub(crate) fn program_setting(config: &Config) -> Option<&'static str> {
    let mut keys = config.entries().filter_map(|entry| entry.within("filter"));
    if keys.any(|(_, key)| key == b"smudge" || key == b"process") {
        Some("filter.<driver>")
    } else {
        None
    }
}

pub(super) struct SmudgeFilters<'a> {
    repository: &'a Repository,
    /// The commit or tree that is archived.
    source: ObjectId,
    progress: Relay<'a>,
    client: Option<&'a Pace>,
    /// The long-running filters, by command. `None` for one that has failed its handshake or
    /// answered `abort`, and so is not started again.
    running: HashMap<&'a [u8], Option<FilterProcess>>,
}

impl<'a> SmudgeFilters<'a> {
    pub(super) fn new(
        repository: &'a Repository,
        source: ObjectId,
        progress: Relay<'a>,
        client: Option<&'a Pace>,
    ) -> Self {
        Self {
            repository,
            source,
            progress,
            client,
            running: HashMap::default(),
        }
    }

    /// Filters `data` through `driver`. Returns `None` if the file stays as it is.
    pub(super) fn smudge(
        &mut self,
        driver: &[u8],
        path: &[u8],
        id: &ObjectId,
        data: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        let config = self.repository.config();
        let setting = |name: &[u8]| config.last([b"filter.", driver, b".", name].concat());
        let command = |name| setting(name).map(|entry| entry.string()).transpose();
        let smudged = match (command(b"process")?, command(b"smudge")?) {
            // As in git, `process` overrides `smudge` even if it is empty.
            (Some(b""), _) | (None, Some(b"") | None) => None,
            (Some(line), _) => self.ask_process(line, path, id, data),
            (None, Some(line)) => self.run_once(line, path, data).ok().flatten(),
        };
        if smudged.is_some() {
            return Ok(smudged);
        }

        // A filter is killed when the client disconnects. That is not the filter's failure.
        if let Some(client) = self.client {
            client.check_present().map_err(Error::Connection)?;
        }
        if let Some(required) = setting(b"required")
            && required.boolean()?
        {
            return Err(Error::Setup(format!(
                "{}: smudge filter {} failed",
                Quoted(path),
                Quoted(driver)
            )));
        }
        Ok(None)
    }

    /// Runs the shell command `line`, in which `%f` stands for the path and `%%` for a percent
    /// sign. Returns `None` if the command fails.
    fn run_once(&self, line: &[u8], path: &[u8], data: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let quoted = [b"'", &path.replace("'", r"'\''")[..], b"'"].concat();
        let line = bstr::join(
            "%",
            line.split_str("%%").map(|part| part.replace("%f", &quoted)),
        );

        let mut filter = command(self.repository, &line);
        let (worker, mut input, mut output) =
            Worker::start(filter.stderr(Stdio::piped()), self.client)?;
        let messages = worker.messages()?;
        let progress = self.progress;
        let mut smudged = Vec::new();
        thread::scope(|scope| {
            thread::Builder::new()
                .spawn_scoped(scope, move || hooks::relay_all(messages, progress))?;
            // The result of the write is ignored, because a filter need not read its input.
            let feeder = thread::Builder::new().spawn_scoped(scope, move || input.write_all(data));
            let outcome = feeder.and_then(|_| output.read_to_end(&mut smudged));
            if outcome.is_err() {
                // The scope waits for its threads, which end only when the filter does.
                worker.end();
            }
            outcome
        })?;

        match worker.wait() {
            Ok(status) if status.success() => Ok(Some(smudged)),
            _ => Ok(None),
        }
    }

    /// Sends one file to the long-running filter `line`, which is started on first use.
    fn ask_process(
        &mut self,
        line: &'a [u8],
        path: &[u8],
        id: &ObjectId,
        data: &[u8],
    ) -> Option<Vec<u8>> {
        let running = self
            .running
            .entry(line)
            .or_insert_with(|| FilterProcess::start(self.repository, line, self.client));
        let source = format!("treeish={}", self.source);
        let blob = format!("blob={id}");
        let request = [
            b"command=smudge",
            &[b"pathname=", path].concat()[..],
            source.as_bytes(),
            blob.as_bytes(),
        ];

        match running.as_mut()?.smudge(&request, data) {
            Ok(FilterAnswer::Success(smudged)) => return Some(smudged),
            Ok(FilterAnswer::Error) => {}
            Ok(FilterAnswer::Abort) => *running = None,
            // The next file that needs this filter starts it again.
            Ok(FilterAnswer::Invalid) | Err(_) => {
                self.running.remove(line);
            }
        }
        None
    }
}

fn command(repository: &Repository, line: &[u8]) -> Command {
    let mut command = repository.environment().command("/bin/sh");
    command
        .arg("-c")
        .arg(packwire_core::text::as_path(line))
        .current_dir(repository.git_dir())
        .env("GIT_DIR", ".");
    command
}

/// What a long-running filter answers for one file.
enum FilterAnswer {
    Success(Vec<u8>),
    /// It cannot filter this file.
    Error,
    /// It will filter neither this file nor any later one.
    Abort,
    /// The status is absent or unknown.
    Invalid,
}

/// A filter that speaks git's long-running protocol.
struct FilterProcess {
    worker: Worker,
    /// The filter's input and output. They are closed on drop, which tells the filter to exit.
    pipes: Option<(WorkerPipe, BufReader<WorkerPipe>)>,
}

impl FilterProcess {
    /// Starts the filter and does the handshake. Returns `None` if that fails, or the filter cannot
    /// smudge.
    fn start(repository: &Repository, line: &[u8], client: Option<&Pace>) -> Option<Self> {
        let (worker, input, output) = Worker::start(&mut command(repository, line), client).ok()?;
        let mut process = Self {
            worker,
            pipes: Some((input, BufReader::new(output))),
        };

        let versions: [&[u8]; 2] = [b"git-filter-client", b"version=2"];
        if !process.negotiate(&versions, b"version=2").ok()? {
            return None;
        }
        let capabilities: [&[u8]; 2] = [b"capability=clean", b"capability=smudge"];
        if !process
            .negotiate(&capabilities, b"capability=smudge")
            .ok()?
        {
            return None;
        }
        Some(process)
    }

    /// Sends `offer`, and returns whether the answer has the line `needed`.
    fn negotiate(&mut self, offer: &[&[u8]], needed: &[u8]) -> Result<bool> {
        self.send(offer, None)?;
        let answer = self.receive()?;
        Ok(answer.iter().any(|line| line.trim_ascii_end() == needed))
    }

    /// Sends `lines` and then any `content`, each followed by a flush packet.
    fn send(&mut self, lines: &[&[u8]], content: Option<&[u8]>) -> Result<()> {
        let mut packets = Vec::new();
        let mut writer = PacketWriter::new(&mut packets, None);
        for line in lines {
            writer.line(&[line])?;
        }
        writer.flush_packet()?;
        if let Some(content) = content {
            for piece in content.chunks(MAX_PACKET_DATA) {
                writer.line_without_lf(&[piece])?;
            }
            writer.flush_packet()?;
        }

        let (input, _) = self.pipes.as_mut().ok_or_else(Error::hung_up)?;
        input.write_all(&packets).map_err(Error::Connection)
    }

    /// Reads the payloads up to a flush packet, with any trailing newlines kept.
    fn receive(&mut self) -> Result<Vec<Vec<u8>>> {
        let (_, output) = self.pipes.as_mut().ok_or_else(Error::hung_up)?;
        let mut reader = PacketReader::new(output, None);
        let mut packets = Vec::new();
        while reader.line_before_flush("a filter's answer")?.is_some() {
            packets.push(reader.last_payload().to_vec());
        }
        Ok(packets)
    }

    /// Reads a list of `key=value` lines, and returns the value of its last `status`.
    fn receive_status(&mut self) -> Result<Option<Vec<u8>>> {
        let lines = self.receive()?;
        let status = lines
            .iter()
            .rev()
            .find_map(|line| line.strip_prefix(b"status="));
        Ok(status.map(|status| status.trim_ascii_end().to_vec()))
    }

    /// Sends one file, and reads the answer. Fails if the filter has died.
    fn smudge(&mut self, request: &[&[u8]], data: &[u8]) -> Result<FilterAnswer> {
        self.send(request, Some(data))?;
        let mut status = self.receive_status()?.unwrap_or_default();
        let mut content = Vec::new();
        if status == b"success" {
            content = self.receive()?.concat();
            // A second list follows the content, in which the filter can still report a failure.
            if let Some(final_status) = self.receive_status()? {
                status = final_status;
            }
        }

        Ok(match &status[..] {
            b"success" => FilterAnswer::Success(content),
            b"error" => FilterAnswer::Error,
            b"abort" => FilterAnswer::Abort,
            _ => FilterAnswer::Invalid,
        })
    }
}

impl Drop for FilterProcess {
    fn drop(&mut self) {
        self.pipes = None;
        let _ = self.worker.wait();
    }
}
