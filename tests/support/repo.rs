//! A repository in a temporary directory, driven by real git.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use super::{RECEIVE_PACK, Run, UPLOAD_PACK, isolated};

pub(crate) type Ids = BTreeSet<String>;

/// An id as trees and packs hold it.
pub(crate) fn raw_id(hex: &str) -> Vec<u8> {
    (0..hex.len())
        .step_by(2)
        .map(|place| u8::from_str_radix(&hex[place..place + 2], 16).unwrap())
        .collect()
}

pub(crate) struct Repo {
    home: Arc<TempDir>,
    pub(crate) path: PathBuf,
}

impl Repo {
    /// An empty bare repository. `options` are for `git init`.
    pub(crate) fn with(options: &str) -> Self {
        let home = Arc::new(TempDir::new().unwrap());
        fs::write(
            home.path().join(".gitconfig"),
            "[gc]\nauto = 0\n[maintenance]\nauto = false\n[core]\nfsync = none\n",
        )
        .unwrap();
        let repo = Self {
            path: home.path().join("server.git"),
            home,
        };
        repo.at("").git(&format!(
            "init --bare --template= -b main {options} server.git"
        ));
        repo
    }

    pub(crate) fn new() -> Self {
        Self::with("")
    }

    /// A bare repository whose branch `main` has `count` commits, which are returned too.
    pub(crate) fn linear(count: usize) -> (Self, Vec<String>) {
        let repo = Self::new();
        let commits = repo.extend("main", count);
        (repo, commits)
    }

    /// Adds commits that each change `file` and `directory/BRANCH`. Returns them, oldest first.
    pub(crate) fn extend(&self, branch: &str, count: usize) -> Vec<String> {
        let existing: usize = self.git("rev-list --count --all").parse().unwrap();
        let parent = self.git(&format!(
            "for-each-ref --format=%(objectname) refs/heads/{branch}"
        ));
        let mut script = String::new();
        for number in existing..existing + count {
            script += &format!(
                "commit refs/heads/{branch}\ncommitter test <test@example.com> {} +0000\ndata 0\n",
                1_700_000_000 + number
            );
            if number == existing && !parent.is_empty() {
                script += &format!("from {parent}\n");
            }
            script += &format!(
                "M 644 inline file\ndata <<.\n{branch} {number}\n.\nM 644 inline directory/{branch}\ndata <<.\n{number}\n.\n"
            );
        }
        self.feed("fast-import --quiet", script.as_bytes());
        self.git(&format!("rev-list --reverse -{count} refs/heads/{branch}"))
            .lines()
            .map(str::to_owned)
            .collect()
    }

    pub(crate) fn home(&self) -> &Path {
        self.home.path()
    }

    /// Adds to the user's settings, which every repository in this home sees.
    pub(crate) fn set_globally(&self, key: &str, value: impl AsRef<std::ffi::OsStr>) {
        self.at("")
            .command("config --global")
            .arg(key)
            .arg(value)
            .run(b"")
            .ok();
    }

    /// Turns the audit log on. The function gives its lines so far.
    pub(crate) fn audit(&self) -> impl Fn() -> Vec<serde_json::Value> + use<> {
        let path = self.at("").write("audit.log", "");
        self.set_globally("packwire.logFile", &path);
        move || {
            let text = fs::read_to_string(&path).unwrap();
            let whole = text
                .split_inclusive('\n')
                .filter(|line| line.ends_with('\n'));
            whole
                .map(|line| serde_json::from_str(line).unwrap())
                .collect()
        }
    }

    /// Adds a commit to `main` with `count` files of `len` bytes that do not compress.
    pub(crate) fn add_noise(&self, count: usize, len: usize) -> String {
        let mut rng = fastrand::Rng::with_seed(self.objects("--all").len() as u64);
        let parent = self.git("for-each-ref --format=from%20%(objectname) refs/heads/main");
        let header =
            "commit refs/heads/main\ncommitter test <test@example.com> 1700000000 +0000\ndata 0\n";
        let mut script = format!(
            "{header}{parent}{}",
            if parent.is_empty() { "" } else { "\n" }
        )
        .into_bytes();
        for number in 0..count {
            script.extend(format!("M 644 inline noise/{number}\ndata {len}\n").bytes());
            script.extend(std::iter::repeat_with(|| rng.u8(..)).take(len));
        }
        self.feed(
            "-c fastimport.unpackLimit=0 -c pack.compression=0 fast-import --quiet --depth=0",
            &script,
        );
        self.id("main")
    }

