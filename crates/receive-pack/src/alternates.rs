//! The tips of the repositories that we borrow objects from.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Stdio;

use bstr::ByteSlice;
use packwire_core::protocol::VisibleRefs;
use packwire_core::{Error, ObjectId, PathRule, Repository, Result, hooks, text};

/// These describe our own repository, and must not be applied to another.
const LOCAL_VARIABLES: [&str; 8] = [
    "GIT_DIR",
    "GIT_COMMON_DIR",
    "GIT_OBJECT_DIRECTORY",
    "GIT_ALTERNATE_OBJECT_DIRECTORIES",
    "GIT_NAMESPACE",
    "GIT_REFERENCE_BACKEND",
    "GIT_SHALLOW_FILE",
    "GIT_WORK_TREE",
];

pub(crate) fn tips(repository: &Repository) -> Result<Vec<ObjectId>> {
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
    let (config, mut environment) = (repository.config(), repository.environment().clone());
    LOCAL_VARIABLES.iter().for_each(|name| environment.remove(name));
    if let Some(line) = config.string("core.alternaterefscommand")? {
        let mut command = hooks::shell_command(&environment, line);
        let output = command
            .arg(git_dir)
            .current_dir(repository.git_dir())
            .stdin(Stdio::null())
            .stderr(Stdio::inherit())
            .output();
        let output = output.map_err(|error| Error::Setup(format!("cannot run core.alternateRefsCommand: {error}")))?;
        tips.extend(output.stdout.lines().map_while(|line| ObjectId::from_hex(repository.hash(), line)));
        return Ok(());
    }
    // Its refs are only a hint, so one that cannot be opened is passed over.
    let opened = Repository::open(git_dir.as_os_str().as_bytes(), PathRule::Strict, environment);
    let Some(lender) = opened.ok().filter(|lender| lender.hash() == repository.hash()) else { return Ok(()) };
    let patterns = config.string("core.alternaterefsprefixes")?.unwrap_or_default().split(u8::is_ascii_whitespace);
    let patterns: Vec<_> = patterns.filter(|pattern| !pattern.is_empty()).collect();
    VisibleRefs::new(&lender, "receive")?.with_hidden().for_each(&[b""], |found| {
        if patterns.is_empty() || patterns.iter().any(|pattern| matches(pattern, found.name)) {
            tips.push(found.id);
        }
        Ok(())
    })
}

/// As for `git for-each-ref`: a glob, or whole components from the start.
fn matches(pattern: &[u8], name: &[u8]) -> bool {
    name.strip_prefix(pattern).is_some_and(|rest| pattern.ends_with(b"/") || matches!(rest, [] | [b'/', ..]))
        || text::glob_matches(pattern, name, false)
}
