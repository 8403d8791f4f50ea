//! The sandbox: Landlock confines the thread that serves a repository, and the threads that it
//! starts afterwards.
//!
//! A confined thread can read the repository and its alternates, and use the pack cache. It cannot
//! open other files, make TCP connections or run programs. The rules can never be widened, so
//! everything else that a request needs must be opened first.

mod seccomp;

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use landlock::{
    ABI, Access, AccessFs, AccessNet, BitFlags, PathBeneath, Ruleset, RulesetAttr, RulesetCreated,
    RulesetCreatedAttr, RulesetError, RulesetStatus, Scope,
};

use super::cache_settings::PackCache;
use crate::error::Result;
use crate::repository::Repository;

/// The newest Landlock ABI that this was tested on. An older kernel enforces the part that it
/// knows.
const LANDLOCK_ABI: ABI = ABI::V7;

/// What a request needs beyond reading its repository. Files that are already open stay usable.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct Sandbox<'a> {
    /// The name of a setting that makes the request start a program. What that program needs is
    /// unknown, so the sandbox then stays off.
    pub program_setting: Option<&'a str>,
    /// The pack cache, if the request reads and writes entries there.
    pub cache: Option<&'a PackCache>,
    /// Whether the request may call iconv, which loads a code page from the C library's directory
    /// on first use.
    pub code_pages: bool,
    /// Whether the request only lists refs. It then ends too soon to need the thread that looks
    /// for objects in alternates that are added later.
    pub only_lists_refs: bool,
}

impl Sandbox<'_> {
    /// Confines the calling thread permanently. If that cannot be done, the request goes on
    /// unconfined. Either way the `sandbox` field of the repository's facts records the outcome.
    pub fn enter(self, repository: &Repository) -> Result<()> {
        let state = if !repository.config().is_guard_on("packwire.sandbox", true)? {
            "off: packwire.sandbox is false".into()
        } else if let Some(setting) = self.program_setting {
            format!("off: {setting} runs a program")
        } else if let Some(reason) = seccomp::reason_to_avoid_landlock() {
            format!("off: {reason}")
        } else {
            self.confine(repository)?
        };
        repository.facts().record("sandbox", || state.into());
        Ok(())
    }

    /// Applies the rules, and returns the value for the `sandbox` field.
    fn confine(self, repository: &Repository) -> Result<String> {
        if !self.only_lists_refs {
            repository
                .new_alternates()?
                .start_lookup_thread(allow_only_reading);
        }

        let rules = self.rules(repository)?;
        Ok(match restrict_to(rules) {
            Ok(RulesetStatus::FullyEnforced) => "on".into(),
            Ok(RulesetStatus::PartiallyEnforced) => "partial: the kernel's Landlock is old".into(),
            Ok(RulesetStatus::NotEnforced) => "off: the kernel has no Landlock".into(),
            Err(error) => format!("off: {error}"),
        })
    }

    /// Lists the paths that stay accessible. A path that cannot be opened gets no rule.
    fn rules(self, repository: &Repository) -> Result<Vec<PathBeneath<File>>> {
        let read = AccessFs::ReadFile | AccessFs::ReadDir;
        let mut rules = Vec::new();
        let mut allow = |path: &Path, access: BitFlags<AccessFs>| {
            let opened = File::options()
                .read(true)
                .custom_flags(nix::libc::O_PATH)
                .open(path);
            if let Ok(file) = opened {
                rules.push(PathBeneath::new(file, access));
            }
        };

        let own_paths = repository.own_paths();
        let object_directories = repository.object_directories()?;
        for path in &own_paths {
            allow(path, read);
        }
        for directory in object_directories {
            if directory.parent() != Some(repository.git_dir()) {
                allow(directory, read);
            }
        }

        // Some tools build a repository out of symbolic links to parts of another.
        let pack_directories: Vec<_> = object_directories
            .iter()
            .map(|directory| directory.join("pack"))
            .collect();
        for directory in own_paths
            .iter()
            .chain(object_directories)
            .chain(&pack_directories)
        {
            let Ok(entries) = fs::read_dir(directory) else {
                continue;
            };
            for entry in entries.flatten() {
                if entry.file_type().is_ok_and(|kind| kind.is_symlink()) {
                    allow(&entry.path(), read);
                }
            }
        }

        if self.code_pages {
            let debian = format!("/usr/lib/{}-linux-gnu/gconv", std::env::consts::ARCH);
            for directory in [debian.as_str(), "/usr/lib64/gconv", "/usr/lib/gconv"] {
                allow(Path::new(directory), read);
            }
        }

        if let Some(cache) = self.cache {
            // Other repositories' entries can be evicted, but not read.
            allow(&cache.root, AccessFs::ReadDir | AccessFs::RemoveFile);
            allow(
                &cache.directory,
                read | AccessFs::WriteFile | AccessFs::MakeReg | AccessFs::RemoveFile,
            );
        }
        Ok(rules)
    }
}

