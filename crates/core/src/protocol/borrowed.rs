//! The tips of the repositories that we borrow objects from.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Stdio;

use bstr::ByteSlice;

use super::VisibleRefs;
use crate::trace::warn;
use crate::{Error, ObjectId, PathRule, Repository, Result, text};

/// What the refs of the repository's alternates point to.
pub fn borrowed_tips(repository: &Repository) -> Result<Vec<ObjectId>> {
    let mut tips = Vec::new();
    let lenders = repository
        .objects()?
        .alternates()
        .iter()
        .filter(|objects| objects.ends_with("objects"))
        .filter_map(|objects| objects.parent());
    for git_dir in lenders.filter(|git_dir| git_dir.join("refs").is_dir()) {
        add_tips(repository, git_dir, &mut tips)?;
    }
    Ok(tips)
}

fn add_tips(repository: &Repository, git_dir: &Path, tips: &mut Vec<ObjectId>) -> Result<()> {
    let config = repository.config();
    let mut environment = repository.environment().clone();
    environment.leave_repository();
    environment.remove("GIT_NAMESPACE");
    if let Some(line) = config.string("core.alternaterefscommand")? {
        let mut command = environment.shell_command(line);
        let output = command
            .arg(git_dir)
            .current_dir(repository.git_dir())
            .stdin(Stdio::null())
            .stderr(Stdio::inherit())
            .output();
        let output = output.map_err(|error| {
            Error::Setup(format!("cannot run core.alternateRefsCommand: {error}"))
        })?;
        tips.extend(
            output
                .stdout
                .lines()
                .map_while(|line| ObjectId::from_hex(repository.hash(), line)),
        );
        return Ok(());
    }
    // Its refs are only a hint, so one that cannot be opened is passed over.
    let opened = Repository::open(
        git_dir.as_os_str().as_bytes(),
        PathRule::Strict,
        environment,
    );
    let Some(mut lender) = opened
        .ok()
        .filter(|lender| lender.hash() == repository.hash())
    else {
        return Ok(());
    };
    // Warnings would give its path and the names of its refs to a client that may not read it.
    lender.refs.keep_quiet();
    let patterns = config
        .string("core.alternaterefsprefixes")?
        .unwrap_or_default()
        .split(u8::is_ascii_whitespace);
    let patterns: Vec<_> = patterns.filter(|pattern| !pattern.is_empty()).collect();
    let listed = VisibleRefs::all(&lender).for_each(&[b""], |found| {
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

/// As for `git for-each-ref`: a glob, or whole components from the start.
fn matches(pattern: &[u8], name: &[u8]) -> bool {
    name.strip_prefix(pattern)
        .is_some_and(|rest| pattern.ends_with(b"/") || matches!(rest, [] | [b'/', ..]))
        || text::glob_matches(pattern, name, false)
}
