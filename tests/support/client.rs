//! Sending raw requests to our server or to git's.

use std::ffi::OsStr;
use std::process::Command;

use super::{Ids, Repo, Run, UPLOAD_PACK, isolated};

/// One packet for each line. `0000`, `0001` and `0002` stand for themselves.
pub(crate) fn packets(lines: &str) -> Vec<u8> {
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

pub(crate) fn v2(repo: &Repo, command: &str, arguments: &str) -> Vec<u8> {
    packets(&format!(
        "command={command}\nobject-format={}\n0001\n{arguments}\n0000",
        repo.git("rev-parse --show-object-format")
    ))
}

/// Our answer to a version 2 fetch that ends with `done`.
pub(crate) fn fetch(repo: &Repo, arguments: &str) -> Reply {
    Server::ours(repo).fetch(arguments)
}

pub(crate) struct Server<'r> {
    repo: &'r Repo,
    pub(crate) command: Command,
}

impl<'r> Server<'r> {
    pub(crate) fn ours(repo: &'r Repo) -> Self {
        Self {
            repo,
            command: isolated(UPLOAD_PACK, repo.home()),
        }
        .env("PATH", "/nonexistent")
    }

    /// Ours, under the limits of shell commands such as `ulimit -n 16`.
    pub(crate) fn ours_limited(repo: &'r Repo, limits: &str) -> Self {
        let mut command = isolated("/bin/sh", repo.home());
        command.args([
            "-c",
            &format!("{limits} && exec \"$0\" \"$@\""),
            UPLOAD_PACK,
        ]);
        Self { repo, command }
    }

    pub(crate) fn git(repo: &'r Repo) -> Self {
        Self {
            repo,
            command: repo.command("upload-pack"),
        }
    }

    pub(crate) fn env(mut self, name: &str, value: impl AsRef<OsStr>) -> Self {
        self.command.env(name, value);
        self
    }

    /// Settings as `git -c` passes them, separated by spaces.
    pub(crate) fn config(self, settings: &str) -> Self {
        self.env(
            "GIT_CONFIG_PARAMETERS",
            settings
                .split_whitespace()
                .map(|setting| format!("'{setting}' "))
                .collect::<String>(),
        )
    }

    pub(crate) fn prepare(mut self, version: u8, flags: &str) -> Command {
        self.command
            .env("GIT_PROTOCOL", format!("version={version}"))
            .args(flags.split_whitespace())
            .arg(&self.repo.path);
        self.command
    }

    pub(crate) fn ask(self, version: u8, flags: &str, request: &[u8]) -> Reply {
        let finished = self.prepare(version, flags).run(request);
        Reply {
            code: finished.code,
            stderr: finished.stderr,
            ..Reply::parse(&finished.stdout)
        }
    }

    pub(crate) fn advertise(self, version: u8) -> Reply {
        self.env("GIT_USER_AGENT", "same")
            .ask(version, "--advertise-refs", b"")
    }

    pub(crate) fn stateless_v0(self, lines: &str) -> Reply {
        self.ask(0, "--stateless-rpc", &packets(lines))
    }

    /// A stateful conversation. The advertisement is taken off the reply.
    pub(crate) fn stateful_v0(self, lines: &str) -> Reply {
        let mut reply = self.ask(0, "", &packets(lines));
        reply
            .lines
            .drain(..=reply.lines.iter().position(|line| line == "0000").unwrap());
        reply
    }

    pub(crate) fn call(self, command: &str, arguments: &str) -> Reply {
        let request = v2(self.repo, command, arguments);
        self.ask(2, "--stateless-rpc", &request)
    }

    pub(crate) fn fetch(self, arguments: &str) -> Reply {
        self.call("fetch", &format!("{arguments}\ndone"))
    }
}

#[derive(Default)]
pub(crate) struct Reply {
    pub(crate) code: Option<i32>,
    pub(crate) stderr: String,
    /// Every packet outside the side-band, without its LF.
    pub(crate) lines: Vec<String>,
    pub(crate) pack: Vec<u8>,
    pub(crate) progress: String,
    pub(crate) fatal: String,
    pub(crate) longest_packet: usize,
}

impl Reply {
    /// Fails unless `bytes` are nothing but protocol.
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

    #[track_caller]
    pub(crate) fn ok(self) -> Self {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        self
    }

    /// The objects of a successful reply's pack, which must not be thin.
    #[track_caller]
    pub(crate) fn ids(self, repo: &Repo) -> Ids {
        repo.ids_in(&self.ok().pack, false)
    }

    /// The request failed before any pack, and both the client and the log were told why.
    #[track_caller]
    pub(crate) fn refused(self, reason: &str) {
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

    /// The pack failed, the client was told why, and what it got is no whole pack.
    #[track_caller]
    pub(crate) fn aborted(self, repo: &Repo, reason: &str) {
        assert!(
            self.progress.contains(reason) && self.stderr.contains(reason),
            "expected {reason:?}, got {:?}",
            self.stderr
        );
        assert!(self.fatal.starts_with("aborting"));
        assert_eq!(self.code, Some(128));
        assert_ne!(
            repo.command("unpack-objects -n").run(&self.pack).code,
            Some(0)
        );
    }

    /// The number after `label` in the closing `Total` line.
    #[track_caller]
    pub(crate) fn total(&self, label: &str) -> u32 {
        let line = self.progress.lines().last().unwrap();
        line.split_once(label)
            .unwrap()
            .1
            .trim_start()
            .split([' ', ')', ','])
            .next()
            .unwrap()
            .parse()
            .unwrap()
    }
}