    /// Another directory beside this one. It need not exist yet.
    pub(crate) fn at(&self, name: &str) -> Self {
        Self {
            home: Arc::clone(&self.home),
            path: self.home().join(name),
        }
    }

    /// `words` are git's arguments, split at spaces.
    pub(crate) fn command(&self, words: &str) -> Command {
        let mut command = isolated("git", self.home());
        command
            .args(words.split_whitespace())
            .current_dir(&self.path);
        command
    }

    #[track_caller]
    pub(crate) fn git(&self, words: &str) -> String {
        self.feed(words, b"")
    }

    #[track_caller]
    pub(crate) fn feed(&self, words: &str, input: &[u8]) -> String {
        self.command(words).run(input).ok()
    }

    #[track_caller]
    pub(crate) fn id(&self, revision: &str) -> String {
        self.git(&format!("rev-parse --verify {revision}"))
    }

    /// Stores an object without checking it.
    pub(crate) fn store(&self, kind: &str, content: &[u8]) -> String {
        self.feed(
            &format!("hash-object -w --literally -t {kind} --stdin"),
            content,
        )
    }

    /// Points `main` at a new root commit of `tree`.
    pub(crate) fn commit_tree(&self, tree: &str) -> String {
        let commit = self.git(&format!("commit-tree -m root {tree}"));
        self.git(&format!("update-ref refs/heads/main {commit}"));
        commit
    }

    /// What `git rev-list --objects` finds.
    #[track_caller]
    pub(crate) fn objects(&self, revisions: &str) -> Ids {
        self.git(&format!("rev-list --objects --no-object-names {revisions}"))
            .lines()
            .map(str::to_owned)
            .collect()
    }

    /// A git command in this directory whose remote end is our program, with no git on its PATH.
    pub(crate) fn through_us(&self, verb: &str, words: &str) -> Command {
        let mut command = self.command(verb);
        command
            .arg(format!("--upload-pack=PATH=/nonexistent '{UPLOAD_PACK}'"))
            .args(words.split_whitespace());
        command
    }

    /// An empty bare repository beside this one. `options` are for `git init`.
    pub(crate) fn sibling(&self, name: &str, options: &str) -> Self {
        self.at("")
            .git(&format!("init --bare --template= -b main {options} {name}"));
        self.at(name)
    }

    /// `git push` from here into `server`, through our program.
    pub(crate) fn push_to(&self, server: &Self, words: &str) -> Command {
        let mut command = self.command("push");
        command
            .arg(format!("--receive-pack='{RECEIVE_PACK}'"))
            .arg(&server.path)
            .args(words.split_whitespace());
        command
    }

    /// One of our clients, run in this directory. `words` are split at spaces.
    pub(crate) fn client(&self, program: &str, words: &str) -> Command {
        let mut command = isolated(program, self.home());
        command
            .args(words.split_whitespace())
            .current_dir(&self.path);
        command
    }

    /// A thin pack of `revisions`, which are separated by spaces.
    pub(crate) fn pack(&self, revisions: &str) -> Vec<u8> {
        let lines: String = revisions
            .split_whitespace()
            .map(|revision| format!("{revision}\n"))
            .collect();
        let finished = self
            .command("pack-objects --revs --thin --stdout --delta-base-offset")
            .run(lines.as_bytes());
        assert_eq!(finished.code, Some(0), "{}", finished.stderr);
        finished.stdout
    }

    pub(crate) fn refs(&self) -> String {
        self.git("for-each-ref --format=%(objectname)%20%(refname)")
    }

    /// git finds nothing wrong, and no lock or temporary file is left.
    #[track_caller]
    pub(crate) fn assert_sound(&self) {
        self.git("fsck --full --no-dangling");
        let is_litter = |path: &PathBuf| {
            let name = path.strip_prefix(&self.path).unwrap().to_str().unwrap();
            [".lock", ".keep", ".new", "tmp_", "shallow_"]
                .iter()
                .any(|mark| name.contains(mark))
        };
        let directories = fs::read_dir(self.path.join("objects"))
            .unwrap()
            .map(|entry| entry.unwrap().path());
        assert_eq!(
            self.files("")
                .into_iter()
                .chain(directories)
                .find(is_litter),
            None
        );
    }

