//! Sending raw requests to our upload-pack or to git's, and parsing the replies.

use std::ffi::OsStr;
use std::process::Command;

use super::{Ids, Repo, Run, UPLOAD_PACK, isolated};

/// Encodes each non-empty line of `lines` as a pkt-line. The lines `0000`, `0001` and `0002` become
/// flush, delimiter and response-end packets.
pub(crate) fn pkt_lines(lines: &str) -> Vec<u8> {
    let packet = |line: &str| match line {
        "0000" | "0001" | "0002" => line.to_owned(),
        _ => format!("{:04x}{line}\n", line.len() + 5),
    };
    lines
        .lines()
        .filter(|line| !line.is_empty())
        .map(packet)
        .collect::<String>()
        .into_bytes()
}

/// Encodes a protocol version 2 request. `arguments` has one argument on each line.
pub(crate) fn v2_request(repo: &Repo, command: &str, arguments: &str) -> Vec<u8> {
    pkt_lines(&format!(
        "command={command}\nobject-format={}\n0001\n{arguments}\n0000",
        repo.git("rev-parse --show-object-format")
    ))
}

/// Sends our upload-pack a version 2 `fetch` with `arguments` and `done`.
pub(crate) fn fetch(repo: &Repo, arguments: &str) -> ServerOutput {
    UploadPack::ours(repo).fetch(arguments)
}

/// One run of upload-pack, ours or git's, that has not started yet.
pub(crate) struct UploadPack<'r> {
    repo: &'r Repo,
    pub(crate) command: Command,
}

impl<'r> UploadPack<'r> {
    /// Our upload-pack, with no git on its `PATH`.
    pub(crate) fn ours(repo: &'r Repo) -> Self {
        Self {
            repo,
            command: isolated(UPLOAD_PACK, repo.home()),
        }
        .env("PATH", "/nonexistent")
    }

    /// Our upload-pack, started by a shell that first runs `setup`, such as `ulimit -n 16`.
    pub(crate) fn ours_after_shell(repo: &'r Repo, setup: &str) -> Self {
        let mut command = isolated("/bin/sh", repo.home());
        command.args(["-c", &format!("{setup} && exec \"$0\" \"$@\""), UPLOAD_PACK]);
        Self { repo, command }
    }

    /// git's upload-pack, for comparison.
    pub(crate) fn git(repo: &'r Repo) -> Self {
        Self {
            repo,
            command: repo.git_command("upload-pack"),
        }
    }

    /// Sets a variable in the server's environment.
    pub(crate) fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// Gives the server `settings` as `git -c` would. They are separated by spaces, and replace
    /// those of an earlier call.
    pub(crate) fn config(self, settings: &str) -> Self {
        self.env(
            "GIT_CONFIG_PARAMETERS",
            settings
                .split_whitespace()
                .map(|setting| format!("'{setting}' "))
                .collect::<String>(),
        )
    }

    /// Returns the complete command, for a test that drives the process itself.
    pub(crate) fn into_command(mut self, version: u8, flags: &str) -> Command {
        self.command
            .env("GIT_PROTOCOL", format!("version={version}"))
            .args(flags.split_whitespace())
            .arg(&self.repo.path);
        self.command
    }

    /// Runs the server in protocol `version`, with `request` as its whole input.
    pub(crate) fn send_raw(self, version: u8, flags: &str, request: &[u8]) -> ServerOutput {
        let finished = self.into_command(version, flags).run(request);
        ServerOutput {
            code: finished.code,
            stderr: finished.stderr,
            ..ServerOutput::parse(&finished.stdout)
        }
    }

    /// Asks only for the advertisement. The agent is fixed, so that ours and git's can be compared.
    pub(crate) fn advertise(self, version: u8) -> ServerOutput {
        self.env("GIT_USER_AGENT", "same")
            .send_raw(version, "--advertise-refs", b"")
    }

    /// Sends `lines` as one stateless RPC request of protocol version 0.
    pub(crate) fn stateless_v0(self, lines: &str) -> ServerOutput {
        self.send_raw(0, "--stateless-rpc", &pkt_lines(lines))
    }

    /// Sends `lines` in a stateful version 0 session, and drops the advertisement from the reply.
    pub(crate) fn stateful_v0(self, lines: &str) -> ServerOutput {
        let mut reply = self.send_raw(0, "", &pkt_lines(lines));
        let first_flush = reply.lines.iter().position(|line| line == "0000").unwrap();
        reply.lines.drain(..=first_flush);
        reply
    }

