//! The repositories that the inputs are tried on.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use packwire_core::{Environment, PathRule, Repository, Result};
use sha1::Digest;

pub(crate) struct Fixture {
    pub(crate) path: PathBuf,
    pub(crate) files: BTreeMap<PathBuf, Vec<u8>>,
}

/// Ref files, and a pack with its own bitmap.
pub(crate) static FILES: LazyLock<Fixture> = LazyLock::new(|| Fixture::load("files.git"));
/// A reftable, and a multi-pack index with a bitmap.
pub(crate) static TABLE: LazyLock<Fixture> = LazyLock::new(|| Fixture::load("table.git"));

/// This process's own directory.
pub(crate) fn home() -> PathBuf {
    std::env::var_os("PACKWIRE_FUZZ_HOME")
        .expect("start the targets through fuzz/run")
        .into()
}

pub(crate) fn environment() -> Environment {
    let mut environment = Environment::default();
    environment.set("HOME", home());
    environment.set("PATH", "/usr/bin:/bin");
    environment.set("GIT_CONFIG_NOSYSTEM", "1");
    environment.set("GIT_TERMINAL_PROMPT", "0");
    environment
}

pub(crate) fn packet(text: &str) -> String {
    format!("{:04x}{text}", text.len() + 4)
}

pub(crate) fn with_checksum(body: &[u8]) -> Vec<u8> {
    [body, &sha1::Sha1::digest(body)].concat()
}

/// Ends a SHA-1 reftable with the right CRC of its footer.
pub(crate) fn with_footer_checksum(table: &[u8]) -> Vec<u8> {
    let body = &table[..table.len().saturating_sub(4)];
    [
        body,
        &crc32fast::hash(&body[body.len().saturating_sub(64)..]).to_be_bytes(),
    ]
    .concat()
}

/// Sets what the stand-ins for servers and programs say.
pub(crate) fn answer_with(reply: &[u8]) {
    replace(&home().join("reply"), reply);
}

impl Fixture {
    fn load(name: &str) -> Self {
        let path = home().join(name);
        let mut pending = vec![path.clone()];
        let mut files = BTreeMap::new();
        while let Some(next) = pending.pop() {
            match fs::read_dir(&next) {
                Ok(entries) => pending.extend(entries.map(|entry| entry.unwrap().path())),
                Err(_) => {
                    let content = fs::read(&next).unwrap();
                    files.insert(next, content);
                }
            }
        }
        Self { path, files }
    }

    pub(crate) fn open(&self, version: u8) -> Result<Repository> {
        self.open_with(version, "")
    }

    /// `settings` are `key=value` words.
    pub(crate) fn open_with(&self, version: u8, settings: &str) -> Result<Repository> {
        let mut environment = environment();
        environment.set(
            "GIT_CONFIG_PARAMETERS",
            Vec::from_iter(settings.split_whitespace().map(|word| format!("'{word}'"))).join(" "),
        );
        environment.set("GIT_PROTOCOL", format!("version={version}"));
        Repository::open(
            self.path.as_os_str().as_bytes(),
            PathRule::Strict,
            environment,
        )
    }

    /// Undoes whatever an input has changed.
    pub(crate) fn restore(&self) {
        fs::remove_dir_all(&self.path).unwrap();
        for (path, content) in &self.files {
            replace(path, content);
        }
    }
}

pub(crate) fn replace(path: &Path, content: &[u8]) {
    let _ = fs::remove_file(path);
    fs::create_dir_all(path.parent().unwrap()).unwrap();
    fs::write(path, content).unwrap();
}
