//! Running programs apart from the user's environment and settings, and checking how they ended.

use std::ffi::OsStr;
use std::fs;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::io::Write;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Once;

/// Builds a command that inherits only `PATH`, and reads no config but the global file in `home`.
/// Names and dates are fixed, so object ids are the same on every run.
pub(crate) fn isolated(program: impl AsRef<OsStr>, home: &Path) -> Command {
    static CHECK: Once = Once::new();
    CHECK.call_once(require_git);
    let mut command = Command::new(program);
    command
        .env_clear()
        .env("PATH", std::env::var_os("PATH").unwrap())
        .env("HOME", home)
        .env("GIT_CONFIG_NOSYSTEM", "1");
    for role in ["AUTHOR", "COMMITTER"] {
        command
            .env(format!("GIT_{role}_NAME"), "test")
            .env(format!("GIT_{role}_EMAIL"), "test@example.com");
        command.env(format!("GIT_{role}_DATE"), "1700000000 +0000");
    }
    command
}

/// Fails with advice unless the git on `PATH` is recent enough for the tests.
fn require_git() {
    let advice = "these tests need git 2.47 or later on PATH: install it";
    let version = String::from_utf8(
        Command::new("git")
            .arg("--version")
            .output()
            .expect(advice)
            .stdout,
    )
    .unwrap();
    let numbers: Vec<u32> = version
        .split([' ', '.'])
        .filter_map(|part| part.parse().ok())
        .take(2)
        .collect();
    assert!(numbers >= vec![2, 47], "{advice} (found {version})");
}

/// The exit code and the output of a program that has ended.
pub(crate) struct Finished {
    /// `None` if a signal ended the program.
    pub(crate) code: Option<i32>,
    pub(crate) stdout: Vec<u8>,
    pub(crate) stderr: String,
    /// The program's arguments, for the message of a failed assertion.
    command: String,
}

/// Adds [`run`](Self::run) to [`Command`].
pub(crate) trait Run {
    /// Runs the program to its end with `input` on its standard input. Fails if the program panics.
    fn run(&mut self, input: &[u8]) -> Finished;
}

impl Run for Command {
    fn run(&mut self, input: &[u8]) -> Finished {
        let mut child = self
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let mut stdin = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            // A write error is ignored, because a program may stop reading at bad input.
            scope.spawn(move || stdin.write_all(input));
            child.wait_with_output().unwrap()
        });
        record_for_fuzzing(self.get_program(), input, &output.stdout);
        let stderr = String::from_utf8_lossy(&output.stderr).into_owned();
        assert!(!stderr.contains("panicked"), "{stderr}");
        Finished {
            code: output.status.code(),
            stdout: output.stdout,
            stderr,
            command: format!("{:?}", self.get_args()),
        }
    }
}

/// Saves a server's input and output as fuzzing seeds, if `PACKWIRE_TEST_CORPUS` names a directory.
/// `fuzz/run` builds its first corpus in this way.
fn record_for_fuzzing(program: &OsStr, input: &[u8], output: &[u8]) {
    const MAX_SEED_LEN: usize = 8192;

    let Some(corpus) = std::env::var_os("PACKWIRE_TEST_CORPUS") else {
        return;
    };
    let target = match Path::new(program).file_name().and_then(OsStr::to_str) {
        Some("git-upload-pack") => "fetch_request",
        Some("git-receive-pack") => "push_request",
        Some("git-object-server") => "object_protocol",
        _ => return,
    };
    for (target, bytes) in [(target, input), ("server_reply", output)] {
        if bytes.len() > MAX_SEED_LEN {
            continue;
        }
        let directory = Path::new(&corpus).join(target);
        let name = BuildHasherDefault::<DefaultHasher>::new().hash_one(bytes);
        fs::create_dir_all(&directory)
            .and_then(|()| fs::write(directory.join(name.to_string()), bytes))
            .unwrap();
    }
}

impl Finished {
    /// Asserts that the program succeeded. Returns its output without trailing white space.
    #[track_caller]
    pub(crate) fn ok(self) -> String {
        assert_eq!(
            self.code,
            Some(0),
            "{} failed: {}",
            self.command,
            self.stderr
        );
        String::from_utf8_lossy(&self.stdout).trim_end().to_owned()
    }

    /// Asserts that the program exited with an error code, and wrote `message` to standard error.
    #[track_caller]
    pub(crate) fn fails_with(self, message: &str) {
        assert!(
            self.code.is_some_and(|code| code != 0) && self.stderr.contains(message),
            "{:?}: {}",
            self.code,
            self.stderr
        );
    }
}
