//! The states of a repository that the benchmark serves, all made by git.

use std::ffi::OsStr;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use crate::git::Git;

const PUSHES: usize = 50;
const COMMITS_PER_PUSH: usize = 4;
const MANY_REFS: usize = 100_000;

#[derive(Clone, Copy)]
pub(super) enum State {
    /// One pack, as cloned.
    Plain,
    /// Repacked with a bitmap, and with a commit-graph.
    Tuned,
    /// Tuned 200 commits ago, with 50 pushes since.
    Busy,
    /// Plain, with 100,000 packed refs.
    ManyRefs,
    /// The first 100 commits of the first-parent line, tuned.
    Small,
    /// With no objects and no refs.
    Empty,
}

pub(super) struct States {
    pub(super) root: Git,
}

impl States {
    pub(super) fn prepare(root: &Git, source: &Path) -> Result<Self> {
        let states = Self { root: root.clone() };
        let stamp = root.directory.join("made-from");
        if let Ok(earlier) = fs::read(&stamp) {
            ensure!(
                earlier == source.as_os_str().as_encoded_bytes(),
                "{} was made from another repository",
                root.directory.display()
            );
            return Ok(states);
        }
        eprintln!(
            "Making the states of {} in {}",
            source.display(),
            root.directory.display()
        );
        let plain = states.clone_from(source, State::Plain, "--no-local")?;
        plain
            .empty_like(&states.get(State::Empty).directory)?
            .run(["config", "receive.autogc", "false"])?;
        states.make_busy(&plain)?;
        tune(&states.clone_from(&plain.directory, State::Tuned, "--no-hardlinks")?)?;
        add_refs(&states.clone_from(&plain.directory, State::ManyRefs, "--local")?)?;
        let line = plain.run(["rev-list", "--first-parent", "--reverse", "HEAD"])?;
        let small = plain.empty_like(&states.get(State::Small).directory)?;
        let refspec = format!(
            "{}:{}",
            line.lines().nth(99).context("the history is too short")?,
            small.run(["symbolic-ref", "HEAD"])?
        );
        plain.run([
            OsStr::new("push"),
            small.directory.as_os_str(),
            OsStr::new(&refspec),
        ])?;
        tune(&small)?;
        fs::write(stamp, source.as_os_str().as_encoded_bytes())?;
        Ok(states)
    }

    pub(super) fn get(&self, state: State) -> Git {
        self.root.at(match state {
            State::Plain => "plain.git",
            State::Tuned => "tuned.git",
            State::Busy => "busy.git",
            State::ManyRefs => "many-refs.git",
            State::Small => "small.git",
            State::Empty => "empty.git",
        })
    }

    pub(super) fn cache(&self) -> std::path::PathBuf {
        self.root.directory.join("cache")
    }

    fn clone_from(&self, source: &Path, state: State, how: &str) -> Result<Git> {
        let copy = self.get(state);
        let words = [
            "clone",
            "--bare",
            "--config=uploadpack.allowFilter=true",
            "--config=receive.autogc=false",
            how,
        ];
        self.root.run(
            words
                .map(OsStr::new)
                .into_iter()
                .chain([source.as_os_str(), copy.directory.as_os_str()]),
        )?;
        Ok(copy)
    }

    fn make_busy(&self, plain: &Git) -> Result<()> {
        let back = |pushes: usize| format!("HEAD~{}", pushes * COMMITS_PER_PUSH);
        let start = plain
            .run(["rev-parse", "--verify", &back(PUSHES)])
            .context("the history is too short")?;
        let branch = plain.run(["symbolic-ref", "HEAD"])?;
        let busy = self.clone_from(&plain.directory, State::Busy, "--no-hardlinks")?;
        let later_refs = busy.run([
            "for-each-ref",
            "--format=delete %(refname)%00%00",
            "--no-merged",
            &start,
        ])?;
        busy.feed(
            ["update-ref", "--stdin", "-z"],
            later_refs.replace('\n', "").as_bytes(),
        )?;
        busy.run(["update-ref", &branch, &start])?;
        tune(&busy)?;
        for remaining in (0..PUSHES).rev() {
            plain.run([
                OsStr::new("push"),
                busy.directory.as_os_str(),
                OsStr::new(&format!("{}:{branch}", back(remaining))),
            ])?;
        }
        Ok(())
    }
}

fn tune(repository: &Git) -> Result<()> {
    repository.run(["repack", "-adb"])?;
    repository
        .run(["commit-graph", "write", "--reachable"])
        .map(drop)
}

/// Creating this many loose refs takes minutes, so they are appended to the packed file
/// under a header that does not say "sorted", and git writes it again.
fn add_refs(repository: &Git) -> Result<()> {
    let path = repository.directory.join("packed-refs");
    let existing = repository.run(["for-each-ref"])?.lines().count();
    let mut lines = fs::read_to_string(&path)
        .context("the benchmark needs a git that keeps refs in files")?
        .replacen(" sorted", "", 1);
    for (number, commit) in
        (existing..MANY_REFS).zip(repository.run(["rev-list", "HEAD"])?.lines().cycle())
    {
        lines += &format!("{commit} refs/pull/{number}/head\n");
    }
    fs::write(path, lines)?;
    repository.run(["pack-refs", "--all"]).map(drop)
}
