//! The tips of a repository's alternates.
//!
//! Their history is complete and available to the repository, so a peer need not send it. Only
//! the ids are returned, and never the names of an alternate's refs.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Stdio;

use bstr::ByteSlice;

use super::visible::VisibleRefs;
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::hash::ObjectId;
use crate::repository::{PathRule, Repository};
use crate::text;
use crate::trace::warn;

/// Returns the ids that the refs of the repository's alternates point to.
///
/// It obeys `core.alternateRefsCommand` and `core.alternateRefsPrefixes`. An alternate that is only
/// an object directory, with no repository around it, has no tips.
pub fn alternate_tips(repository: &Repository) -> Result<Vec<ObjectId>> {
    let mut tips = Vec::new();
    for objects in repository.objects()?.alternates() {
        if objects.ends_with("objects")
            && let Some(git_dir) = objects.parent()
            && git_dir.join("refs").is_dir()
        {
            add_tips(repository, git_dir, &mut tips)?;
        }
    }
    Ok(tips)
}

/// The former name of [`alternate_tips`].
#[deprecated(note = "renamed to `alternate_tips`")]
pub fn borrowed_tips(repository: &Repository) -> Result<Vec<ObjectId>> {
    alternate_tips(repository)
}

/// Adds the tips of the alternate at `git_dir`.
fn add_tips(repository: &Repository, git_dir: &Path, tips: &mut Vec<ObjectId>) -> Result<()> {
    let mut environment = repository.environment().clone();
    environment.leave_repository();
    environment.remove("GIT_NAMESPACE");

    match repository.config().string("core.alternaterefscommand")? {
        Some(command) => add_tips_from_command(repository, command, git_dir, &environment, tips),
        None => add_tips_from_refs(repository, git_dir, environment, tips),
    }
}

/// The command prints one id on each line. Its output counts up to the first line that is no id.
fn add_tips_from_command(
    repository: &Repository,
    command: &[u8],
    git_dir: &Path,
    environment: &Environment,
    tips: &mut Vec<ObjectId>,
) -> Result<()> {
    let output = environment
        .shell_command(command)
        .arg(git_dir)
        .current_dir(repository.git_dir())
        .stdin(Stdio::null())
        .stderr(Stdio::inherit())
        .output()
        .map_err(|error| Error::Setup(format!("cannot run core.alternateRefsCommand: {error}")))?;

    let lines = output.stdout.lines();
    tips.extend(lines.map_while(|line| ObjectId::from_hex(repository.hash(), line)));
    Ok(())
}

fn add_tips_from_refs(
    repository: &Repository,
    git_dir: &Path,
    environment: Environment,
    tips: &mut Vec<ObjectId>,
) -> Result<()> {
    // The tips only save work, so an alternate that cannot be opened is skipped.
    let path = git_dir.as_os_str().as_bytes();
    let Ok(mut alternate) = Repository::open(path, PathRule::Strict, environment) else {
        return Ok(());
    };
    if alternate.hash() != repository.hash() {
        return Ok(());
    }
    // Warnings would show the alternate's path and ref names to a client that may not read it.
    alternate.refs.keep_quiet();

    let prefixes = repository
        .config()
        .string("core.alternaterefsprefixes")?
        .unwrap_or_default();
    let patterns: Vec<_> = prefixes
        .split(u8::is_ascii_whitespace)
        .filter(|pattern| !pattern.is_empty())
        .collect();
    let listed = VisibleRefs::all(&alternate).for_each(&[b""], |found| {
        if patterns.is_empty() || patterns.iter().any(|pattern| matches(pattern, found.name)) {
            tips.push(found.id);
        }
        Ok(())
    });
    if listed.is_err() {
        warn("ignoring the refs of an alternate, which cannot be read");
    }
    Ok(())
}

/// Matches as `git for-each-ref` does: by whole components from the start, or as a glob.
fn matches(pattern: &[u8], name: &[u8]) -> bool {
    let is_prefix = name
        .strip_prefix(pattern)
        .is_some_and(|rest| pattern.ends_with(b"/") || matches!(rest, [] | [b'/', ..]));
    is_prefix || text::glob_matches(pattern, name, false)
}
