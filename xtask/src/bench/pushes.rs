//! The pushes that the benchmark replays, and the repositories that take them.

use std::collections::BTreeSet;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result};

use crate::git::Git;

/// Every branch and tag of `source`, for an empty repository.
pub(super) fn whole_history(source: &Git) -> Result<Vec<u8>> {
    let zero = "0".repeat(source.run(["rev-parse", "HEAD"])?.len());
    let commands = source.run([
        "for-each-ref",
        &format!("--format={zero} %(objectname) %(refname)"),
        "refs/heads",
        "refs/tags",
    ])?;
    request(
        source,
        &commands,
        &source.run(["rev-parse", "--branches", "--tags"])?,
    )
}

/// A new commit on HEAD that adds a line to a file which HEAD itself changed.
pub(super) fn one_commit(source: &Git) -> Result<Vec<u8>> {
    let scratch = tempfile::tempdir()?;
    let author = source.borrower(scratch.path())?;
    let old = source.run(["rev-parse", "HEAD"])?;
    let branch = source.run(["symbolic-ref", "HEAD"])?;
    let changed = source.run([
        "log",
        "-1",
        "--first-parent",
        "--diff-filter=AM",
        "--name-only",
        "--format=",
        "HEAD",
    ])?;
    let path = changed.lines().next().context("no commit changes a file")?;
    let content = [
        &source.bytes(["cat-file", "blob", &format!("HEAD:{path}")], b"")?[..],
        b"one more line\n",
    ]
    .concat();
    let header = format!(
        "commit {branch}\ncommitter bench <bench@example.com> 2000000000 +0000\ndata 0\nfrom {old}\nM 644 inline {path}\ndata {}\n",
        content.len()
    );
    author.feed(
        ["fast-import", "--quiet"],
        &[header.as_bytes(), &content].concat(),
    )?;
    let new = author.run(["rev-parse", &branch])?;
    request(
        &author,
        &format!("{old} {new} {branch}"),
        &format!("{new}\n^{old}"),
    )
}

fn request(source: &Git, commands: &str, revisions: &str) -> Result<Vec<u8>> {
    let capabilities = format!(
        "\0report-status-v2 side-band-64k quiet object-format={}",
        source.object_format()?
    );
    let mut packets = String::new();
    for (number, line) in commands.lines().enumerate() {
        // Only the first command carries the capabilities.
        let end = if number == 0 { &capabilities[..] } else { "" };
        packets += &format!("{:04x}{line}{end}", 4 + line.len() + end.len());
    }
    let pack = source.bytes(
        [
            "pack-objects",
            "--revs",
            "--thin",
            "--stdout",
            "--delta-base-offset",
            "-q",
        ],
        format!("{revisions}\n").as_bytes(),
    )?;
    Ok([packets.as_bytes(), b"0000", &pack].concat())
}

/// Replaces `target` by a copy of `state`. Hard links are enough, because neither git nor
/// packwire changes a file in place.
pub(super) fn reset(state: &Path, target: &Path) -> Result<()> {
    if target.exists() {
        fs::remove_dir_all(target)?;
    }
    let mut pending = vec![(state.to_owned(), target.to_owned())];
    while let Some((from, to)) = pending.pop() {
        if from.is_dir() {
            fs::create_dir(&to)?;
            pending.extend(
                fs::read_dir(&from)?
                    .flatten()
                    .map(|entry| (entry.path(), to.join(entry.file_name()))),
            );
        } else {
            fs::hard_link(from, to)?;
        }
    }
    // The next run's fsync must not pay for this one's leftovers.
    nix::unistd::syncfs(fs::File::open(target)?)?;
    Ok(())
}

/// The refs and objects that a repository holds after a push.
pub(super) fn contents(target: &Git) -> Result<BTreeSet<String>> {
    let refs = target.run(["for-each-ref", "--format=%(objectname) %(refname)"])?;
    let objects = target.run([
        "cat-file",
        "--batch-all-objects",
        "--batch-check=%(objectname)",
    ])?;
    Ok(refs
        .lines()
        .chain(objects.lines())
        .map(str::to_owned)
        .collect())
}
