//! `cargo xtask demo`: stock git clones through our upload-pack, then pushes through our
//! receive-pack.

use std::ffi::OsStr;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use crate::git::Git;

const BRANCHES_AND_TAGS: [&str; 3] = ["for-each-ref", "refs/heads", "refs/tags"];

pub(crate) fn run(repository: &Path) -> Result<()> {
    let repository = repository
        .canonicalize()
        .with_context(|| format!("cannot find {}", repository.display()))?;
    let programs = crate::build(crate::Profile::Release)?;
    let scratch = tempfile::tempdir()?;
    let git = Git {
        program: "git".into(),
        directory: scratch.path().to_owned(),
    };
    let source = git.at(&repository);
    let clone = git.at("clone.git");
    let ours = |service: &str| {
        let program = programs.join(format!("git-{service}"));
        let program = crate::shell_quoted(&program.to_string_lossy());
        format!("--{service}=PATH=/nonexistent {program}")
    };
    println!("Client: {}", git.run(["--version"])?);
    println!(
        "Server: the programs in {}, with no git on their PATH",
        programs.display()
    );

    let start = Instant::now();
    git.run(
        ["clone", "--bare", "--no-local", &ours("upload-pack")]
            .map(OsStr::new)
            .into_iter()
            .chain([repository.as_os_str(), clone.directory.as_os_str()]),
    )?;
    verify("Cloned", start, &source, &clone)?;

    let mirror = clone.empty_like(&scratch.path().join("mirror.git"))?;
    // The source may itself be a shallow checkout.
    mirror.run(["config", "receive.shallowUpdate", "true"])?;
    let start = Instant::now();
    clone.run(["push", "--mirror", &ours("receive-pack"), "../mirror.git"])?;
    verify("Pushed", start, &source, &mirror)
}

fn verify(verb: &str, start: Instant, source: &Git, copy: &Git) -> Result<()> {
    let elapsed = start.elapsed();
    copy.run(["fsck", "--full"])?;
    let refs = copy.run(BRANCHES_AND_TAGS)?;
    ensure!(
        refs == source.run(BRANCHES_AND_TAGS)?,
        "the copy's refs differ from the source's"
    );
    let objects = copy.run(["rev-list", "--count", "--objects", "--all"])?;
    println!(
        "{verb} {objects} objects in {elapsed:.2?}. git fsck is clean, and the branches and tags match ({}).",
        refs.lines().count()
    );
    Ok(())
}
