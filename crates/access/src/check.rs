//! The checks behind `packwire-policy`: finds what would make a server refuse every request, or
//! would leave a rule without effect.
//!
//! The checks must create none of the files that the settings name. If root ran them, the server's
//! account could not open such a file afterwards.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};
use packwire_core::config::Config;
use packwire_core::hooks::Hooks;
use packwire_core::ingest::FsckSettings;
use packwire_core::packgen::PackSettings;
use packwire_core::protocol::Mode;
use packwire_core::text::Quoted;
use packwire_core::{Environment, Error, HashKind, PathRule, Repository, Result, text};

use crate::{Action, Policy, audit, settings};

/// What [`check`] has found. Each item is a sentence for the operator.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Faults {
    /// Mistakes that make requests fail, or that leave a rule without effect.
    pub errors: Vec<String>,
    /// Likely mistakes, with which a server still works.
    pub warnings: Vec<String>,
}

/// Checks the operator's settings and `policy`, for the account that this process runs as.
pub fn check(policy: Option<&Policy>, config: &Config, environment: &Environment) -> Faults {
    let mut environment = environment.clone();
    // When run from a hook, the checks must not apply to that hook's repository.
    environment.leave_repository();
    let mut errors = check_settings(policy, config, &environment);
    let mut warnings = likely_mistakes(config, &environment);

    // `includeIf "gitdir:..."` can give settings that apply only inside the repositories, so the
    // checks are repeated in one of them.
    if let Some(policy) = policy
        && let Some(path) = policy.repositories().next()
        && let Ok(repository) = Repository::open(
            path.as_os_str().as_bytes(),
            PathRule::Lenient,
            environment.clone(),
        )
    {
        warnings = likely_mistakes(repository.config(), &environment);
        if errors.is_empty() {
            errors = check_settings(Some(policy), repository.config(), &environment);
        }
    }

    if errors.is_empty()
        && let Err(error) = try_services(&environment)
    {
        errors.push(error.to_string());
    }
    if errors.is_empty()
        && policy.is_some_and(|policy| policy.lets_anyone(Action::Create))
        && let Err(error) = try_creation(config, &environment)
    {
        errors.push(format!("no push can create a repository: {error}"));
    }
    if let Some(policy) = policy {
        errors.extend(policy.faults());
    }
    for path in config.missing_includes() {
        warnings.push(format!("the included file {path:?} does not exist"));
    }
    Faults { errors, warnings }
}

/// Checks the settings of the repository that a client gets for `path`, as far as a server reads
/// them for `action`. Finds nothing if there is no such repository.
pub fn check_repository(
    policy: &Policy,
    action: Action,
    path: &[u8],
    environment: &Environment,
) -> Faults {
    let mut faults = Faults::default();
    let Some(found) = policy.locate(path) else {
        return faults;
    };
    let mut environment = environment.clone();
    environment.leave_repository();
    let repository = match found.open(environment.clone()) {
        Ok(repository) => repository,
        Err(error) => {
            faults.errors.push(error.to_string());
            return faults;
        }
    };

    let config = repository.config();
    faults.warnings = settings::repository_warnings(config);
    faults.errors = check_settings(Some(policy), config, &environment);
    if faults.errors.is_empty()
        && let Err(error) = check_own_values(config, action)
    {
        faults
            .errors
            .push(format!("in the config of {}: {error}", Quoted(path)));
    }
    faults
}

/// Reads the `packwire.*` settings that a repository can set, as the service for `action` does.
fn check_own_values(config: &Config, action: Action) -> Result<()> {
    crate::idle_timeout(config)?;
    packwire_core::protocol::is_strict(config)?;
    if action == Action::Read {
        config.is_guard_on("packwire.sandbox", true)?;
    } else {
        config.limit("packwire.maxobjectsize")?;
        config.limit("packwire.maxrefsperpush")?;
    }
    Ok(())
}

/// A warning for each of the operator's settings that a server accepts, but does not follow.
fn likely_mistakes(config: &Config, environment: &Environment) -> Vec<String> {
    /// The slot file has this many slots, and this many places in the queue, for each cap.
    const MAX_SLOTS: u64 = 4095;
    let mut warnings = settings::setting_warnings(config);

    for name in [
        "packwire.maxJobs",
        "packwire.maxJobsPerUser",
        "packwire.maxQueue",
    ] {
        if let Some(entry) = config.protected(&name.to_ascii_lowercase())
            && let Ok(count) = entry.integer::<u64>()
            && count > MAX_SLOTS
        {
            warnings.push(format!("{name} is {count}, which counts as {MAX_SLOTS}"));
        }
    }
    if let Ok(Some(path)) = config.protected_path("packwire.cachedir", environment)
        && let Some(existing) = path.ancestors().find(|ancestor| ancestor.exists())
        && !existing.is_dir()
    {
        warnings.push(format!(
            "packwire.cacheDir has no effect: {existing:?} is not a directory"
        ));
    }
    if let Some(entry) = config.protected("init.defaultobjectformat")
        && let Ok(name) = entry.string()
        && HashKind::from_name(name).is_none()
    {
        warnings.push(format!(
            "unknown init.defaultObjectFormat {}; new repositories get sha1",
            Quoted(name)
        ));
    }
    warnings
}

