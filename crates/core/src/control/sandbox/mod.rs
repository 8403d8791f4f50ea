//! Confining the thread that serves a repository, and the threads that it starts, with Landlock.

mod seccomp;

use std::fs::{self, File};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use landlock::{
    ABI, Access, AccessFs, AccessNet, BitFlags, PathBeneath, Ruleset, RulesetAttr, RulesetCreated,
    RulesetCreatedAttr, RulesetError, RulesetStatus, Scope,
};

use crate::error::Result;
use crate::packgen::PackCache;
use crate::repository::Repository;

/// The newest that this was tested on. An older kernel enforces what it knows of it.
const VERSION: ABI = ABI::V7;

/// What a request needs beyond reading its repository. Files that are open stay usable.
#[derive(Clone, Copy, Default)]
#[non_exhaustive]
pub struct Sandbox<'a> {
    /// A setting that makes it start a program, whose needs are unknown.
    pub program_setting: Option<&'a str>,
    pub cache: Option<&'a PackCache>,
    /// It may call iconv, which reads a code page from the C library's directory when that is first used.
    pub code_pages: bool,
    /// The request only lists refs, and ends too soon for new alternates to be worth a thread.
    pub only_lists_refs: bool,
}

impl Sandbox<'_> {
    /// Confines the calling thread for good. Where that cannot be done the request goes on,
    /// and its facts say why.
    pub fn enter(self, repository: &Repository) -> Result<()> {
        let state = match self.program_setting {
            _ if !repository.config().is_guard_on("packwire.sandbox", true)? => {
                "off: packwire.sandbox is false".into()
            }
            Some(setting) => format!("off: {setting} runs a program"),
            None => match seccomp::obstacle() {
                Some(reason) => format!("off: {reason}"),
                None => self.confine(repository)?,
            },
        };
        repository.facts().record("sandbox", || state.into());
        Ok(())
    }

    /// Returns the state for the facts.
    fn confine(self, repository: &Repository) -> Result<String> {
        if !self.only_lists_refs {
            repository.new_alternates()?.start_scout(allow_only_reading);
        }
        Ok(match self.restrict(repository)? {
            Ok(RulesetStatus::FullyEnforced) => "on".into(),
            Ok(RulesetStatus::PartiallyEnforced) => "partial: the kernel's Landlock is old".into(),
            Ok(RulesetStatus::NotEnforced) => "off: the kernel has no Landlock".into(),
            Err(error) => format!("off: {error}"),
        })
    }

    fn restrict(self, repository: &Repository) -> Result<Result<RulesetStatus, RulesetError>> {
        let read = AccessFs::ReadFile | AccessFs::ReadDir;
        let mut rules = Vec::new();
        let mut allow = |path: &Path, access: BitFlags<AccessFs>| {
            let opened = File::options()
                .read(true)
                .custom_flags(nix::libc::O_PATH)
                .open(path);
            rules.extend(opened.ok().map(|place| PathBeneath::new(place, access)));
        };
        let own = repository.own_places();
        let objects = repository.object_directories()?;
        let outside = objects
            .iter()
            .filter(|directory| directory.parent() != Some(repository.git_dir()));
        own.iter()
            .chain(outside)
            .for_each(|place| allow(place, read));
        // Some tools build a repository out of links to parts of another.
        let packs: Vec<_> = objects
            .iter()
            .map(|directory| directory.join("pack"))
            .collect();
        for entry in own
            .iter()
            .chain(objects)
            .chain(&packs)
            .flat_map(fs::read_dir)
            .flatten()
            .flatten()
        {
            if entry.file_type().is_ok_and(|kind| kind.is_symlink()) {
                allow(&entry.path(), read);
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
            allow(cache.root(), AccessFs::ReadDir | AccessFs::RemoveFile);
            allow(
                cache.directory(),
                read | AccessFs::WriteFile | AccessFs::MakeReg | AccessFs::RemoveFile,
            );
        }
        let restrict = || {
            deny_all_but(BitFlags::EMPTY)?
                .add_rules(rules.into_iter().map(Ok::<_, RulesetError>))?
                .restrict_self()
        };
        Ok(restrict().map(|status| status.ruleset))
    }
}

fn deny_all_but(allowed: BitFlags<AccessFs>) -> Result<RulesetCreated, RulesetError> {
    Ruleset::default()
        .handle_access(AccessFs::from_all(VERSION) & !allowed)?
        .handle_access(AccessNet::from_all(VERSION))?
        .scope(Scope::from_all(VERSION))?
        .create()
}

/// For the thread that looks in new alternates, which may be anywhere.
fn allow_only_reading() {
    // If this cannot be done, neither can the request be confined, and its facts say so.
    let _ = deny_all_but(AccessFs::ReadFile | AccessFs::ReadDir)
        .and_then(RulesetCreated::restrict_self);
}

#[cfg(test)]
mod tests {
    use std::io::ErrorKind;
    use std::net::{TcpListener, TcpStream};

    use super::*;
    use crate::config::Config;
    use crate::{Environment, PathRule};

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
        let [mut served, lender, other] = ["served", "lender", "other"].map(|name| {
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
            "../../lender/objects\n",
        )
        .unwrap();
        fs::write(lender.objects_directory().join("object"), "").unwrap();
        let [cache, others_cache] =
            [&served, &other].map(|repository| PackCache::open(repository).unwrap().unwrap());
        fs::write(others_cache.directory().join("entry"), "").unwrap();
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
            fs::read(at("lender/objects/object")).unwrap();
            fs::write(cache.directory().join("entry"), "").unwrap();
            let refused = [
                fs::read(at("other/HEAD")).err(),
                fs::read(at("lender/HEAD")).err(),
                fs::read(at("settings")).err(),
                fs::read(others_cache.directory().join("entry")).err(),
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
