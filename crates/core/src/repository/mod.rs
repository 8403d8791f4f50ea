//! A repository: its directories, format, settings, refs and objects.
//!
//! Opening one reads only its configuration. The refs are read when they are asked for, and the
//! object store is opened on first use, so a ref listing never pays for it. Variables such as
//! `GIT_OBJECT_DIRECTORY` come from the repository's own [`Environment`], not from the process.

mod create;
mod discover;
mod format;
mod locate;
mod ownership;
mod provisional;
mod pushed_area;
mod ref_updates;
mod revision;
mod server_info;
mod shallow;
mod worktree;

use std::panic::RefUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use format::RepositoryFormat;
pub use locate::{Located, PathRule};
pub use provisional::Provisional;
pub use shallow::ShallowChange;
pub use worktree::Worktree;

use crate::config::{Config, Location};
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::hash::HashKind;
use crate::refs::RefStore;
use crate::store::{self, AlternateFilter, Demand, NewAlternates, ObjectStore, StoreSettings};
use crate::trace::Facts;
use crate::wire::Pace;

/// An open git repository, with the environment of the request that it is opened for.
pub struct Repository {
    git_dir: PathBuf,
    common_dir: PathBuf,
    format: RepositoryFormat,
    environment: Environment,
    config: Config,
    pub(crate) refs: RefStore,
    objects: OnceLock<ObjectStore>,
    object_directories: OnceLock<Vec<PathBuf>>,
    /// Decides which of the alternates that are added after opening may be read.
    alternate_filter: Option<AlternateFilter>,
    new_alternates: OnceLock<Arc<NewAlternates>>,
    /// Lets every object store of this repository notice that the client has disconnected.
    demand: Arc<Demand>,
    facts: Facts,
}

impl Repository {
    /// Opens the repository that a client's `path` names. This reads only the configuration.
    pub fn open(path: &[u8], rule: PathRule, environment: Environment) -> Result<Self> {
        Located::find(path, rule, &environment)?.open(environment)
    }

    /// Opens the repository in these directories, which the caller has found and checked.
    fn at(git_dir: PathBuf, common_dir: PathBuf, environment: Environment) -> Result<Self> {
        let config_path = common_dir.join("config");
        let local_config = Config::of_file(&config_path)?;
        let format = RepositoryFormat::read(&local_config, &environment)?;
        let mut files = vec![(config_path, local_config)];
        if format.worktree_config {
            let path = git_dir.join("config.worktree");
            let worktree_config = Config::of_file(&path)?;
            files.push((path, worktree_config));
        }

        let refs = RefStore::new(
            format.refs,
            format.ref_directories(&git_dir, &common_dir),
            format.hash,
        );
        // `includeIf "onbranch:"` depends on the current branch.
        let branch = || refs.resolve(b"HEAD").ok()??.target;
        let location = Location {
            git_dir: &git_dir,
            files: &files,
            branch: &branch,
        };
        let config = Config::load(&environment, &location)?;

        Ok(Self {
            git_dir,
            common_dir,
            format,
            environment,
            config,
            refs,
            objects: OnceLock::new(),
            object_directories: OnceLock::new(),
            alternate_filter: None,
            new_alternates: OnceLock::new(),
            demand: Arc::default(),
            facts: Facts::default(),
        })
    }

    /// The git directory (`$GIT_DIR`). The path may be relative.
    pub fn git_dir(&self) -> &Path {
        &self.git_dir
    }

    /// The hash function of the object ids (`extensions.objectFormat`).
    pub fn hash(&self) -> HashKind {
        self.format.hash
    }

    /// The configuration from all scopes, as it was when the repository was opened.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The variables of this request. Services read these and pass them on to hooks.
    pub fn environment(&self) -> &Environment {
        &self.environment
    }

    /// Gives access for setting variables that hooks and services are to see. This does not change
    /// the git directory or the configuration, which have been read already.
    pub fn environment_mut(&mut self) -> &mut Environment {
        &mut self.environment
    }

    /// Turns `packwire.strictWants` on for this request, whatever the settings say.
    pub fn require_strict_wants(&mut self) {
        self.config.add_override("packwire.strictwants", "true");
    }

    /// Makes reads of objects fail once `client` has disconnected. Use this only for a request that
    /// changes nothing, such as a fetch.
    pub fn stop_reading_on_disconnect(&self, client: Pace) {
        self.demand.set_client(client);
    }

    /// The former name of [`stop_reading_on_disconnect`](Self::stop_reading_on_disconnect).
    #[deprecated(note = "renamed to `stop_reading_on_disconnect`")]
    pub fn stop_reading_without(&self, client: Pace) {
        self.stop_reading_on_disconnect(client)
    }

    /// Makes services record what they do in [`facts`](Self::facts), for the audit log.
    pub fn keep_facts(&mut self) {
        self.facts = Facts::kept();
    }

