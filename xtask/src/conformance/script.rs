//! Running one of git's test scripts, and reading which of its tests passed.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result};
use nix::unistd::{User, geteuid};

/// A script that hangs is ended after this long, and its remaining tests count as failed.
const TIMEOUT: &str = "10m";

/// The titles of the tests that passed, by their numbers.
pub(super) type Passed = BTreeMap<u32, String>;

/// The file of the script with this number, such as `t5500`.
pub(super) fn find(git_tree: &Path, number: &str) -> Result<PathBuf> {
    for entry in fs::read_dir(git_tree.join("t"))? {
        let entry = entry?;
        let name = entry.file_name().to_string_lossy().into_owned();
        if name.starts_with(&format!("{number}-")) && name.ends_with(".sh") {
            return Ok(entry.path());
        }
    }
    anyhow::bail!("{} has no script {number}", git_tree.display())
}

/// The account to run the scripts under, if not the caller's. Under root they would skip their
/// tests of permissions and of HTTP.
pub(super) fn account() -> Result<Option<User>> {
    if !geteuid().is_root() {
        return Ok(None);
    }
    let nobody = User::from_name("nobody")?.context("there is no account 'nobody'")?;
    Ok(Some(nobody))
}

/// Runs `script` against the git in `installation`. Its report goes to `report`, and its
/// repositories and verbose log below `output`.
pub(super) fn run(
    script: &Path,
    installation: &Path,
    output: &Path,
    variables: &[(String, String)],
    report: &Path,
) -> Result<()> {
    // A report counts as a result only once it is whole.
    let partial = report.with_extension("partial");
    let file = File::create(&partial)?;

    let mut command = Command::new("timeout");
    command
        .args([TIMEOUT, "sh"])
        .arg(script.file_name().context("a script has no name")?)
        .arg("--verbose-log")
        .current_dir(script.parent().context("a script has no directory")?)
        .env_clear()
        .env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin")
        .env("HOME", output)
        .env("TEST_OUTPUT_DIRECTORY_OVERRIDE", output)
        .env("GIT_TEST_INSTALLED", installation)
        .env("GIT_TEST_EXEC_PATH", installation)
        // These two check the style of the scripts, which only costs time here.
        .env("GIT_TEST_CHAIN_LINT", "0")
        .env("GIT_TEST_EXT_CHAIN_LINT", "0")
        .envs(variables.iter().cloned())
        .stdin(Stdio::null())
        .stdout(file.try_clone()?)
        .stderr(file);
    if let Some(account) = account()? {
        command.uid(account.uid.as_raw()).gid(account.gid.as_raw());
    }
    // Any failed test makes the status bad, so only the report matters.
    command.status().with_context(|| {
        format!(
            "cannot run {}: every account must be able to read it",
            script.display()
        )
    })?;
    Ok(fs::rename(partial, report)?)
}

/// Reads a report in the Test Anything Protocol. Skipped tests and known breakages are left out.
pub(super) fn passed_tests(report: &str) -> Passed {
    let mut passed = Passed::new();
    for line in report.lines() {
        if let Some(rest) = line.strip_prefix("ok ")
            && let Some((number, title)) = rest.split_once(" - ")
            && let Ok(number) = number.parse()
            && !title.contains("# TODO")
        {
            passed.insert(number, title.to_owned());
        }
    }
    passed
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_tests_that_ran_and_passed_count() {
        let report = "ok 1 - first - part\nnot ok 2 - second\nok 3 # skip third - part (missing X)\n\
                      ok 4 - fourth # TODO known breakage vanished\n#\tok 5 - quoted\nok 6 - sixth\n1..6\n";
        let expected = [(1, "first - part".to_owned()), (6, "sixth".to_owned())];
        assert_eq!(passed_tests(report), Passed::from(expected));
    }
}