fn check_settings(
    policy: Option<&Policy>,
    config: &Config,
    environment: &Environment,
) -> Vec<String> {
    let mut errors = settings::bad_values(config, environment);
    if let Err(error) = config.check_complete() {
        errors.push(error.to_string());
    }
    // The checks below read the same values, and would report the same errors again.
    if !errors.is_empty() {
        return errors;
    }

    let outcomes = [
        check_audit_log(config, environment),
        check_slot_file(config, environment),
        check_shell_root(policy, config, environment),
        check_pack_objects_hook(config),
    ];
    for outcome in outcomes {
        if let Err(error) = outcome {
            errors.push(error.to_string());
        }
    }
    errors
}

fn check_audit_log(config: &Config, environment: &Environment) -> Result<()> {
    if let Some(path) = config.protected_path("packwire.logfile", environment)? {
        let unusable = |error| unusable("packwire.logFile", &path, error);
        check_can_open(&path, AccessFlags::W_OK).map_err(unusable)?;
        // Without O_NONBLOCK, opening a FIFO would wait for its reader.
        if let Ok(file) = File::options()
            .append(true)
            .custom_flags(nix::libc::O_NONBLOCK)
            .open(&path)
        {
            audit::reserve(&file, 0).map_err(unusable)?;
        }
    }
    audit::connect_to_syslog(config, environment).map(drop)
}

/// The hook is a shell command, so it can be checked only if it starts with a plain absolute path.
fn check_pack_objects_hook(config: &Config) -> Result<()> {
    let Some(entry) = config.protected("uploadpack.packobjectshook") else {
        return Ok(());
    };
    let first_word = entry
        .string()?
        .split(u8::is_ascii_whitespace)
        .next()
        .unwrap_or_default();
    let is_plain = first_word
        .iter()
        .all(|byte| byte.is_ascii_alphanumeric() || b"/._-".contains(byte));
    if !is_plain || !first_word.starts_with(b"/") {
        return Ok(());
    }

    let program = text::as_path(first_word);
    access(program, AccessFlags::X_OK)
        .map_err(|error| unusable("uploadpack.packObjectsHook", program, error.into()))
}

/// Checks `receive.fsck.skipList`. A relative path differs for each repository, and is not checked.
fn check_skip_lists(config: &Config, environment: &Environment) -> Result<()> {
    if FsckSettings::read(config, "receive")?.is_none() {
        return Ok(());
    }
    for entry in config.entries() {
        if entry.key() != b"receive.fsck.skiplist" {
            continue;
        }
        if let Some(path) = environment.expand_home(entry.string()?)
            && path.is_absolute()
        {
            File::open(&path).map_err(|error| unusable("receive.fsck.skipList", &path, error))?;
        }
    }
    Ok(())
}

fn check_slot_file(config: &Config, environment: &Environment) -> Result<()> {
    let mut has_job_limit = false;
    for key in ["packwire.maxjobs", "packwire.maxjobsperuser"] {
        if let Some(entry) = config.protected(key)
            && entry.integer::<u64>()? > 0
        {
            has_job_limit = true;
        }
    }
    let path = config.protected_path("packwire.slotfile", environment)?;
    if !has_job_limit {
        return Ok(());
    }

    let Some(path) = path else {
        return Err(Error::Setup("a cap on jobs needs packwire.slotFile".into()));
    };
    // The servers open it for both reading and writing.
    check_can_open(&path, AccessFlags::R_OK | AccessFlags::W_OK)
        .map_err(|error| unusable("packwire.slotFile", &path, error))
}

fn check_shell_root(
    policy: Option<&Policy>,
    config: &Config,
    environment: &Environment,
) -> Result<()> {
    let Some(path) = config.protected_path("packwire.shellroot", environment)? else {
        return Ok(());
    };
    let root =
        enterable_directory(&path).map_err(|error| unusable("packwire.shellRoot", &path, error))?;
    if let Some(policy) = policy
        && !root.starts_with(policy.root())
        && !policy.root().starts_with(&root)
    {
        let problem = io::Error::other(format!(
            "nothing in it is below the policy's root, {:?}",
            policy.root()
        ));
        return Err(unusable("packwire.shellRoot", &path, problem));
    }
    Ok(())
}

/// The real path of `directory`. Fails unless it is a directory that this account can enter.
pub(crate) fn enterable_directory(directory: &Path) -> io::Result<PathBuf> {
    let real = directory.canonicalize()?;
    if !real.is_dir() {
        return Err(ErrorKind::NotADirectory.into());
    }
    access(&real, AccessFlags::X_OK)?;
    Ok(real)
}

fn unusable(key: &str, path: &Path, error: io::Error) -> Error {
    Error::Setup(format!("cannot use {key}, {path:?}: {error}"))
}

