//! Sending raw pushes, with packs that git would never make, to our server or to git's.

use std::process::Command;

use sha1::Digest;

use super::{RECEIVE_PACK, Reply, Repo, Run, isolated, raw_id};

pub(crate) const ZERO: &str = "0000000000000000000000000000000000000000";

pub(crate) struct Push<'r> {
    repo: &'r Repo,
    pub(crate) command: Command,
    capabilities: String,
}

/// A push's reply, with its report taken out of the side-band.
pub(crate) struct Report {
    pub(crate) lines: Vec<String>,
    pub(crate) messages: String,
}

impl<'r> Push<'r> {
    fn new(repo: &'r Repo, command: Command) -> Self {
        Self {
            repo,
            command,
            capabilities: "report-status side-band-64k".into(),
        }
    }

    pub(crate) fn ours(repo: &'r Repo) -> Self {
        Self::new(repo, isolated(RECEIVE_PACK, repo.home()))
    }

    /// Ours, after shell commands such as `ulimit -n 16`.
    pub(crate) fn ours_after(repo: &'r Repo, setup: &str) -> Self {
        let mut command = isolated("/bin/sh", repo.home());
        command.args([
            "-c",
            &format!("{setup} && exec \"$0\" \"$@\""),
            RECEIVE_PACK,
        ]);
        Self::new(repo, command)
    }

    pub(crate) fn git(repo: &'r Repo) -> Self {
        Self::new(repo, repo.command("receive-pack"))
    }

    pub(crate) fn with(mut self, capabilities: &str) -> Self {
        self.capabilities += &format!(" {capabilities}");
        self
    }

    /// Settings as `git -c` passes them, separated by spaces.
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

    /// `commands` has one on each line.
    pub(crate) fn request(&self, commands: &str, rest: &[u8]) -> Vec<u8> {
        let first = commands
            .lines()
            .position(|line| !line.starts_with("shallow "));
        let packet = |(number, line): (usize, &str)| {
            let line = if Some(number) == first {
                format!("{line}\0{}", self.capabilities)
            } else {
                line.to_owned()
            };
            format!("{:04x}{line}", line.len() + 4)
        };
        [
            commands
                .lines()
                .enumerate()
                .map(packet)
                .collect::<String>()
                .as_bytes(),
            b"0000",
            rest,
        ]
        .concat()
    }

    pub(crate) fn prepare(mut self, flags: &str) -> Command {
        self.command
            .args(flags.split_whitespace())
            .arg(&self.repo.path);
        self.command
    }

    pub(crate) fn raw(self, flags: &str, request: &[u8]) -> Reply {
        let finished = self
            .prepare(flags)
            .env("GIT_USER_AGENT", "same")
            .run(request);
        let mut reply = Reply::parse(&finished.stdout);
        reply.code = finished.code;
        reply.stderr = finished.stderr;
        reply
    }

    #[track_caller]
    pub(crate) fn send(self, commands: &str, pack: &[u8]) -> Report {
        let request = self.request(commands, pack);
        Report::of(self.raw("--stateless-rpc", &request))
    }
}

impl Report {
    #[track_caller]
    pub(crate) fn of(reply: Reply) -> Self {
        let reply = reply.ok();
        assert_eq!(reply.lines, ["0000"], "the side-band must end with a flush");
        let mut lines = Reply::parse(&reply.pack).lines;
        assert_eq!(lines.pop().as_deref(), Some("0000"));
        Self {
            lines,
            messages: reply.progress,
        }
    }

    /// Each command's `ok`, or the reason in its `ng`. The pack must have been accepted.
    #[track_caller]
    pub(crate) fn verdicts(&self) -> Vec<&str> {
        assert_eq!(self.lines[0], "unpack ok", "{}", self.messages);
        self.lines[1..]
            .iter()
            .map(|line| line.splitn(3, ' ').nth(2).unwrap_or(&line[..2]))
            .collect()
    }

    #[track_caller]
    pub(crate) fn unpack_failed(&self, reason: &str) {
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

/// A SHA-1 pack, built entry by entry.
#[derive(Default)]
pub(crate) struct RawPack {
    count: u32,
    entries: Vec<u8>,
}

impl RawPack {
    pub(crate) fn empty() -> Vec<u8> {
        Self::default().finish()
    }

    /// `base` is what stands between the header and the data of a delta.
    pub(crate) fn entry(
        mut self,
        type_number: u8,
        declared_size: u64,
        base: &[u8],
        data: &[u8],
    ) -> Self {
        let mut byte = type_number << 4 | declared_size as u8 & 15;
        let mut rest = declared_size >> 4;
        while rest > 0 {
            self.entries.push(byte | 0x80);
            byte = rest as u8 & 0x7f;
            rest = rest >> 7;
        }
        let mut buffer = vec![0; data.len() * 2 + 100];
        let (stream, _) =
            zlib_rs::compress_slice(&mut buffer, data, zlib_rs::DeflateConfig::default());
        self.entries.extend([&[byte], base, stream].concat());
        self.count += 1;
        self
    }

    /// An object of `repo`, whole.
    pub(crate) fn object(self, repo: &Repo, revision: &str) -> Self {
        let kind = repo.git(&format!("cat-file -t {revision}"));
        let data = repo
            .command(&format!("cat-file {kind} {revision}"))
            .run(b"")
            .stdout;
        self.entry(
            ["", "commit", "tree", "blob", "tag"]
                .iter()
                .position(|name| *name == kind)
                .unwrap() as u8,
            data.len() as u64,
            b"",
            &data,
        )
    }

    pub(crate) fn delta_on(self, base: &str, delta: &[u8]) -> Self {
        self.entry(7, delta.len() as u64, &raw_id(base), delta)
    }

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
