//! Repositories in a temporary directory, made and inspected by real git.

use std::collections::BTreeSet;
use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use super::{RECEIVE_PACK, Run, UPLOAD_PACK, isolated};

/// A set of object ids in hexadecimal.
pub(crate) type Ids = BTreeSet<String>;

/// Converts a hexadecimal id to the binary form that trees and packs hold.
pub(crate) fn raw_id(hex: &str) -> Vec<u8> {
    (0..hex.len())
        .step_by(2)
        .map(|start| u8::from_str_radix(&hex[start..start + 2], 16).unwrap())
        .collect()
}

/// A directory, usually a bare repository, inside a temporary home directory.
///
/// Programs that are started through it get that home as `HOME`, so all repositories in one home
/// share a global config file. The home is removed when its last `Repo` is dropped.
pub(crate) struct Repo {
    home: Arc<TempDir>,
    /// The directory itself. For a bare repository, this is the git directory.
    pub(crate) path: PathBuf,
}

impl Repo {
    /// Creates the empty bare repository `server.git` in a new home. `options` are for `git init`.
    pub(crate) fn init(options: &str) -> Self {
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
        repo.at_home().git(&format!(
            "init --bare --template= -b main {options} server.git"
        ));
        repo
    }

    /// Creates an empty bare repository in git's default formats, in a new home.
    pub(crate) fn new() -> Self {
        Self::init("")
    }

    /// Creates a bare repository with `count` commits on `main`. Returns their ids too, oldest
    /// first.
    pub(crate) fn linear(count: usize) -> (Self, Vec<String>) {
        let repo = Self::new();
        let commits = repo.add_commits("main", count);
        (repo, commits)
    }

    /// Adds `count` commits to `branch`, which need not exist. Each changes `file` and
    /// `directory/BRANCH`. Returns their ids, oldest first.
    pub(crate) fn add_commits(&self, branch: &str, count: usize) -> Vec<String> {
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
        self.git_with_input("fast-import --quiet", script.as_bytes());
        self.git(&format!("rev-list --reverse -{count} refs/heads/{branch}"))
            .lines()
            .map(str::to_owned)
            .collect()
    }

    /// The path of the home directory.
    pub(crate) fn home(&self) -> &Path {
        self.home.path()
    }

    /// Sets `key` in the global config file, which every repository in this home reads.
    pub(crate) fn set_global_config(&self, key: &str, value: impl AsRef<std::ffi::OsStr>) {
        self.at_home()
            .git_command("config --global")
            .arg(key)
            .arg(value)
            .run(b"")
            .ok();
    }

    /// Turns the audit log on. Returns a function that reads the complete lines logged so far.
    pub(crate) fn enable_audit_log(&self) -> impl Fn() -> Vec<serde_json::Value> + use<> {
        let path = self.at_home().write("audit.log", "");
        self.set_global_config("packwire.logFile", &path);
        move || {
            let text = fs::read_to_string(&path).unwrap();
            let complete_lines = text
                .split_inclusive('\n')
                .filter(|line| line.ends_with('\n'));
            complete_lines
                .map(|line| serde_json::from_str(line).unwrap())
                .collect()
        }
    }

    /// Adds a commit to `main` with `count` files of `len` random bytes, which do not compress. The
    /// files are named `noise/NUMBER`. Returns the commit's id.
    pub(crate) fn add_random_files(&self, count: usize, len: usize) -> String {
        let mut rng = fastrand::Rng::with_seed(self.objects("--all").len() as u64);
        let parent = self.git("for-each-ref --format=from%20%(objectname) refs/heads/main");
        let header =
            "commit refs/heads/main\ncommitter test <test@example.com> 1700000000 +0000\ndata 0\n";
        let mut script = header.as_bytes().to_vec();
        if !parent.is_empty() {
            script.extend(format!("{parent}\n").bytes());
        }
        for number in 0..count {
            script.extend(format!("M 644 inline noise/{number}\ndata {len}\n").bytes());
            script.extend(std::iter::repeat_with(|| rng.u8(..)).take(len));
        }
        self.git_with_input(
            "-c fastimport.unpackLimit=0 -c pack.compression=0 fast-import --quiet --depth=0",
            &script,
        );
        self.id("main")
    }

