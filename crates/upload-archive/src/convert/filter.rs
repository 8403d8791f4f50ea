//! The operator's smudge filters, such as git-lfs: one run for each file, or one for all.

use std::io::{self, BufReader, Write};
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};

use bstr::ByteSlice;
use foldhash::HashMap;
use packwire_core::config::Config;
use packwire_core::hooks::Relay;
use packwire_core::text::Quoted;
use packwire_core::wire::{PacketReader, PacketWriter};
use packwire_core::{Error, ObjectId, Repository, Result};

pub(crate) fn program_setting(config: &Config) -> Option<&'static str> {
    let mut keys = config.entries().filter_map(|entry| entry.within("filter"));
    keys.any(|(_, key)| key == b"smudge" || key == b"process").then_some("filter.<driver>")
}

pub(super) struct Filters<'a> {
    repository: &'a Repository,
    /// The commit or tree that is archived.
    source: ObjectId,
    tell: Relay<'a>,
    /// By command. `None` for one that does not smudge, or has failed.
    running: HashMap<&'a [u8], Option<Process>>,
}

impl<'a> Filters<'a> {
    pub(super) fn new(repository: &'a Repository, source: ObjectId, tell: Relay<'a>) -> Self {
        Self { repository, source, tell, running: HashMap::default() }
    }

    /// `None` if the file stays as it is.
    pub(super) fn smudge(&mut self, driver: &[u8], path: &[u8], id: &ObjectId, data: &[u8]) -> Result<Option<Vec<u8>>> {
        let config = self.repository.config();
        let setting = |name: &[u8]| config.last([b"filter.", driver, b".", name].concat());
        let command = |name| {
            setting(name).map(|entry| entry.string()).transpose().map(|line| line.filter(|line| !line.is_empty()))
        };
        let smudged = match (command(b"process")?, command(b"smudge")?) {
            (Some(line), _) => self.ask_process(line, path, id, data),
            (None, Some(line)) => self.run_once(line, path, data).ok().flatten(),
            (None, None) => None,
        };
        if smudged.is_none() && setting(b"required").map_or(Ok(false), |entry| entry.boolean())? {
            return Err(Error::Setup(format!("{}: smudge filter {} failed", Quoted(path), Quoted(driver))));
        }
        Ok(smudged)
    }

    fn run_once(&self, line: &[u8], path: &[u8], data: &[u8]) -> io::Result<Option<Vec<u8>>> {
        let quoted = [b"'", &path.replace("'", r"'\''")[..], b"'"].concat();
        let line = bstr::join("%", line.split_str("%%").map(|part| part.replace("%f", &quoted)));
        let output = packwire_core::signing::run(command(self.repository, &line).stderr(Stdio::piped()), data)?;
        (self.tell)(&output.stderr);
        Ok(output.status.success().then_some(output.stdout))
    }

    fn ask_process(&mut self, line: &'a [u8], path: &[u8], id: &ObjectId, data: &[u8]) -> Option<Vec<u8>> {
        let running = self.running.entry(line).or_insert_with(|| Process::start(self.repository, line));
        let (source, blob) = (format!("treeish={}", self.source), format!("blob={id}"));
        let request = [b"command=smudge", &[b"pathname=", path].concat()[..], source.as_bytes(), blob.as_bytes()];
        running.as_mut()?.smudge(&request, data).inspect_err(|_| *running = None).ok()?
    }
}

fn command(repository: &Repository, line: &[u8]) -> Command {
    let mut command = repository.environment().command("/bin/sh");
    command.arg("-c").arg(packwire_core::text::as_path(line)).current_dir(repository.git_dir()).env("GIT_DIR", ".");
    command
}

/// A filter that speaks git's long-running protocol.
struct Process {
    child: Child,
    pipes: Option<(ChildStdin, BufReader<ChildStdout>)>,
}

impl Process {
    fn start(repository: &Repository, line: &[u8]) -> Option<Self> {
        let mut child = command(repository, line).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().ok()?;
        let pipes = child.stdin.take().zip(child.stdout.take().map(BufReader::new));
        let mut process = Self { child, pipes };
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
        offer(&[b"capability=clean", b"capability=smudge"], b"capability=smudge")?;
        Some(process)
    }

    fn send(&mut self, lines: &[&[u8]], content: Option<&[u8]>) -> Result<()> {
        let mut packets = Vec::new();
        let mut writer = PacketWriter::new(&mut packets, None);
        lines.iter().try_for_each(|line| writer.line(&[line]))?;
        writer.flush_packet()?;
        if let Some(content) = content {
            content.chunks(65516).try_for_each(|piece| writer.line_without_lf(&[piece]))?;
            writer.flush_packet()?;
        }
        self.pipes.as_mut().ok_or_else(Error::hung_up)?.0.write_all(&packets).map_err(Error::Connection)
    }

    /// The packets up to a flush, exactly as they came.
    fn receive(&mut self) -> Result<Vec<Vec<u8>>> {
        let mut reader = PacketReader::new(&mut self.pipes.as_mut().ok_or_else(Error::hung_up)?.1, None);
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
        Ok(succeeded(self.receive()?).unwrap_or(true).then_some(content))
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.pipes = None;
        let _ = self.child.wait();
    }
}