    /// What services have recorded about this request. Nothing is recorded until
    /// [`keep_facts`](Self::keep_facts) is called.
    pub fn facts(&self) -> &Facts {
        &self.facts
    }

    /// The directory that all work trees share (`$GIT_COMMON_DIR`). It differs from the git
    /// directory in a linked work tree.
    pub fn common_dir(&self) -> &Path {
        &self.common_dir
    }

    /// The paths that hold the repository's files other than its objects.
    pub(crate) fn own_paths(&self) -> Vec<PathBuf> {
        let ref_directories = self.format.ref_directories(&self.git_dir, &self.common_dir);
        let mut paths = vec![
            self.git_dir.clone(),
            self.common_dir.clone(),
            ref_directories.common,
        ];
        if self.environment.path("GIT_SHALLOW_FILE").is_some() {
            paths.push(self.shallow_path());
        }
        paths.dedup();
        paths
    }

    /// Lets an alternate that is added from now on be read only if `may_use` accepts its real path.
    /// This is for a caller that has checked the current
    /// [`object_directories`](Self::object_directories) against its own rules.
    pub fn filter_new_alternates(
        &mut self,
        may_use: impl Fn(&Path) -> bool + Send + Sync + RefUnwindSafe + 'static,
    ) {
        self.alternate_filter = Some(Arc::new(may_use));
        // A store that is already open may have picked up an alternate without the filter.
        self.objects.take();
        self.new_alternates.take();
    }

    /// The lookup in alternates that were added after the object directories were listed.
    pub(crate) fn new_alternates(&self) -> Result<&Arc<NewAlternates>> {
        let known = self.object_directories()?;
        let new = || NewAlternates::new(known.to_vec(), self.hash(), self.alternate_filter.clone());
        Ok(self.new_alternates.get_or_init(|| Arc::new(new())))
    }

    /// The repository's own objects directory, followed by its alternates. The list is read once,
    /// on the first call.
    pub fn object_directories(&self) -> Result<&[PathBuf]> {
        if let Some(found) = self.object_directories.get() {
            return Ok(found);
        }
        let extra = self
            .environment
            .get("GIT_ALTERNATE_OBJECT_DIRECTORIES")
            .unwrap_or_default();
        let extra: Vec<_> = store::split_alternates(extra, b':')
            .iter()
            .map(|path| self.git_dir.join(path))
            .collect();
        let found = store::directories(&self.objects_directory(), &extra)?;
        Ok(self.object_directories.get_or_init(|| found))
    }

    /// The former name of [`object_directories`](Self::object_directories).
    #[deprecated(note = "renamed to `object_directories`")]
    pub fn object_folders(&self) -> Result<&[PathBuf]> {
        self.object_directories()
    }

    /// The object store, opened on first use.
    pub fn objects(&self) -> Result<&ObjectStore> {
        if let Some(store) = self.objects.get() {
            return Ok(store);
        }
        let store = self.fresh_objects()?;
        Ok(self.objects.get_or_init(|| store))
    }

    /// Opens the object store anew, with the packs that exist now.
    pub fn fresh_objects(&self) -> Result<ObjectStore> {
        let settings = StoreSettings::read(&self.config)?;
        let mut store = ObjectStore::of_directories(
            self.object_directories()?.to_vec(),
            self.hash(),
            settings,
            &[],
        )?;
        store.new_alternates = Some(Arc::clone(self.new_alternates()?));
        store.demand = Arc::clone(&self.demand);
        Ok(store)
    }

    /// The repository's own objects directory: `$GIT_OBJECT_DIRECTORY`, or else `objects` in the
    /// common directory.
    pub fn objects_directory(&self) -> PathBuf {
        locate::objects_directory(&self.git_dir, &self.common_dir, &self.environment)
    }

    /// The former name of [`objects_directory`](Self::objects_directory).
    #[deprecated(note = "renamed to `objects_directory`")]
    pub fn objects_folder(&self) -> PathBuf {
        self.objects_directory()
    }

    /// Where hooks are without `core.hooksPath`. The path is absolute, or relative to the git
    /// directory.
    pub(crate) fn default_hooks_directory(&self) -> Result<PathBuf> {
        if self.git_dir == self.common_dir {
            return Ok("hooks".into());
        }
        std::path::absolute(self.common_dir.join("hooks"))
            .map_err(|error| Error::file(&self.common_dir, error))
    }

    /// The names of the promisor remotes, in the order to try them. The one that
    /// `extensions.partialClone` names comes last.
    pub fn promisor_remotes(&self) -> Result<Vec<&[u8]>> {
        let mut names = Vec::new();
        for entry in self.config.entries() {
            let name = match entry.within("remote") {
                Some((name, b"promisor")) if entry.boolean()? => name,
                Some((name, b"partialclonefilter")) => name,
                _ => continue,
            };
            if !names.contains(&name) && self.format.partial_clone.as_deref() != Some(name) {
                names.push(name);
            }
        }
        names.extend(self.format.partial_clone.as_deref());
        Ok(names)
    }
}