/// Fails unless this account has `needed` access to the file, or could create the file.
fn check_can_open(path: &Path, needed: AccessFlags) -> io::Result<()> {
    match path.metadata() {
        Ok(metadata) if metadata.is_dir() => Err(ErrorKind::IsADirectory.into()),
        Ok(_) => Ok(access(path, needed)?),
        Err(_) if path.as_os_str().as_bytes().ends_with(b"/") => {
            Err(ErrorKind::IsADirectory.into())
        }
        Err(error) if error.kind() == ErrorKind::NotFound => {
            // Opening a dangling symbolic link creates the file that the link names.
            let target = path.read_link().unwrap_or_else(|_| path.to_owned());
            let file = path.with_file_name("").join(target);
            let directory = file.with_file_name("");
            Ok(access(&directory, AccessFlags::W_OK | AccessFlags::X_OK)?)
        }
        Err(error) => Err(error),
    }
}

fn scratch_directory() -> Result<tempfile::TempDir> {
    tempfile::tempdir().map_err(|error| Error::Setup(format!("cannot make a directory: {error}")))
}

/// Creates and opens a temporary repository, with the `init.*` settings that a push would follow.
fn try_creation(config: &Config, environment: &Environment) -> Result<()> {
    if let Some(template) = config.protected_path("init.templatedir", environment)? {
        template
            .read_dir()
            .map_err(|error| unusable("init.templateDir", &template, error))?;
    }
    let scratch = scratch_directory()?;
    let path = scratch.path().join("trial.git");
    Repository::create(&path, config, environment)?;
    Repository::open(
        path.as_os_str().as_bytes(),
        PathRule::Strict,
        environment.clone(),
    )
    .map(drop)
}

/// Runs the services on an empty temporary repository, so that they read git's own settings as they
/// would for a client.
fn try_services(environment: &Environment) -> Result<()> {
    let scratch = scratch_directory()?;
    let path = scratch.path().join("trial.git");

    // The cache and the job limits would create files. Their settings have already been checked.
    let mut environment = environment.clone();
    let earlier = environment.get("GIT_CONFIG_PARAMETERS").unwrap_or_default();
    let overrides = [
        earlier,
        b" 'packwire.cacheDir=' 'packwire.maxJobs=0' 'packwire.maxJobsPerUser=0'",
    ]
    .concat();
    environment.set("GIT_CONFIG_PARAMETERS", text::as_path(&overrides));

    Repository::create(&path, &Config::default(), &environment)?;
    let repository = Repository::open(path.as_os_str().as_bytes(), PathRule::Strict, environment)?;

    packwire_upload_pack::serve(
        &repository,
        Mode::Advertise,
        &mut io::empty(),
        &mut Vec::new(),
    )?;
    PackSettings::read(repository.config())?;

    let options = packwire_receive_pack::Options::new(Mode::Advertise, b"");
    packwire_receive_pack::serve(&repository, &options, &mut io::empty(), &mut Vec::new())?;
    check_skip_lists(repository.config(), repository.environment())?;
    let hooks = Hooks::new(&repository, &|_| {});
    for event in [
        "pre-receive",
        "update",
        "reference-transaction",
        "post-receive",
        "post-update",
    ] {
        hooks.find(event)?;
    }

    repository.objects()?;
    repository.prepare_updates(Vec::new(), "push").map(drop)
}

#[cfg(test)]
mod tests {
    use std::fs::{self, Permissions};
    use std::os::unix::fs::PermissionsExt;
    use std::process::Command;

    use super::*;

    /// Root can open any file. So under root this runs the current test again in a process that
    /// lacks that capability, and returns true.
    fn rerun_if_root() -> bool {
        const MARKER: &str = "PACKWIRE_TEST_IS_RERUN";
        if !nix::unistd::geteuid().is_root() || std::env::var_os(MARKER).is_some() {
            return false;
        }
        let output = Command::new("setpriv")
            .args([
                "--bounding-set=-dac_override,-dac_read_search",
                "--inh-caps=-all",
            ])
            .arg(std::env::current_exe().unwrap())
            .args(["--exact", std::thread::current().name().unwrap()])
            .env(MARKER, "1")
            .output()
            .unwrap();
        let report = String::from_utf8_lossy(&output.stdout);
        assert!(report.contains("ok. 1 passed"), "{output:?}");
        true
    }

    #[test]
    fn the_slot_file_must_be_readable_and_writable() {
        if rerun_if_root() {
            return;
        }
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("slots");
        let settings = format!(
            "'packwire.maxJobs=1' 'packwire.slotFile={}'",
            path.display()
        );
        let mut environment = Environment::default();
        environment.set("GIT_CONFIG_NOSYSTEM", "1");
        environment.set("GIT_CONFIG_GLOBAL", "/dev/null");
        environment.set("GIT_CONFIG_PARAMETERS", settings);
        let config = Config::of_operator(&environment).unwrap();

        assert!(
            check_slot_file(&config, &environment).is_ok(),
            "it can be created"
        );
        fs::write(&path, "").unwrap();
        for (mode, is_usable) in [(0o600, true), (0o400, false), (0o200, false)] {
            fs::set_permissions(&path, Permissions::from_mode(mode)).unwrap();
            let outcome = check_slot_file(&config, &environment);
            assert_eq!(outcome.is_ok(), is_usable, "mode {mode:o}");
        }
    }
}
