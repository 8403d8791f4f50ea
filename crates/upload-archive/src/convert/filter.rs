//! The operator's smudge filters, such as git-lfs: one run for each file, or one for all.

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

pub(crate) fn program_setting(config: &Config) -> Option<&'static str> {
    let mut keys = config.entries().filter_map(|entry| entry.within("filter"));
    keys.any(|(_, key)| key == b"smudge" || key == b"process")
        .then_some("filter.<driver>")
}

pub(super) struct Filters<'a> {
    repository: &'a Repository,
    /// The commit or tree that is archived.
    source: ObjectId,
    tell: Relay<'a>,
    client: Option<&'a Pace>,
    /// By command. `None` for one that does not smudge, or has failed.
    running: HashMap<&'a [u8], Option<Process>>,
}

impl<'a> Filters<'a> {
    pub(super) fn new(
        repository: &'a Repository,
        source: ObjectId,
        tell: Relay<'a>,
        client: Option<&'a Pace>,
    ) -> Self {
        Self {
            repository,
            source,
            tell,
            client,
            running: HashMap::default(),
        }
    }

    /// `None` if the file stays as it is.
    pub(super) fn smudge(
        &mut self,
        driver: &[u8],
        path: &[u8],
        id: &ObjectId,
        data: &[u8],
    ) -> Result<Option<Vec<u8>>> {
        let config = self.repository.config();
        let setting = |name: &[u8]| config.last([b"filter.", driver, b".", name].concat());
        let command = |name| {
            setting(name)
                .map(|entry| entry.string())
                .transpose()
                .map(|line| line.filter(|line| !line.is_empty()))
        };
        let smudged = match (command(b"process")?, command(b"smudge")?) {
            (Some(line), _) => self.ask_process(line, path, id, data),
            (None, Some(line)) => self.run_once(line, path, data).ok().flatten(),
            (None, None) => None,
        };
        // A filter that was ended because the client has gone did not fail.
        if smudged.is_none()
            && let Some(client) = self.client
        {
            client.check_present().map_err(Error::Connection)?;
        }
        if smudged.is_none() && setting(b"required").map_or(Ok(false), |entry| entry.boolean())? {
            return Err(Error::Setup(format!(
                "{}: smudge filter {} failed",
                Quoted(path),
                Quoted(driver)
            )));
        }
        Ok(smudged)
    }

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
        let tell = self.tell;
        let mut smudged = Vec::new();
        thread::scope(|scope| {
            thread::Builder::new().spawn_scoped(scope, move || hooks::relay_all(messages, tell))?;
            // A filter need not read its input.
            let feeding = thread::Builder::new().spawn_scoped(scope, move || input.write_all(data));
            feeding
                .and_then(|_| output.read_to_end(&mut smudged))
                .inspect_err(|_| worker.end())
        })?;
        Ok(worker
            .wait()
            .is_ok_and(|status| status.success())
            .then_some(smudged))
    }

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
            .or_insert_with(|| Process::start(self.repository, line, self.client));
        let source = format!("treeish={}", self.source);
        let blob = format!("blob={id}");
        let request = [
            b"command=smudge",
            &[b"pathname=", path].concat()[..],
            source.as_bytes(),
            blob.as_bytes(),
        ];
        running
            .as_mut()?
            .smudge(&request, data)
            .inspect_err(|_| *running = None)
            .ok()?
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

/// A filter that speaks git's long-running protocol.
struct Process {
    worker: Worker,
    pipes: Option<(WorkerPipe, BufReader<WorkerPipe>)>,
}

impl Process {
    fn start(repository: &Repository, line: &[u8], client: Option<&Pace>) -> Option<Self> {
        let (worker, input, output) = Worker::start(&mut command(repository, line), client).ok()?;
        let mut process = Self {
            worker,
            pipes: Some((input, BufReader::new(output))),
        };
        let mut offer = |lines: &[&[u8]], needed: &[u8]| {
            process
                .send(lines, None)
                .and_then(|()| process.receive())
                .ok()?
                .iter()
                .find(|line| line.trim_ascii_end() == needed)
                .map(drop)
        };
        offer(&[b"git-filter-client", b"version=2"], b"version=2")?;
        offer(
            &[b"capability=clean", b"capability=smudge"],
            b"capability=smudge",
        )?;
        Some(process)
    }

    fn send(&mut self, lines: &[&[u8]], content: Option<&[u8]>) -> Result<()> {
        let mut packets = Vec::new();
        let mut writer = PacketWriter::new(&mut packets, None);
        lines.iter().try_for_each(|line| writer.line(&[line]))?;
        writer.flush_packet()?;
        if let Some(content) = content {
            content
                .chunks(65516)
                .try_for_each(|piece| writer.line_without_lf(&[piece]))?;
            writer.flush_packet()?;
        }
        self.pipes
            .as_mut()
            .ok_or_else(Error::hung_up)?
            .0
            .write_all(&packets)
            .map_err(Error::Connection)
    }

    /// The packets up to a flush, exactly as they came.
    fn receive(&mut self) -> Result<Vec<Vec<u8>>> {
        let mut reader =
            PacketReader::new(&mut self.pipes.as_mut().ok_or_else(Error::hung_up)?.1, None);
        let mut packets = Vec::new();
        while reader.line_before_flush("a filter's answer")?.is_some() {
            packets.push(reader.last_payload().to_vec());
        }
        Ok(packets)
    }

    fn smudge(&mut self, request: &[&[u8]], data: &[u8]) -> Result<Option<Vec<u8>>> {
        let succeeded = |lines: Vec<Vec<u8>>| {
            lines
                .iter()
                .rev()
                .find_map(|line| line.strip_prefix(b"status="))
                .map(|status| status.trim_ascii_end() == b"success")
        };
        self.send(request, Some(data))?;
        if succeeded(self.receive()?) != Some(true) {
            return Ok(None);
        }
        let content = self.receive()?.concat();
        // It can still change its mind.
        Ok(succeeded(self.receive()?)
            .unwrap_or(true)
            .then_some(content))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.pipes = None;
        let _ = self.worker.wait();
    }
}