    /// Sends one version 2 command. `arguments` has one argument on each line.
    pub(crate) fn call_v2(self, command: &str, arguments: &str) -> ServerOutput {
        let request = v2_request(self.repo, command, arguments);
        self.send_raw(2, "--stateless-rpc", &request)
    }

    /// Sends a version 2 `fetch` with `arguments` and `done`.
    pub(crate) fn fetch(self, arguments: &str) -> ServerOutput {
        self.call_v2("fetch", &format!("{arguments}\ndone"))
    }
}

/// What a server sent, split by side-band channel, and how the server ended.
#[derive(Default)]
pub(crate) struct ServerOutput {
    pub(crate) code: Option<i32>,
    pub(crate) stderr: String,
    /// Every packet outside the side-band, without its LF. A flush packet appears as `0000`.
    pub(crate) lines: Vec<String>,
    /// The data of band 1, or the pack that follows the packets if there is no side-band.
    pub(crate) pack: Vec<u8>,
    /// The text of band 2.
    pub(crate) progress: String,
    /// The text of band 3.
    pub(crate) fatal: String,
    /// The length of the longest pkt-line, with its four length digits.
    pub(crate) longest_packet: usize,
}

impl ServerOutput {
    /// Parses a server's output. Fails unless it is only pkt-lines, perhaps followed by a pack.
    pub(crate) fn parse(mut bytes: &[u8]) -> Self {
        let mut reply = Self::default();
        while !bytes.is_empty() && !bytes.starts_with(b"PACK") {
            let digits = str::from_utf8(bytes.split_off(..4).unwrap()).unwrap();
            let len = usize::from_str_radix(digits, 16).unwrap();
            reply.longest_packet = reply.longest_packet.max(len);
            match bytes.split_off(..len.saturating_sub(4)).unwrap() {
                [] => reply.lines.push(digits.to_owned()),
                [1, data @ ..] => reply.pack.extend_from_slice(data),
                [2, text @ ..] => reply.progress += &String::from_utf8_lossy(text),
                [3, text @ ..] => reply.fatal += &String::from_utf8_lossy(text),
                line => reply.lines.push(
                    String::from_utf8_lossy(line)
                        .trim_end_matches('\n')
                        .to_owned(),
                ),
            }
        }
        reply.pack.extend_from_slice(bytes);
        reply
    }

    /// Asserts that the server succeeded.
    #[track_caller]
    pub(crate) fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self
    }

    /// Asserts that the server succeeded, and returns the ids in its pack, which must not be thin.
    #[track_caller]
    pub(crate) fn sent_objects(self, repo: &Repo) -> Ids {
        repo.objects_in_pack(&self.ok().pack, false)
    }

    /// Asserts that the request failed before any pack was sent, and that `reason` is both in an
    /// `ERR` packet and on standard error.
    #[track_caller]
    pub(crate) fn assert_refused(self, reason: &str) {
        let last = self.lines.last().map_or("", String::as_str);
        assert!(
            last.starts_with("ERR ") && last.contains(reason),
            "expected {reason:?}, got {last:?} and {:?}",
            self.stderr
        );
        assert!(
            self.stderr.contains(reason) && self.pack.is_empty(),
            "{}",
            self.stderr
        );
        assert_eq!(self.code, Some(128));
    }

    /// Asserts that the server failed while it made the pack, that `reason` is both in band 2 and
    /// on standard error, and that git rejects whatever part of the pack was sent.
    #[track_caller]
    pub(crate) fn assert_aborted(self, repo: &Repo, reason: &str) {
        assert!(
            self.progress.contains(reason) && self.stderr.contains(reason),
            "expected {reason:?}, got {:?}",
            self.stderr
        );
        assert!(self.fatal.starts_with("aborting"));
        assert_eq!(self.code, Some(128));
        assert_ne!(
            repo.git_command("unpack-objects -n").run(&self.pack).code,
            Some(0)
        );
    }

    /// The number after `label` in the last progress line, which starts with `Total`.
    #[track_caller]
    pub(crate) fn pack_statistic(&self, label: &str) -> u32 {
        let line = self.progress.lines().last().unwrap();
        let (_, after_label) = line.split_once(label).unwrap();
        let digits = after_label
            .trim_start()
            .split([' ', ')', ','])
            .next()
            .unwrap();
        digits.parse().unwrap()
    }
}
