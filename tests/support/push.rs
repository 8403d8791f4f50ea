//! Sending raw pushes to our receive-pack or to git's, and building packs that git would never
//! make.

use std::process::Command;

use sha1::Digest;

use super::{RECEIVE_PACK, Repo, Run, ServerOutput, isolated, raw_id};

/// The all-zero SHA-1 id. As an old value it creates a ref, and as a new value it deletes one.
pub(crate) const ZERO: &str = "0000000000000000000000000000000000000000";

/// One run of receive-pack, ours or git's, that has not started yet.
pub(crate) struct ReceivePack<'r> {
    repo: &'r Repo,
    pub(crate) command: Command,
    /// The capabilities that the first command asks for.
    capabilities: String,
}

/// The status report of a push, taken out of the side-band.
pub(crate) struct StatusReport {
    /// The `unpack` line and the lines for the refs, without the closing flush packet.
    pub(crate) lines: Vec<String>,
    /// The text of band 2: errors, warnings and the output of hooks.
    pub(crate) messages: String,
}

impl<'r> ReceivePack<'r> {
    fn new(repo: &'r Repo, command: Command) -> Self {
        Self {
            repo,
            command,
            capabilities: "report-status side-band-64k".into(),
        }
    }

    /// Our receive-pack.
    pub(crate) fn ours(repo: &'r Repo) -> Self {
        Self::new(repo, isolated(RECEIVE_PACK, repo.home()))
    }

    /// Our receive-pack, started by a shell that first runs `setup`, such as `ulimit -n 16`.
    pub(crate) fn ours_after_shell(repo: &'r Repo, setup: &str) -> Self {
        let mut command = isolated("/bin/sh", repo.home());
        command.args([
            "-c",
            &format!("{setup} && exec \"$0\" \"$@\""),
            RECEIVE_PACK,
        ]);
        Self::new(repo, command)
    }

    /// git's receive-pack, for comparison.
    pub(crate) fn git(repo: &'r Repo) -> Self {
        Self::new(repo, repo.git_command("receive-pack"))
    }

    /// Asks for `capabilities` besides `report-status` and `side-band-64k`.
    pub(crate) fn with_capabilities(mut self, capabilities: &str) -> Self {
        self.capabilities += &format!(" {capabilities}");
        self
    }

    /// Gives the server `settings` as `git -c` would. They are separated by spaces, and replace
    /// those of an earlier call.
    pub(crate) fn config(mut self, settings: &str) -> Self {
        self.command.env(
            "GIT_CONFIG_PARAMETERS",
            settings
                .split_whitespace()
                .map(|setting| format!("'{setting}' "))
                .collect::<String>(),
        );
        self
    }

    /// Encodes a request: `commands`, one on each line, then a flush packet, then `rest` as it is.
    /// The first line that is not a `shallow` line carries the capabilities.
    pub(crate) fn request(&self, commands: &str, rest: &[u8]) -> Vec<u8> {
        let first = commands
            .lines()
            .position(|line| !line.starts_with("shallow "));
        let mut encoded = String::new();
        for (number, line) in commands.lines().enumerate() {
            let mut line = line.to_owned();
            if Some(number) == first {
                line += &format!("\0{}", self.capabilities);
            }
            encoded += &format!("{:04x}{line}", line.len() + 4);
        }
        [encoded.as_bytes(), b"0000", rest].concat()
    }

    /// Returns the complete command, for a test that drives the process itself.
    pub(crate) fn into_command(mut self, flags: &str) -> Command {
        self.command
            .args(flags.split_whitespace())
            .arg(&self.repo.path);
        self.command
    }

    /// Runs the server with `request` as its whole input. The agent is fixed, so that our
    /// advertisement and git's can be compared.
    pub(crate) fn send_raw(self, flags: &str, request: &[u8]) -> ServerOutput {
        let finished = self
            .into_command(flags)
            .env("GIT_USER_AGENT", "same")
            .run(request);
        let mut reply = ServerOutput::parse(&finished.stdout);
        reply.code = finished.code;
        reply.stderr = finished.stderr;
        reply
    }

    /// Sends `commands` and `pack` as one stateless RPC request, and returns the report.
    #[track_caller]
    pub(crate) fn send(self, commands: &str, pack: &[u8]) -> StatusReport {
        let request = self.request(commands, pack);
        StatusReport::from_output(self.send_raw("--stateless-rpc", &request))
    }
}

