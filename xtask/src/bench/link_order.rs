//! `cargo xtask link-order`: writes the linker script that keeps the code of a ref listing together.
//!
//! The kernel maps a program 64 KiB at a time, and a ref listing is so short that each such step
//! shows in its time. The script lists the functions that valgrind sees a listing run.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};

use super::workloads::request;
use crate::git::{Git, isolate};

const SCRIPT: &str = "crates/bin/common/start.ld";
const HEADER: &str = "\
/* Keeps together the functions that a ref listing runs, so that it touches few pages.
   `cargo xtask link-order` writes this file. A name that no longer exists costs only speed. */
";

pub(crate) fn run() -> Result<()> {
    let program = crate::build(crate::Profile::Release)?.join("git-upload-pack");
    let scratch = tempfile::tempdir()?;
    let repository = make_repository(scratch.path())?;

    let listing = request(
        &repository,
        "ls-refs",
        "peel\nsymrefs\nunborn\nref-prefix HEAD\nref-prefix refs/",
    )?;
    let input = scratch.path().join("request");
    fs::write(&input, listing)?;
    let profile = scratch.path().join("profile");
    let output = isolate(&mut Command::new("valgrind"))
        .args([
            "--quiet",
            "--tool=callgrind",
            "--demangle=no",
            "--compress-strings=no",
        ])
        .arg(format!("--callgrind-out-file={}", profile.display()))
        .arg(&program)
        .arg("--stateless-rpc")
        .arg(&repository.directory)
        .env("GIT_PROTOCOL", "version=2")
        .stdin(File::open(input)?)
        .output()
        .context("cannot run valgrind: install it")?;
    ensure!(
        output.status.success(),
        "the listing failed:\n{}",
        String::from_utf8_lossy(&output.stderr)
    );

    let profile = fs::read_to_string(profile)?;
    let patterns: BTreeSet<_> = profile.lines().filter_map(section_pattern).collect();
    ensure!(!patterns.is_empty(), "valgrind saw no function of ours");

    let mut script =
        format!("{HEADER}SECTIONS {{\n  .text.start : {{\n    *crt*.o(.text)\n    *(.text.main)\n");
    // Under valgrind the listing runs without Landlock, and on a simpler processor.
    script += "    *(.text.*landlock* .text.*7sandbox* .text.*std_detect* .text.*xgetbv*)\n";
    for pattern in patterns {
        script += &format!("    *(.text.*{pattern}*)\n");
    }
    script += "  }\n}\nINSERT BEFORE .text;\n";
    Ok(fs::write(crate::workspace().join(SCRIPT), script)?)
}

/// A repository with packed and loose refs, and with both kinds of tag.
fn make_repository(scratch: &Path) -> Result<Git> {
    let git = Git {
        program: "git".into(),
        directory: scratch.to_owned(),
    };
    git.run(["init", "--bare", "--initial-branch=main", "served.git"])?;
    let repository = git.at("served.git");
    let history = "commit refs/heads/main\ncommitter bench <bench@example.com> 1 +0000\ndata 0\n\
                   tag annotated\nfrom refs/heads/main\ntagger bench <bench@example.com> 1 +0000\ndata 0\n";
    repository.feed(["fast-import", "--quiet"], history.as_bytes())?;
    repository.run(["tag", "lightweight", "main"])?;
    repository.run(["gc", "--quiet"])?;
    repository.run(["branch", "loose", "main"])?;
    Ok(repository)
}

/// For a line of callgrind's that names a Rust function, the part of the symbol that stays the same
/// from one build to the next.
fn section_pattern(line: &str) -> Option<String> {
    // callgrind marks the depth of a recursive call as in `name'2`.
    let symbol = line.strip_prefix("fn=")?.split('\'').next()?;
    if let Some(path) = symbol.strip_prefix("_ZN") {
        // The legacy mangling ends with a hash.
        let (path, _) = path.rsplit_once("17h")?;
        return Some(format!("{path}17h"));
    }

    // The v0 mangling, which the standard library has, puts a hash before each crate's name.
    let mut pattern = String::new();
    let mut rest = symbol.strip_prefix("_R")?;
    while let Some((before, hash)) = rest.split_once("Cs")
        && let Some((_, after)) = hash.split_once('_')
    {
        pattern += before;
        pattern += "Cs*_";
        rest = after;
    }
    Some(pattern + rest)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pattern_is_the_symbol_without_its_hashes() {
        for (line, pattern) in [
            (
                "fn=_ZN13packwire_core4file4open17h0123456789abcdefE",
                Some("13packwire_core4file4open17h"),
            ),
            (
                "fn=_ZN4core3ptr4drop17h0123456789abcdefE'2",
                Some("4core3ptr4drop17h"),
            ),
            (
                "fn=_RNvNtCsjrHSEGnQ3l9_3std2fs4read",
                Some("NvNtCs*_3std2fs4read"),
            ),
            ("fn=malloc", None),
            ("cfn=_ZN4core3ptr4drop17h0123456789abcdefE", None),
        ] {
            assert_eq!(section_pattern(line).as_deref(), pattern, "{line}");
        }
    }
}
