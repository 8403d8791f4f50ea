//! The service's settings, read once for each conversation.

use std::time::Duration;

use packwire_core::config::Config;
use packwire_core::packgen::Filter;
use packwire_core::text::Quoted;
use packwire_core::{Error, Repository, Result};

const DEFAULT_KEEPALIVE_SECONDS: i32 = 5;

pub(crate) struct Settings {
    pub(crate) wants: WantPolicy,
    /// `uploadpack.allowFilter`.
    pub(crate) allow_filter: bool,
    pub(crate) filters: FilterPolicy,
    /// `uploadpack.allowRefInWant`.
    pub(crate) allow_ref_in_want: bool,
    /// `uploadpack.allowSidebandAll`.
    pub(crate) allow_sideband_all: bool,
    /// `transfer.advertiseSID`.
    pub(crate) advertise_session_id: bool,
    /// `transfer.advertiseObjectInfo`.
    pub(crate) advertise_object_info: bool,
    /// `uploadpack.advertiseBundleURIs`.
    pub(crate) advertise_bundle_uris: bool,
    /// `promisor.advertise`.
    pub(crate) advertise_promisors: bool,
    /// Whether `uploadpack.blobPackfileUri` is set.
    pub(crate) offer_packfile_uris: bool,
    pub(crate) unborn: Unborn,
    /// `uploadpack.keepAlive`, or `None` if keepalives are off.
    pub(crate) keepalive: Option<Duration>,
    /// `uploadpack.packObjectsHook`. It names a command, so the repository's own config cannot set
    /// it.
    pub(crate) pack_objects_hook: Option<Vec<u8>>,
    /// Whether `GIT_NO_LAZY_FETCH` is set to false.
    pub(crate) lazy_fetch: bool,
    /// `packwire.strictWants`.
    pub(crate) is_strict: bool,
}

/// What a version 0 client may ask for beyond the advertised refs.
#[derive(Clone, Copy, Default)]
pub(crate) struct WantPolicy {
    /// `uploadpack.allowTipSHA1InWant`: the tips of hidden refs.
    pub(crate) hidden_tips: bool,
    /// `uploadpack.allowReachableSHA1InWant`: anything that is reachable from a ref.
    pub(crate) reachable: bool,
    /// `uploadpack.allowAnySHA1InWant`: any object.
    pub(crate) any: bool,
}

/// `lsrefs.unborn`: whether `ls-refs` tells of a `HEAD` that points to a branch with no commits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Unborn {
    Advertise,
    /// The `unborn` argument is obeyed, but not advertised.
    Allow,
    Ignore,
}

impl Settings {
    pub(crate) fn read(repository: &Repository) -> Result<Self> {
        let config = repository.config();
        let is_on = |key| config.boolean(key).map(|value| value.unwrap_or(false));
        let keepalive = config
            .integer::<i32>("uploadpack.keepalive")?
            .unwrap_or(DEFAULT_KEEPALIVE_SECONDS);
        let keepalive = if keepalive > 0 {
            Some(Duration::from_secs(keepalive as u64))
        } else {
            None
        };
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
            unborn: Unborn::read(config)?,
            keepalive,
            pack_objects_hook: hook.map(<[u8]>::to_vec),
            lazy_fetch: repository.environment().boolean("GIT_NO_LAZY_FETCH")? == Some(false),
            is_strict: packwire_core::protocol::is_strict(config)?,
        })
    }

    /// The name of a setting that makes the service start a program, if any does.
    pub(crate) fn program_setting(&self) -> Option<&'static str> {
        if self.pack_objects_hook.is_some() {
            Some("uploadpack.packObjectsHook")
        } else if self.lazy_fetch {
            Some("GIT_NO_LAZY_FETCH=0")
        } else {
            None
        }
    }
}

impl Unborn {
    fn read(config: &Config) -> Result<Self> {
        match config.string("lsrefs.unborn")? {
            None | Some(b"advertise") => Ok(Self::Advertise),
            Some(b"allow") => Ok(Self::Allow),
            Some(b"ignore") => Ok(Self::Ignore),
            Some(other) => Err(Error::Setup(format!(
                "invalid value for 'lsrefs.unborn': {}",
                Quoted(other)
            ))),
        }
    }
}

impl WantPolicy {
    /// `allowAnySHA1InWant` also sets the other two, so the order of the settings matters.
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

        // Turning off one of the narrower settings afterwards also turns off the widest.
        if !policy.hidden_tips || !policy.reachable {
            policy.any = false;
        }
        Ok(policy)
    }
}

/// The `uploadpackfilter.*` settings.
pub(crate) struct FilterPolicy {
    allow_by_default: bool,
    /// Whether the filter of each name is allowed. The last entry for a name wins.
    by_name: Vec<(Vec<u8>, bool)>,
    max_tree_depth: u64,
}

impl FilterPolicy {
    fn read(config: &Config) -> Result<Self> {
        let allow_by_default = config.boolean("uploadpackfilter.allow")?.unwrap_or(true);
        let mut policy = Self {
            allow_by_default,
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
                    // Setting a depth implies that the filter is allowed. This entry goes first, so
                    // that an explicit `uploadpackfilter.tree.allow` wins.
                    policy.by_name.insert(0, (b"tree".to_vec(), true));
                }
                _ => {}
            }
        }
        Ok(policy)
    }

    fn allows(&self, name: &str) -> bool {
        match self.by_name.iter().rfind(|(key, _)| key == name.as_bytes()) {
            Some(&(_, is_allowed)) => is_allowed,
            None => self.allow_by_default,
        }
    }

    /// Refuses a filter of which any part is not allowed.
    pub(crate) fn check(&self, filter: &Filter) -> Result<()> {
        for part in filter.parts() {
            if !self.allows(part.name()) {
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_part_of_a_filter_must_be_allowed() {
        let rules = [
            ("combine", true),
            ("tree", true),
            ("blob:limit", true),
            ("blob:limit", false),
        ];
        let policy = FilterPolicy {
            allow_by_default: false,
            by_name: rules
                .map(|(name, is_allowed)| (name.into(), is_allowed))
                .to_vec(),
            max_tree_depth: 2,
        };
        for (spec, refusal) in [
            ("tree:2", None),
            ("combine:tree:1+tree:2", None),
            ("tree:3", Some("tree filter allows max depth 2, but got 3")),
            ("blob:none", Some("filter 'blob:none' not supported")),
            ("blob:limit=1", Some("filter 'blob:limit' not supported")),
            (
                "combine:tree:1+blob:none",
                Some("filter 'blob:none' not supported"),
            ),
        ] {
            let outcome = policy.check(&Filter::parse(spec.as_bytes()).unwrap());
            let message = outcome.err().map(|error| error.to_string());
            assert_eq!(message.as_deref(), refusal, "{spec}");
        }
    }
}
