//! The service's settings, read once.

use std::time::Duration;

use packwire_core::config::Config;
use packwire_core::packgen::Filter;
use packwire_core::text::Quoted;
use packwire_core::{Error, Repository, Result};

pub(crate) struct Settings {
    pub(crate) wants: WantPolicy,
    pub(crate) allow_filter: bool,
    pub(crate) filters: FilterPolicy,
    pub(crate) allow_ref_in_want: bool,
    pub(crate) allow_sideband_all: bool,
    pub(crate) advertise_session_id: bool,
    pub(crate) advertise_object_info: bool,
    pub(crate) advertise_bundle_uris: bool,
    pub(crate) advertise_promisors: bool,
    pub(crate) offer_packfile_uris: bool,
    pub(crate) unborn: Unborn,
    pub(crate) keepalive: Option<Duration>,
    pub(crate) pack_objects_hook: Option<Vec<u8>>,
    pub(crate) lazy_fetch: bool,
    pub(crate) is_strict: bool,
}

/// What a version 0 client may ask for beyond the advertised refs.
#[derive(Clone, Copy, Default)]
pub(crate) struct WantPolicy {
    pub(crate) hidden_tips: bool,
    pub(crate) reachable: bool,
    pub(crate) any: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unborn {
    Advertise,
    Allow,
    Ignore,
}

impl Settings {
    pub(crate) fn read(repository: &Repository) -> Result<Self> {
        let config = repository.config();
        let is_on = |key| config.boolean(key).map(|value| value.unwrap_or(false));
        let keepalive = config.integer::<i32>("uploadpack.keepalive")?.unwrap_or(5);
        let hook = config
            .protected("uploadpack.packobjectshook")
            .map(|entry| entry.string())
            .transpose()?;
        Ok(Self {
            wants: WantPolicy::read(config)?,
            allow_filter: is_on("uploadpack.allowfilter")?,
            filters: FilterPolicy::read(config)?,
            allow_ref_in_want: is_on("uploadpack.allowrefinwant")?,
            allow_sideband_all: is_on("uploadpack.allowsidebandall")?,
            advertise_session_id: is_on("transfer.advertisesid")?,
            advertise_object_info: is_on("transfer.advertiseobjectinfo")?,
            advertise_bundle_uris: is_on("uploadpack.advertisebundleuris")?,
            advertise_promisors: is_on("promisor.advertise")?,
            offer_packfile_uris: config
                .last("uploadpack.blobpackfileuri")
                .is_some_and(|entry| entry.string().is_ok()),
            unborn: match config.string("lsrefs.unborn")?.unwrap_or(b"advertise") {
                b"advertise" => Unborn::Advertise,
                b"allow" => Unborn::Allow,
                b"ignore" => Unborn::Ignore,
                other => {
                    return Err(Error::Setup(format!(
                        "invalid value for 'lsrefs.unborn': {}",
                        Quoted(other)
                    )));
                }
            },
            keepalive: (keepalive > 0).then(|| Duration::from_secs(keepalive as u64)),
            pack_objects_hook: hook.map(<[u8]>::to_vec),
            lazy_fetch: repository.environment().boolean("GIT_NO_LAZY_FETCH")? == Some(false),
            is_strict: packwire_core::protocol::is_strict(config)?,
        })
    }

    /// What makes the service start a program, if anything does.
    pub(crate) fn program_setting(&self) -> Option<&'static str> {
        let hook = self
            .pack_objects_hook
            .as_ref()
            .map(|_| "uploadpack.packObjectsHook");
        hook.or(self.lazy_fetch.then_some("GIT_NO_LAZY_FETCH=0"))
    }
}

impl WantPolicy {
    /// The settings overlap, so their order counts.
    fn read(config: &Config) -> Result<Self> {
        let mut policy = Self::default();
        for entry in config.entries() {
            match entry.key() {
                b"uploadpack.allowtipsha1inwant" => policy.hidden_tips = entry.boolean()?,
                b"uploadpack.allowreachablesha1inwant" => policy.reachable = entry.boolean()?,
                b"uploadpack.allowanysha1inwant" => {
                    let on = entry.boolean()?;
                    policy = Self {
                        hidden_tips: on,
                        reachable: on,
                        any: on,
                    };
                }
                _ => {}
            }
        }
        policy.any &= policy.hidden_tips && policy.reachable;
        Ok(policy)
    }
}

/// The `uploadpackfilter.*` settings.
pub(crate) struct FilterPolicy {
    by_default: bool,
    /// The last for a name wins.
    by_name: Vec<(Vec<u8>, bool)>,
    max_tree_depth: u64,
}

impl FilterPolicy {
    fn read(config: &Config) -> Result<Self> {
        let by_default = config.boolean("uploadpackfilter.allow")?.unwrap_or(true);
        let mut policy = Self {
            by_default,
            by_name: Vec::new(),
            max_tree_depth: u64::MAX,
        };
        for entry in config.entries() {
            match entry.within("uploadpackfilter") {
                Some((name, b"allow")) => policy.by_name.push((name.to_vec(), entry.boolean()?)),
                Some((b"tree", b"maxdepth")) => {
                    let unparsed = |error| {
                        Error::Setup(format!(
                            "unable to parse 'uploadpackfilter.tree.maxdepth': {error}"
                        ))
                    };
                    policy.max_tree_depth = entry.integer().map_err(unparsed)?;
                    // A depth implies that the filter is allowed, unless that is set outright.
                    policy.by_name.insert(0, (b"tree".to_vec(), true));
                }
                _ => {}
            }
        }
        Ok(policy)
    }

    pub(crate) fn check(&self, filter: &Filter) -> Result<()> {
        for part in filter.parts() {
            let rule = self
                .by_name
                .iter()
                .rfind(|(name, _)| name == part.name().as_bytes());
            if !rule.map_or(self.by_default, |&(_, allowed)| allowed) {
                return Err(Error::Request(format!(
                    "filter '{}' not supported",
                    part.name()
                )));
            }
            if let Filter::TreeDepth(depth) = *part
                && depth > self.max_tree_depth
            {
                return Err(Error::Request(format!(
                    "tree filter allows max depth {}, but got {depth}",
                    self.max_tree_depth
                )));
            }
        }
        Ok(())
    }
}
