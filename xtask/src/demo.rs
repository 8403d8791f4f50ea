//! `cargo xtask demo`: stock git clones through our upload-pack.

use std::ffi::OsStr;
use std::path::Path;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use crate::git::Git;

const BRANCHES_AND_TAGS: [&str; 3] = ["for-each-ref", "refs/heads", "refs/tags"];

pub(crate) fn run(repository: &Path) -> Result<()> {
    let repository = repository.canonicalize().with_context(|| format!("cannot find {}", repository.display()))?;
    let server = crate::build()?.join("git-upload-pack");
    let scratch = tempfile::tempdir()?;
    let git = Git { program: "git".into(), folder: scratch.path().to_owned() };
    let clone = git.at("clone.git");

    println!("Cloning {} with {}", repository.display(), git.run(["--version"])?);
    println!("through {}, which gets no git on its PATH", server.display());
    let upload_pack = format!("--upload-pack=PATH=/nonexistent '{}'", server.to_string_lossy().replace('\'', r"'\''"));
    let start = Instant::now();
    git.run(
        ["clone", "--bare", "--no-local", &upload_pack]
            .map(OsStr::new)
            .into_iter()
            .chain([repository.as_os_str(), clone.folder.as_os_str()]),
    )?;
    let elapsed = start.elapsed();

    clone.run(["fsck", "--full"])?;
    let refs = clone.run(BRANCHES_AND_TAGS)?;
    ensure!(refs == git.at(&repository).run(BRANCHES_AND_TAGS)?, "the clone's refs differ from the source's");
    let objects = clone.run(["rev-list", "--count", "--objects", "--all"])?;
    println!(
        "Cloned {objects} objects in {elapsed:.2?}. git fsck is clean, and the branches and tags match ({}).",
        refs.lines().count()
    );
    Ok(())
}
