//! A repository: its directories, format, settings, refs and objects.

mod change;
mod create;
mod discover;
mod format;
mod locate;
mod nesting;
mod ownership;
mod provisional;
mod revision;
mod worktree;

use std::panic::RefUnwindSafe;
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

use bstr::ByteSlice;
pub use change::ShallowChange;
use format::Format;
pub use locate::{Located, PathRule};
pub use provisional::Provisional;
pub use worktree::Worktree;

use crate::config::{Config, Location};
use crate::environment::Environment;
use crate::error::{Error, Result};
use crate::file;
use crate::hash::{HashKind, ObjectId};
use crate::refs::RefStore;
use crate::store::{self, AlternateFilter, Demand, NewAlternates, ObjectStore, StoreSettings};
use crate::text::{self, Escaped};
use crate::trace::Facts;
use crate::wire::Pace;

pub struct Repository {
    git_dir: PathBuf,
    common_dir: PathBuf,
    format: Format,
    environment: Environment,
    config: Config,
    pub(crate) refs: RefStore,
    objects: OnceLock<ObjectStore>,
    object_directories: OnceLock<Vec<PathBuf>>,
    alternate_filter: Option<AlternateFilter>,
    new_alternates: OnceLock<Arc<NewAlternates>>,
    demand: Arc<Demand>,
    facts: Facts,
}

impl Repository {
    /// Opens the repository that a client's `path` names. It reads only the settings.
    pub fn open(path: &[u8], rule: PathRule, environment: Environment) -> Result<Self> {
        Located::find(path, rule, &environment)?.open(environment)
    }

    fn at(git_dir: PathBuf, common_dir: PathBuf, environment: Environment) -> Result<Self> {
        let read = |path: PathBuf| Config::of_file(&path).map(|config| (path, config));
        let mut files = vec![read(common_dir.join("config"))?];
        let format = Format::read(&files[0].1, &environment)?;
        files.extend(
            format
                .worktree_config
                .then(|| read(git_dir.join("config.worktree")))
                .transpose()?,
        );
        let refs = RefStore::new(
            format.refs,
            format.ref_directories(&git_dir, &common_dir),
            format.hash,
        );
        let branch = || refs.resolve(b"HEAD").ok()??.target;
        let config = Config::load(
            &environment,
            &Location {
                git_dir: &git_dir,
                files: &files,
                branch: &branch,
            },
        )?;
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

    pub fn git_dir(&self) -> &Path {
        &self.git_dir
    }

    pub fn hash(&self) -> HashKind {
        self.format.hash
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn environment(&self) -> &Environment {
        &self.environment
    }

    /// For variables that hooks and services are to see. Those that locate files have been read.
    pub fn environment_mut(&mut self) -> &mut Environment {
        &mut self.environment
    }

    /// Turns `packwire.strictWants` on for this request, whatever the settings say.
    pub fn require_strict_wants(&mut self) {
        self.config.add_override("packwire.strictwants", "true");
    }

    /// Makes reads of objects fail once `client` has gone. It is for requests that change nothing.
    pub fn stop_reading_without(&self, client: Pace) {
        self.demand.set_client(client);
    }

    /// From now on, services note what they do in [`facts`](Self::facts).
    pub fn keep_facts(&mut self) {
        self.facts = Facts::kept();
    }

    pub fn facts(&self) -> &Facts {
        &self.facts
    }

    /// The directory that all work trees share.
    pub fn common_dir(&self) -> &Path {
        &self.common_dir
    }

    /// Where its files are, objects aside.
    pub(crate) fn own_places(&self) -> Vec<PathBuf> {
        let refs = self
            .format
            .ref_directories(&self.git_dir, &self.common_dir)
            .common;
        let mut places = vec![self.git_dir.clone(), self.common_dir.clone(), refs];
        places.extend(
            self.environment
                .path("GIT_SHALLOW_FILE")
                .map(|_| self.shallow_path()),
        );
        places.dedup();
        places
    }

    /// An alternate that is added from now on is looked in only if `may_use` accepts its real path. It
    /// is for a caller that has judged the [`object_directories`](Self::object_directories).
    pub fn filter_new_alternates(
        &mut self,
        may_use: impl Fn(&Path) -> bool + Send + Sync + RefUnwindSafe + 'static,
    ) {
        self.alternate_filter = Some(Arc::new(may_use));
        // A store that is open may have looked further already.
        self.objects.take();
        self.new_alternates.take();
    }

    pub(crate) fn new_alternates(&self) -> Result<&Arc<NewAlternates>> {
        let known = self.object_directories()?;
        let new = || NewAlternates::new(known.to_vec(), self.hash(), self.alternate_filter.clone());
        Ok(self.new_alternates.get_or_init(|| Arc::new(new())))
    }

    /// Its own objects directory, then those that it borrows from, as they were when first asked for.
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
        match self.objects.get() {
            Some(store) => Ok(store),
            None => self
                .fresh_objects()
                .map(|store| self.objects.get_or_init(|| store)),
        }
    }

    /// A second view of the objects, with the packs that exist now.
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

    pub fn objects_directory(&self) -> PathBuf {
        locate::objects_directory(&self.git_dir, &self.common_dir, &self.environment)
    }

    /// The former name of [`objects_directory`](Self::objects_directory).
    #[deprecated(note = "renamed to `objects_directory`")]
    pub fn objects_folder(&self) -> PathBuf {
        self.objects_directory()
    }

    /// As seen from the git directory.
    pub(crate) fn default_hooks_directory(&self) -> Result<PathBuf> {
        if self.git_dir == self.common_dir {
            return Ok("hooks".into());
        }
        std::path::absolute(self.common_dir.join("hooks"))
            .map_err(|error| Error::file(&self.common_dir, error))
    }

    fn shallow_path(&self) -> PathBuf {
        match self.environment.get("GIT_SHALLOW_FILE") {
            Some(path) => self.git_dir.join(text::as_path(path)),
            None => self.common_dir.join("shallow"),
        }
    }

    /// The commits whose parents this repository lacks, sorted.
    pub fn shallow_commits(&self) -> Result<Vec<ObjectId>> {
        let path = self.shallow_path();
        let parse = |line| {
            ObjectId::from_hex(self.hash(), line)
                .ok_or_else(|| Error::corrupt(format!("bad shallow line: {}", Escaped(line))))
        };
        let mut ids = file::read(&path)?
            .unwrap_or_default()
            .lines()
            .map(parse)
            .collect::<Result<Vec<_>>>()?;
        ids.sort_unstable();
        ids.dedup();
        Ok(ids)
    }

    /// The remotes that have promised the objects this repository lacks, in the order to try them.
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
