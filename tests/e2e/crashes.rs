//! A push or a fetch must leave the repository intact if it is killed, or if the disk is full or
//! fails, at any system call that changes a file. strace injects the faults.
//!
//! Each call gets one of the three faults. With `PACKWIRE_TEST_EVERY_FAULT=1` it gets all three.

use std::collections::HashMap;
use std::fs;
use std::path::PathBuf;
use std::process::Command;

use super::locate;
use crate::support::{
    DAEMON, FETCH_PACK, Finished, RECEIVE_PACK, ReceivePack, Repo, Run, ServerProcess, ZERO,
    free_port, isolated,
};

/// The system calls that are traced. strace ignores one marked `?` on a machine that lacks it.
const CALLS: &str = "openat,write,writev,pwrite64,ftruncate,fsync,fdatasync,fchmod,?chmod,fchmodat,?mkdir,mkdirat,\
    ?rename,?renameat,renameat2,?link,linkat,?unlink,unlinkat,?rmdir";
const FAULTS: [&str; 3] = ["signal=KILL", "error=ENOSPC", "error=EIO"];

/// A run of a program that can be repeated, each time in a fresh copy of `template`.
struct TracedRun {
    template: Repo,
    program: &'static str,
    arguments: Vec<String>,
    input: Vec<u8>,
}

/// One system call in a trace.
struct SystemCall {
    name: String,
    /// The call's number among those of the same name in its thread, which is how strace selects a
    /// call for injection.
    ordinal: usize,
    /// The call as strace printed it.
    text: String,
}

impl TracedRun {
    fn fresh_copy(&self) -> Repo {
        let copy = self.template.at("copy.git");
        let _ = fs::remove_dir_all(&copy.path);
        Command::new("cp")
            .arg("-a")
            .args([&self.template.path, &copy.path])
            .run(b"")
            .ok();
        copy
    }

    /// Runs the program without strace.
    fn run(&self, repo: &Repo) -> Finished {
        isolated(self.program, repo.home())
            .args(&self.arguments)
            .current_dir(&repo.path)
            .run(&self.input)
    }

    /// Runs the program under strace, with the option `injection` if there is one. Returns the
    /// trace too.
    fn trace(&self, repo: &Repo, injection: Option<String>) -> (Finished, String) {
        let log = repo.home().join("trace");
        let mut strace = isolated(locate("strace", "strace"), repo.home());
        strace
            .args([
                "-f",
                "-y",
                "-s",
                "200",
                "-e",
                &format!("trace={CALLS}"),
                "-o",
            ])
            .arg(&log)
            .args(injection);
        let finished = strace
            .arg(self.program)
            .args(&self.arguments)
            .current_dir(&repo.path)
            .run(&self.input);
        (finished, fs::read_to_string(log).unwrap())
    }

    /// The system calls of a run without faults.
    fn calls(&self, repo: &Repo) -> Vec<SystemCall> {
        let (finished, trace) = self.trace(repo, None);
        finished.ok();
        let mut counts = HashMap::new();
        let call = |line: &str| {
            let (thread, text) = line.split_once(' ')?;
            let name = text
                .trim_start()
                .split_once('(')
                .filter(|(name, _)| !name.contains(' '))?
                .0;
            let count = counts.entry(format!("{thread} {name}")).or_insert(0);
            *count += 1;
            Some(SystemCall {
                name: name.into(),
                ordinal: *count,
                text: text.trim_start().into(),
            })
        };
        trace.lines().filter_map(call).collect()
    }

    /// Repeats the run with a fault at each call that changes a file. `check` gets the repository
    /// and the result of each such run.
    fn try_faults(&self, check: impl Fn(&Repo, &Finished)) {
        let calls = self.calls(&self.fresh_copy());
        let changes: Vec<_> = calls.iter().filter(|call| call.changes_a_file()).collect();
        assert!(changes.len() >= 8);
        for (number, call) in changes.iter().enumerate() {
            let is_all = std::env::var_os("PACKWIRE_TEST_EVERY_FAULT").is_some();
            let faults = if is_all {
                &FAULTS[..]
            } else {
                std::slice::from_ref(&FAULTS[number % FAULTS.len()])
            };
            for fault in faults {
                println!("{fault} at {}", call.text);
                let repo = self.fresh_copy();
                let (finished, trace) = self.trace(
                    &repo,
                    Some(format!(
                        "--inject={}:{fault}:when={}",
                        call.name, call.ordinal
                    )),
                );
                assert!(
                    trace.contains("(INJECTED)") || trace.contains("killed by SIGKILL"),
                    "{trace}"
                );
                repo.git("fsck --full --no-dangling");
                if finished.code.is_some() && !call.name.contains("unlink") && call.name != "rmdir"
                {
                    assert_eq!(
                        [repo.files(".lock"), repo.files("tmp_pack")].concat(),
                        Vec::<PathBuf>::new()
                    );
                }
                check(&repo, &finished);
            }
        }
    }
}