impl StatusReport {
    /// Takes the report out of `reply`. The server must have exited with success.
    #[track_caller]
    pub(crate) fn from_output(reply: ServerOutput) -> Self {
        let reply = reply.ok();
        assert_eq!(reply.lines, ["0000"], "the side-band must end with a flush");
        let mut lines = ServerOutput::parse(&reply.pack).lines;
        assert_eq!(lines.pop().as_deref(), Some("0000"));
        Self {
            lines,
            messages: reply.progress,
        }
    }

    /// Asserts that the pack was accepted. Returns, for each command, `ok` or the reason in its
    /// `ng` line.
    #[track_caller]
    pub(crate) fn ref_statuses(&self) -> Vec<&str> {
        assert_eq!(self.lines[0], "unpack ok", "{}", self.messages);
        self.lines[1..]
            .iter()
            .map(|line| line.splitn(3, ' ').nth(2).unwrap_or(&line[..2]))
            .collect()
    }

    /// Asserts that the pack was rejected for `reason`, and every command with it.
    #[track_caller]
    pub(crate) fn assert_unpack_failed(&self, reason: &str) {
        assert!(
            self.lines[0].starts_with("unpack ") && self.lines[0].contains(reason),
            "expected {reason:?}, got {:?}",
            self.lines
        );
        assert!(
            self.lines[1..]
                .iter()
                .all(|line| line.starts_with("ng ") && line.ends_with(" unpacker error")),
            "{:?}",
            self.lines
        );
    }
}

/// Builds a SHA-1 pack entry by entry, without checking that the entries are valid.
#[derive(Default)]
pub(crate) struct RawPack {
    count: u32,
    entries: Vec<u8>,
}

impl RawPack {
    // The type numbers in the header of a pack entry.
    pub(crate) const COMMIT: u8 = 1;
    pub(crate) const TREE: u8 = 2;
    pub(crate) const BLOB: u8 = 3;
    pub(crate) const TAG: u8 = 4;
    pub(crate) const RESERVED: u8 = 5;
    pub(crate) const OFS_DELTA: u8 = 6;
    pub(crate) const REF_DELTA: u8 = 7;

    /// The type number of the object type `name`.
    pub(crate) fn type_number(name: &str) -> u8 {
        match name {
            "commit" => Self::COMMIT,
            "tree" => Self::TREE,
            "blob" => Self::BLOB,
            "tag" => Self::TAG,
            _ => panic!("{name} is not an object type"),
        }
    }

    /// A complete pack with no objects.
    pub(crate) fn empty() -> Vec<u8> {
        Self::default().finish()
    }

    /// Adds an entry whose header declares `declared_size`, whatever the length of `data`. `base`
    /// is the encoded offset of an OFS delta's base, the binary id of a REF delta's, or else empty.
    pub(crate) fn entry(
        mut self,
        type_number: u8,
        declared_size: u64,
        base: &[u8],
        data: &[u8],
    ) -> Self {
        // The first byte has the type and four bits of the size. Each further byte has seven bits.
        let mut byte = type_number << 4 | declared_size as u8 & 15;
        let mut rest = declared_size >> 4;
        while rest > 0 {
            self.entries.push(byte | 0x80);
            byte = rest as u8 & 0x7f;
            rest >>= 7;
        }

        let mut buffer = vec![0; data.len() * 2 + 100];
        let (stream, _) =
            zlib_rs::compress_slice(&mut buffer, data, zlib_rs::DeflateConfig::default());
        self.entries.extend([&[byte], base, stream].concat());
        self.count += 1;
        self
    }

    /// Adds the object that `revision` names in `repo`, not as a delta.
    pub(crate) fn object(self, repo: &Repo, revision: &str) -> Self {
        let kind = repo.git(&format!("cat-file -t {revision}"));
        let data = repo
            .git_command(&format!("cat-file {kind} {revision}"))
            .run(b"")
            .stdout;
        self.entry(Self::type_number(&kind), data.len() as u64, b"", &data)
    }

    /// Adds a REF delta whose base has the id `base`.
    pub(crate) fn ref_delta(self, base: &str, delta: &[u8]) -> Self {
        self.entry(Self::REF_DELTA, delta.len() as u64, &raw_id(base), delta)
    }

    /// Returns the pack, with its header and checksum.
    pub(crate) fn finish(self) -> Vec<u8> {
        let body = [
            b"PACK\0\0\0\x02",
            &self.count.to_be_bytes()[..],
            &self.entries,
        ]
        .concat();
        [&body[..], &sha1::Sha1::digest(&body)].concat()
    }
}