    /// The home directory itself, for running programs and writing files there.
    pub(crate) fn at_home(&self) -> Self {
        self.at("")
    }

    /// The directory `name` in the same home. It need not exist yet.
    pub(crate) fn at(&self, name: &str) -> Self {
        Self {
            home: Arc::clone(&self.home),
            path: self.home().join(name),
        }
    }

    /// Builds the command `git WORDS`, to run in this directory.
    pub(crate) fn git_command(&self, words: &str) -> Command {
        let mut command = isolated("git", self.home());
        command
            .args(words.split_whitespace())
            .current_dir(&self.path);
        command
    }

    /// Runs `git WORDS`, which must succeed. Returns its output without trailing white space.
    #[track_caller]
    pub(crate) fn git(&self, words: &str) -> String {
        self.git_with_input(words, b"")
    }

    /// Like [`git`](Self::git), with `input` on git's standard input.
    #[track_caller]
    pub(crate) fn git_with_input(&self, words: &str, input: &[u8]) -> String {
        self.git_command(words).run(input).ok()
    }

    /// The id of the object that `revision` names.
    #[track_caller]
    pub(crate) fn id(&self, revision: &str) -> String {
        self.git(&format!("rev-parse --verify {revision}"))
    }

    /// Writes a loose object of type `kind` without checking its content. Returns its id.
    pub(crate) fn write_object(&self, kind: &str, content: &[u8]) -> String {
        self.git_with_input(
            &format!("hash-object -w --literally -t {kind} --stdin"),
            content,
        )
    }

    /// Points `main` at a new root commit of `tree`. Returns the commit's id.
    pub(crate) fn commit_tree(&self, tree: &str) -> String {
        let commit = self.git(&format!("commit-tree -m root {tree}"));
        self.git(&format!("update-ref refs/heads/main {commit}"));
        commit
    }

    /// The ids that `git rev-list --objects REVISIONS` lists.
    #[track_caller]
    pub(crate) fn objects(&self, revisions: &str) -> Ids {
        self.git(&format!("rev-list --objects --no-object-names {revisions}"))
            .lines()
            .map(str::to_owned)
            .collect()
    }

    /// Builds the command `git VERB WORDS` with our upload-pack as the server. The server has no
    /// git on its `PATH`, so it cannot pass any work on to git.
    pub(crate) fn git_with_our_upload_pack(&self, verb: &str, words: &str) -> Command {
        let mut command = self.git_command(verb);
        command
            .arg(format!("--upload-pack=PATH=/nonexistent '{UPLOAD_PACK}'"))
            .args(words.split_whitespace());
        command
    }

    /// Creates the empty bare repository `name` in the same home. `options` are for `git init`.
    pub(crate) fn init_sibling(&self, name: &str, options: &str) -> Self {
        self.at_home()
            .git(&format!("init --bare --template= -b main {options} {name}"));
        self.at(name)
    }

    /// Builds the command `git push SERVER WORDS` with our receive-pack as the server.
    pub(crate) fn push_to(&self, server: &Self, words: &str) -> Command {
        let mut command = self.git_command("push");
        command
            .arg(format!("--receive-pack='{RECEIVE_PACK}'"))
            .arg(&server.path)
            .args(words.split_whitespace());
        command
    }

    /// Builds the command `PROGRAM WORDS`, to run in this directory.
    pub(crate) fn program(&self, program: &str, words: &str) -> Command {
        let mut command = isolated(program, self.home());
        command
            .args(words.split_whitespace())
            .current_dir(&self.path);
        command
    }