impl SystemCall {
    fn changes_a_file(&self) -> bool {
        match self.name.as_str() {
            "openat" => self.text.contains("O_CREAT"),
            "write" | "writev" => self.text.split(',').next().unwrap().contains("copy.git"),
            _ => true,
        }
    }

    fn syncs(&self, path_part: &str) -> bool {
        self.name.ends_with("sync") && self.text.contains(path_part)
    }

    /// The two paths of a successful rename or link.
    fn moved(&self) -> Option<(&str, &str)> {
        let mut paths = self.text.split('"').skip(1).step_by(2);
        let is_move = (self.name.starts_with("rename") || self.name.starts_with("link"))
            && !self.text.contains("= -1");
        if !is_move {
            return None;
        }
        paths.next().zip(paths.next())
    }
}

/// Creates a source with four commits, and a template repository that has the first two.
fn source_and_template(format: &str, unpack_limit: u32) -> (Repo, Vec<String>, Repo) {
    let (source, commits) = Repo::linear(4);
    let template = source.init_sibling("template.git", &format!("--ref-format={format}"));
    let old = &commits[1];
    source.git(&format!(
        "push ../template.git {old}:refs/heads/main {old}:refs/heads/gone"
    ));
    template.git("pack-refs --all");
    for setting in [
        &format!("transfer.unpackLimit {unpack_limit}"),
        "core.fsync committed",
        "core.logAllRefUpdates true",
    ] {
        template.git(&format!("config {setting}"));
    }
    template.git("config receive.autogc false");
    (source, commits, template)
}

/// The name of a ref, its old value and its new value.
type UpdateTriple = [String; 3];

/// A push that updates, creates and deletes a ref.
fn push_job(format: &str, unpack_limit: u32) -> (TracedRun, [UpdateTriple; 3]) {
    let (source, commits, template) = source_and_template(format, unpack_limit);
    let updates = [
        ["refs/heads/main", &commits[1], &commits[3]],
        ["refs/heads/new/topic", ZERO, &commits[2]],
        ["refs/heads/gone", &commits[1], ZERO],
    ]
    .map(|update| update.map(str::to_owned));
    let commands: String = updates
        .iter()
        .map(|[name, old, new]| format!("{old} {new} {name}\n"))
        .collect();
    let input = ReceivePack::ours(&template).request(
        &commands,
        &source.thin_pack(&format!("main ^{}", commits[1])),
    );
    (
        TracedRun {
            template,
            program: RECEIVE_PACK,
            arguments: vec!["--stateless-rpc".into(), ".".into()],
            input,
        },
        updates,
    )
}

/// The current value of each ref in `updates`, or the zero id if the ref does not exist.
fn values(repo: &Repo, updates: &[UpdateTriple; 3]) -> [String; 3] {
    let refs = repo.refs();
    let value = |name: &str| {
        refs.lines()
            .find_map(|line| line.strip_suffix(name))
            .unwrap_or(ZERO)
            .trim()
            .to_owned()
    };
    updates.each_ref().map(|[name, ..]| value(name))
}

fn push_survives(format: &str, unpack_limit: u32) {
    let (job, updates) = push_job(format, unpack_limit);
    job.try_faults(|repo, finished| {
        let report = String::from_utf8_lossy(&finished.stdout);
        for ([name, old, new], value) in updates.iter().zip(values(repo, &updates)) {
            assert!(
                value == *new || value == *old && !report.contains(&format!("ok {name}")),
                "{name}: {report}"
            );
        }
        let next = job.run(repo).ok();
        let is_done = values(repo, &updates) == updates.each_ref().map(|[.., new]| new.clone());
        assert!(
            is_done || next.contains(".lock") && !repo.files(".lock").is_empty(),
            "{next}"
        );
        repo.git("fsck --full --no-dangling");
    });
}

