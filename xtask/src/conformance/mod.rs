//! `cargo xtask conformance`: git's own test scripts, with our programs in place of git's.
//!
//! Each script runs twice: on git alone, and with our programs. Only the tests that pass on git
//! alone count, so that what the machine lacks is not blamed on us.

mod installation;
mod lists;
mod script;

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use anyhow::{Context, Result, ensure};
use lists::{EXPECTED_FAILURES, LISTS};
use script::Passed;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// A source tree of git 2.55.0 that you have built. Run as root, every account must be able to read it
    git_tree: PathBuf,
    /// Run only this list [default: all four]
    #[arg(long = "list", value_name = "NAME", value_parser = LISTS.map(|list| list.name))]
    lists: Vec<String>,
    /// Run only this script, such as t5500
    #[arg(long = "script", value_name = "NUMBER", conflicts_with = "lists")]
    scripts: Vec<String>,
    /// A variable for the scripts, such as GIT_TEST_DEFAULT_HASH=sha256
    #[arg(long = "env", value_name = "NAME=VALUE", value_parser = parse_variable)]
    variables: Vec<(String, String)>,
    /// Test the programs in this directory [default: build them]
    #[arg(long, value_name = "DIRECTORY")]
    programs: Option<PathBuf>,
    /// Keep the logs here, and git's own results for the next run
    #[arg(long, value_name = "DIRECTORY")]
    keep: Option<PathBuf>,
}

fn parse_variable(text: &str) -> Result<(String, String)> {
    let (name, value) = text.split_once('=').context("it has no '='")?;
    Ok((name.to_owned(), value.to_owned()))
}

/// How our programs did in one script.
struct Score {
    /// The number of tests that pass on git alone.
    counted: usize,
    /// The numbers of those that fail with our programs.
    failed: Vec<u32>,
}

/// One run of the command: where everything is.
struct Trial<'a> {
    git_tree: PathBuf,
    work: PathBuf,
    variables: &'a [(String, String)],
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let git_tree = std::path::absolute(&options.git_tree)?;
    ensure!(
        git_tree.join("GIT-BUILD-OPTIONS").is_file()
            && git_tree.join("t/helper/test-tool").is_file(),
        "{} is not a built source tree of git: run make in it",
        git_tree.display()
    );
    let groups = chosen_groups(options);
    let mut scripts = BTreeMap::new();
    for &number in groups.iter().flat_map(|(_, numbers)| numbers) {
        scripts.insert(number, script::find(&git_tree, number)?);
    }
    let programs = match &options.programs {
        Some(programs) => programs.clone(),
        None => crate::build(crate::Profile::Release)?,
    };

    // The scripts may run under another account, which must be able to read all that we make.
    nix::sys::stat::umask(nix::sys::stat::Mode::from_bits_truncate(0o022));
    let scratch = tempfile::tempdir()?;
    fs::set_permissions(scratch.path(), fs::Permissions::from_mode(0o755))?;
    let trial = Trial {
        git_tree,
        work: std::path::absolute(options.keep.as_deref().unwrap_or(scratch.path()))?,
        variables: &options.variables,
    };
    trial.prepare(&programs)?;

    let scores = trial.score_all(&scripts)?;
    println!();
    for (name, numbers) in &groups {
        let counted: usize = numbers.iter().map(|number| scores[number].counted).sum();
        let failed: usize = numbers
            .iter()
            .map(|number| scores[number].failed.len())
            .sum();
        println!("{name}: {} of {counted}", counted - failed);
    }
    check_scores(&scores)
}

/// The scripts to run, in the groups whose totals are printed.
fn chosen_groups(options: &Options) -> Vec<(&str, BTreeSet<&str>)> {
    if !options.scripts.is_empty() {
        return vec![(
            "total",
            options.scripts.iter().map(String::as_str).collect(),
        )];
    }
    let mut groups = Vec::new();
    for list in &LISTS {
        if options.lists.is_empty() || options.lists.iter().any(|name| name == list.name) {
            groups.push((list.name, list.scripts.iter().copied().collect()));
        }
    }
    groups
}

fn is_expected_failure(script: &str, test: u32) -> bool {
    EXPECTED_FAILURES.contains(&(script, test))
}