    /// Has git make a thin pack of `revisions`, which are separated by spaces.
    pub(crate) fn thin_pack(&self, revisions: &str) -> Vec<u8> {
        let lines: String = revisions
            .split_whitespace()
            .map(|revision| format!("{revision}\n"))
            .collect();
        let finished = self
            .git_command("pack-objects --revs --thin --stdout --delta-base-offset")
            .run(lines.as_bytes());
        assert_eq!(finished.code, Some(0), "{}", finished.stderr);
        finished.stdout
    }

    /// Lists all refs, each on a line as `ID NAME`.
    pub(crate) fn refs(&self) -> String {
        self.git("for-each-ref --format=%(objectname)%20%(refname)")
    }

    /// Asserts that `git fsck` passes, and that no lock, `.keep` file, temporary file or quarantine
    /// directory is left.
    #[track_caller]
    pub(crate) fn assert_intact(&self) {
        self.git("fsck --full --no-dangling");
        let is_leftover = |path: &PathBuf| {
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
                .find(is_leftover),
            None
        );
    }

    /// The repository's `file://` URL.
    pub(crate) fn url(&self) -> String {
        format!("file://{}", self.path.display())
    }

    /// Has git make the bare clone `name` through our upload-pack, and checks its connectivity.
    #[track_caller]
    pub(crate) fn clone_to(&self, name: &str, options: &str) -> Self {
        self.at_home()
            .git_with_our_upload_pack("clone", &format!("--bare {options} {} {name}", self.url()))
            .run(b"")
            .ok();
        let clone = self.at(name);
        clone.git("fsck --connectivity-only");
        clone
    }

    /// Creates or replaces a file, even a read-only one, and returns its path. For a file that will
    /// be executed, use [`write_executable`](Self::write_executable).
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

    /// Lists every file below this directory whose path ends with `ending`, sorted.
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

    /// The path at which `id` is stored if it is a loose object.
    pub(crate) fn loose_path(&self, id: &str) -> PathBuf {
        self.path.join("objects").join(&id[..2]).join(&id[2..])
    }

    /// The ids of the objects in `pack`, which `git index-pack` must accept. If `thin` is set, the
    /// pack may use objects of this repository as delta bases.
    #[track_caller]
    pub(crate) fn objects_in_pack(&self, pack: &[u8], thin: bool) -> Ids {
        self.objects_and_bases_in_pack(pack, thin).0
    }

    /// Like [`objects_in_pack`](Self::objects_in_pack), but also returns the delta bases that git
    /// had to add to complete a thin pack.
    #[track_caller]
    pub(crate) fn objects_and_bases_in_pack(&self, pack: &[u8], thin: bool) -> (Ids, Ids) {
        let scratch = TempDir::new().unwrap();
        let mut command = self.git_command(if thin {
            "index-pack --stdin --fix-thin"
        } else {
            "index-pack --stdin"
        });
        command.arg(scratch.path().join("p.pack")).run(pack).ok();
        let hash = self.git("rev-parse --show-object-format");
        let entries = self.git_with_input(
            &format!("show-index --object-format={hash}"),
            &fs::read(scratch.path().join("p.idx")).unwrap(),
        );
        let mut entries: Vec<_> = entries
            .lines()
            .map(|entry| entry.split(' ').collect::<Vec<_>>())
            .collect();

        // Each entry is an offset and an id. git appends the bases after the pack's own objects.
        entries.sort_by_key(|entry| entry[0].parse::<u64>().unwrap());
        let count = u32::from_be_bytes(pack[8..12].try_into().unwrap()) as usize;
        let ids: Ids = entries[..count]
            .iter()
            .map(|entry| entry[1].to_owned())
            .collect();
        assert_eq!(ids.len(), count, "an object is in the pack twice");
        (
            ids,
            entries[count..]
                .iter()
                .map(|entry| entry[1].to_owned())
                .collect(),
        )
    }
}