#[test]
fn a_push_into_ref_files_survives_a_fault_at_every_call() {
    push_survives("files", 100);
    push_survives("files", 1);
}

#[test]
fn a_push_into_a_reftable_survives_a_fault_at_every_call() {
    push_survives("reftable", 1);
}

#[test]
fn a_fetch_survives_a_fault_at_every_call() {
    for (format, unpack_limit, depth) in [("files", 100, None), ("reftable", 1, Some("--depth=1"))]
    {
        let (source, commits, template) = source_and_template(format, unpack_limit);
        let words = ["--thin", "--no-progress"].into_iter().chain(depth);
        let mut arguments: Vec<_> = words.map(str::to_owned).collect();
        // The server runs outside strace, so that the faults affect only the client.
        let port = free_port();
        let flags = format!("--export-all --listen=127.0.0.1 --port={port}");
        let _daemon = ServerProcess::start(&mut source.program(DAEMON, &flags), port);
        arguments.extend([
            format!("git://127.0.0.1:{port}{}", source.path.display()),
            "refs/heads/main".into(),
        ]);
        let job = TracedRun {
            template,
            program: FETCH_PACK,
            arguments,
            input: Vec::new(),
        };
        let walk = format!("rev-list --objects {}", commits[3]);
        job.try_faults(|repo, finished| {
            if String::from_utf8_lossy(&finished.stdout).contains(&commits[3]) {
                repo.git(&walk);
            }
            let next = job.run(repo);
            if repo.files("shallow.lock").is_empty() {
                next.ok();
                repo.git(&walk);
            } else {
                next.fails_with("shallow.lock");
            }
        });
    }
}

#[test]
fn objects_and_then_refs_are_on_disk_before_the_push_is_acknowledged() {
    for (format, unpack_limit) in [("files", 100), ("files", 1), ("reftable", 1)] {
        let (job, _) = push_job(format, unpack_limit);
        let calls = job.calls(&job.fresh_copy());
        let acknowledged = calls
            .iter()
            .position(|call| call.text.contains("ok refs/heads/main"))
            .unwrap();
        let moves = |directory: &'static str| {
            let into = move |(at, call): (usize, &SystemCall)| {
                let (_, to) = call
                    .moved()
                    .filter(|(_, to)| to.contains(directory) && !to.contains("tmp_objdir"))?;
                Some((at, to.to_owned()))
            };
            calls
                .iter()
                .enumerate()
                .filter_map(into)
                .collect::<Vec<_>>()
        };
        let objects = moves("objects/");
        let refs = moves(if format == "files" {
            "refs/heads/"
        } else {
            "reftable/"
        });
        assert!(objects.len() >= 3 && refs.len() >= 2);

        // A file's content must be synced before its rename, and its directory must be synced
        // before anything relies on the new name.
        for (moves, deadline) in [(&objects, refs[0].0), (&refs, acknowledged)] {
            for (at, to) in moves.iter().filter(|(at, _)| *at < acknowledged) {
                let directory = to.rsplit('/').nth(1).unwrap();
                assert!(
                    calls[*at..deadline]
                        .iter()
                        .any(|call| call.syncs(&format!("/{directory}>"))),
                    "{to}"
                );
            }
        }
        let written = |call: &SystemCall| {
            if !call.name.contains("write") {
                return None;
            }
            let path = call.text.split(['<', '>']).nth(1)?;
            // The spool of a pack that becomes loose objects is thrown away.
            let is_scratch =
                path.ends_with(".keep") || path.ends_with("tmp_pack") && unpack_limit > 1;
            let is_vital = path.contains("copy.git") && !path.contains("/logs/") && !is_scratch;
            if is_vital {
                Some(path.to_owned())
            } else {
                None
            }
        };
        for (at, path) in calls[..acknowledged]
            .iter()
            .enumerate()
            .filter_map(|(at, call)| Some((at, written(call)?)))
        {
            let deadline = if path.contains("objects/") {
                objects[0].0
            } else {
                acknowledged
            };
            assert!(
                calls[at..deadline].iter().any(|call| call.syncs(&path)),
                "{path} was not synced"
            );
        }
    }
}