    pub(crate) fn url(&self) -> String {
        format!("file://{}", self.path.display())
    }

    /// Clones this repository through our program, and checks the result.
    #[track_caller]
    pub(crate) fn clone_to(&self, name: &str, options: &str) -> Self {
        self.at("")
            .through_us("clone", &format!("--bare {options} {} {name}", self.url()))
            .run(b"")
            .ok();
        let clone = self.at(name);
        clone.git("fsck --connectivity-only");
        clone
    }

    /// Replaces a file, even a read-only one.
    pub(crate) fn write(&self, name: impl AsRef<Path>, content: impl AsRef<[u8]>) -> PathBuf {
        let path = self.prepare_path(name);
        fs::write(&path, content).unwrap();
        path
    }

    /// Creates or replaces an executable file, and returns its path. Every file that a test
    /// executes must be written through this function.
    ///
    /// A child process does the writing. If this process opened the file, a child forked by
    /// another test's thread would inherit the descriptor until its `exec`, and Linux refuses to
    /// execute a file that is open for writing (`ETXTBSY`, "Text file busy").
    pub(crate) fn write_executable(&self, name: &str, content: &str) -> PathBuf {
        let path = self.prepare_path(name);
        isolated("/bin/sh", self.home())
            .args(["-c", "cat >\"$0\""])
            .arg(&path)
            .run(content.as_bytes())
            .ok();
        fs::set_permissions(&path, fs::Permissions::from_mode(0o755)).unwrap();
        path
    }

    /// Creates or replaces an executable shell script, and returns its path.
    pub(crate) fn write_script(&self, name: &str, body: &str) -> PathBuf {
        self.write_executable(name, &format!("#!/bin/sh\n{body}\n"))
    }

    /// Returns the path for a new file `name`, after creating its directory and removing any old file.
    fn prepare_path(&self, name: impl AsRef<Path>) -> PathBuf {
        let path = self.path.join(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        let _ = fs::remove_file(&path);
        path
    }

    /// Every file below this directory whose name ends with `ending`, sorted.
    pub(crate) fn files(&self, ending: &str) -> Vec<PathBuf> {
        let mut pending = vec![self.path.clone()];
        let mut files = Vec::new();
        while let Some(path) = pending.pop() {
            if path.is_dir() {
                pending.extend(
                    fs::read_dir(path)
                        .unwrap()
                        .map(|entry| entry.unwrap().path()),
                );
            } else if path.to_str().unwrap().ends_with(ending) {
                files.push(path);
            }
        }
        files.sort();
        files
    }

    pub(crate) fn loose_path(&self, id: &str) -> PathBuf {
        self.path.join("objects").join(&id[..2]).join(&id[2..])
    }

    /// The objects of `pack`, which git must accept. A thin pack's bases come from here.
    #[track_caller]
    pub(crate) fn ids_in(&self, pack: &[u8], thin: bool) -> Ids {
        self.ids_and_bases(pack, thin).0
    }

    /// As [`ids_in`](Self::ids_in), with the bases that git had to add.
    #[track_caller]
    pub(crate) fn ids_and_bases(&self, pack: &[u8], thin: bool) -> (Ids, Ids) {
        let scratch = TempDir::new().unwrap();
        let mut command = self.command(if thin {
            "index-pack --stdin --fix-thin"
        } else {
            "index-pack --stdin"
        });
        command.arg(scratch.path().join("p.pack")).run(pack).ok();
        let hash = self.git("rev-parse --show-object-format");
        let rows = self.feed(
            &format!("show-index --object-format={hash}"),
            &fs::read(scratch.path().join("p.idx")).unwrap(),
        );
        let mut rows: Vec<_> = rows
            .lines()
            .map(|row| row.split(' ').collect::<Vec<_>>())
            .collect();
        rows.sort_by_key(|row| row[0].parse::<u64>().unwrap());
        let count = u32::from_be_bytes(pack[8..12].try_into().unwrap()) as usize;
        let ids: Ids = rows[..count].iter().map(|row| row[1].to_owned()).collect();
        assert_eq!(ids.len(), count, "an object is in the pack twice");
        (
            ids,
            rows[count..].iter().map(|row| row[1].to_owned()).collect(),
        )
    }
}