/// Denies the calling thread everything but what `rules` allow.
fn restrict_to(rules: Vec<PathBeneath<File>>) -> Result<RulesetStatus, RulesetError> {
    let status = deny_all_but(BitFlags::EMPTY)?
        .add_rules(rules.into_iter().map(Ok::<_, RulesetError>))?
        .restrict_self()?;
    Ok(status.ruleset)
}

/// Starts a ruleset that denies all that Landlock can deny, except `allowed`, which it leaves open
/// for every path.
fn deny_all_but(allowed: BitFlags<AccessFs>) -> Result<RulesetCreated, RulesetError> {
    Ruleset::default()
        .handle_access(AccessFs::from_all(LANDLOCK_ABI) & !allowed)?
        .handle_access(AccessNet::from_all(LANDLOCK_ABI))?
        .scope(Scope::from_all(LANDLOCK_ABI))?
        .create()
}

/// Confines the thread that looks in new alternates. They may be anywhere, so it may read any file.
fn allow_only_reading() {
    // If this fails, confining the request's own thread fails too, and that failure is recorded.
    let _ = deny_all_but(AccessFs::ReadFile | AccessFs::ReadDir)
        .and_then(RulesetCreated::restrict_self);
}

#[cfg(test)]
mod tests {
    use std::io::ErrorKind;
    use std::net::{TcpListener, TcpStream};

    use super::*;
    use crate::config::Config;
    use crate::environment::Environment;
    use crate::repository::PathRule;

    #[test]
    fn it_denies_all_but_the_repository_its_alternates_and_its_cache() {
        let home = tempfile::tempdir().unwrap();
        let at = |name: &str| home.path().join(name);
        let mut environment = Environment::default();
        environment.set("GIT_CONFIG_SYSTEM", at("settings"));
        fs::write(
            at("settings"),
            format!("[packwire]\ncacheDir = {}\n", at("cache").display()),
        )
        .unwrap();
        let [mut served, alternate, other] = ["served", "alternate", "other"].map(|name| {
            Repository::create(&at(name), &Config::default(), &environment).unwrap();
            Repository::open(
                at(name).as_os_str().as_encoded_bytes(),
                PathRule::Strict,
                environment.clone(),
            )
            .unwrap()
        });
        fs::write(
            at("served/objects/info/alternates"),
            "../../alternate/objects\n",
        )
        .unwrap();
        fs::write(alternate.objects_directory().join("object"), "").unwrap();
        let [cache, others_cache] =
            [&served, &other].map(|repository| PackCache::open(repository).unwrap().unwrap());
        fs::write(others_cache.directory.join("entry"), "").unwrap();
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        served.keep_facts();

        let confined = move || {
            Sandbox {
                cache: Some(&cache),
                ..Sandbox::default()
            }
            .enter(&served)
            .unwrap();
            let state = served.facts().take()["sandbox"].to_string();
            assert!(
                !state.contains("off"),
                "{state}: this test needs Linux 6.7 or later with Landlock turned on"
            );
            fs::read(at("served/HEAD")).unwrap();
            fs::read(at("alternate/objects/object")).unwrap();
            fs::write(cache.directory.join("entry"), "").unwrap();
            let refused = [
                fs::read(at("other/HEAD")).err(),
                fs::read(at("alternate/HEAD")).err(),
                fs::read(at("settings")).err(),
                fs::read(others_cache.directory.join("entry")).err(),
                fs::write(at("served/HEAD"), "").err(),
                fs::write(at("served/new"), "").err(),
                fs::remove_file(at("served/config")).err(),
                TcpStream::connect(listener.local_addr().unwrap()).err(),
                std::process::Command::new("/bin/true").status().err(),
                std::thread::scope(|scope| {
                    scope
                        .spawn(|| fs::read(at("other/HEAD")))
                        .join()
                        .unwrap()
                        .err()
                }),
            ];
            assert_eq!(
                refused.map(|error| error.map(|error| error.kind())),
                [Some(ErrorKind::PermissionDenied); 10]
            );
        };
        std::thread::scope(|scope| scope.spawn(confined).join().unwrap());
    }
}