/// Fails if a test failed that should not, or if a script tested nothing.
fn check_scores(scores: &BTreeMap<&str, Score>) -> Result<()> {
    let mut faults = Vec::new();
    for (script, score) in scores {
        if score.counted == 0 {
            faults.push(format!(
                "no test of {script} passes on git alone (the scripts for HTTP need apache2, and a git built with curl)"
            ));
        }
        for &test in &score.failed {
            if !is_expected_failure(script, test) {
                faults.push(format!("{script}.{test} failed (--keep keeps its log)"));
            }
        }
    }
    ensure!(faults.is_empty(), "{}", faults.join("\n"));
    Ok(())
}

impl Trial<'_> {
    fn prepare(&self, programs: &Path) -> Result<()> {
        installation::install_git(&self.work.join("git/bin"), &self.git_tree)?;
        installation::install_packwire(&self.work.join("packwire/bin"), &self.git_tree, programs)?;
        for side in ["git", "packwire"] {
            let output = self.work.join(side).join("output");
            if output.exists() {
                fs::remove_dir_all(&output)?;
            }
            fs::create_dir(&output)?;
            if let Some(account) = script::account()? {
                nix::unistd::chown(&output, Some(account.uid), Some(account.gid))?;
            }
        }
        Ok(())
    }

    /// Runs one script on each core at a time.
    fn score_all<'s>(
        &self,
        scripts: &BTreeMap<&'s str, PathBuf>,
    ) -> Result<BTreeMap<&'s str, Score>> {
        let queue = Mutex::new(scripts.iter());
        let take_next = || queue.lock().expect("nothing panics").next();
        let work = || -> Result<Vec<_>> {
            let mut scores = Vec::new();
            while let Some((&number, script)) = take_next() {
                scores.push((number, self.score(number, script)?));
            }
            Ok(scores)
        };

        let cores = std::thread::available_parallelism()?.get();
        std::thread::scope(|scope| {
            let threads: Vec<_> = (0..cores).map(|_| scope.spawn(work)).collect();
            let mut scores = BTreeMap::new();
            for thread in threads {
                scores.extend(thread.join().expect("nothing panics")?);
            }
            Ok(scores)
        })
    }

    fn score(&self, number: &str, script: &Path) -> Result<Score> {
        if !self.report("git", number).exists() {
            self.run_on("git", number, script)?;
        }
        self.run_on("packwire", number, script)?;
        let with_git = self.passed_on("git", number)?;
        let with_ours = self.passed_on("packwire", number)?;

        let mut failed = Vec::new();
        let mut details = String::new();
        for (&test, title) in &with_git {
            if !with_ours.contains_key(&test) {
                let verdict = if is_expected_failure(number, test) {
                    "fails, as documented"
                } else {
                    "FAILS"
                };
                details += &format!("\n  {number}.{test} {verdict}: {title}");
                failed.push(test);
            }
        }
        let counted = with_git.len();
        println!("{number}: {} of {counted}{details}", counted - failed.len());
        Ok(Score { counted, failed })
    }

    /// Its name includes the variables, since they change which tests pass.
    fn report(&self, side: &str, number: &str) -> PathBuf {
        let mut name = number.to_owned();
        for (variable, value) in self.variables {
            name += &format!(",{variable}={value}").replace('/', "_");
        }
        self.work.join(side).join(name + ".tap")
    }

    fn run_on(&self, side: &str, number: &str, script: &Path) -> Result<()> {
        let home = self.work.join(side);
        script::run(
            script,
            &home.join("bin"),
            &home.join("output"),
            self.variables,
            &self.report(side, number),
        )
    }

    fn passed_on(&self, side: &str, number: &str) -> Result<Passed> {
        let report = fs::read(self.report(side, number))?;
        Ok(script::passed_tests(&String::from_utf8_lossy(&report)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_documented_failures_pass_and_a_script_must_test_something() {
        for (script, counted, failed, passes) in [
            ("t5500", 9, vec![], true),
            ("t5701", 30, vec![2, 22], true),
            ("t5701", 30, vec![2, 3], false),
            ("t5500", 9, vec![2], false),
            ("t5551", 0, vec![], false),
        ] {
            let scores = BTreeMap::from([(script, Score { counted, failed })]);
            assert_eq!(
                check_scores(&scores).is_ok(),
                passes,
                "{script} with {counted} tests"
            );
        }
    }
}
