//! The settings that shape a pack.
//!
//! Their `Debug` form is part of the pack cache's key, so it must show every field.

use crate::config::Config;
use crate::error::Result;

// These defaults, and the limit on the depth, are git's.
const DEFAULT_WINDOW: i32 = 10;
const DEFAULT_DEPTH: i32 = 50;
const MAX_DEPTH: i32 = 4095;
/// Asks zlib for its own default level.
const DEFAULT_COMPRESSION: i32 = -1;
const DEFAULT_BIG_FILE_THRESHOLD: u64 = 512 << 20;
const DEFAULT_MAX_TREE_DEPTH: u64 = 2048;

/// The `pack.*` and `core.*` settings that pack generation obeys.
#[derive(Clone, Copy, Debug)]
pub struct PackSettings {
    /// `pack.window`: how many objects are tried as delta bases for each object.
    pub(super) window: usize,
    /// `pack.windowMemory`, in bytes for each thread.
    pub(super) window_memory: usize,
    /// `pack.depth`: the longest delta chain that the search may make.
    pub(super) max_depth: u32,
    /// `pack.compression`, as a zlib level.
    pub(super) compression: i32,
    /// `core.bigFileThreshold`: objects of this size or more are not searched for deltas.
    pub(super) big_object: u64,
    /// `core.maxTreeDepth`.
    pub(super) max_tree_depth: u64,
    /// `pack.useBitmaps`.
    pub(super) use_bitmaps: bool,
    /// `pack.useBitmapBoundaryTraversal`: skip the trees of the receiver's commits that no bitmap
    /// covers.
    pub(super) boundary_only: bool,
    /// `pack.useSparse`: open the receiver's trees only at paths that have changed.
    pub(super) changed_paths_only: bool,
    /// `pack.allowPackReuse`: a stored pack may be sent as it is.
    pub(super) whole_pack_reuse: bool,
}

impl PackSettings {
    /// Returns these settings for a walk that must read every object that it selects.
    pub fn without_bitmaps(self) -> Self {
        Self {
            use_bitmaps: false,
            changed_paths_only: true,
            ..self
        }
    }

    /// As [`read`](Self::read), but `push.useBitmaps` can turn bitmaps off too.
    pub fn read_for_push(config: &Config) -> Result<Self> {
        let settings = Self::read(config)?;
        Ok(Self {
            use_bitmaps: settings.use_bitmaps && config.boolean("push.usebitmaps")? != Some(false),
            ..settings
        })
    }

    /// Reads the settings, with git's defaults for those that are not set.
    pub fn read(config: &Config) -> Result<Self> {
        let whole_pack_reuse = allows_pack_reuse(config)?;
        Ok(Self {
            window: config
                .integer::<i32>("pack.window")?
                .unwrap_or(DEFAULT_WINDOW)
                .max(0) as usize,
            window_memory: config
                .integer("pack.windowmemory")?
                .filter(|&limit| limit > 0)
                .unwrap_or(usize::MAX),
            max_depth: config
                .integer::<i32>("pack.depth")?
                .unwrap_or(DEFAULT_DEPTH)
                .clamp(0, MAX_DEPTH) as u32,
            compression: config
                .compression("pack.compression")?
                .unwrap_or(DEFAULT_COMPRESSION),
            // The offsets in a delta's instructions have 32 bits, so a base cannot be larger.
            big_object: config
                .integer("core.bigfilethreshold")?
                .unwrap_or(DEFAULT_BIG_FILE_THRESHOLD)
                .min(u32::MAX.into()),
            max_tree_depth: config
                .integer("core.maxtreedepth")?
                .unwrap_or(DEFAULT_MAX_TREE_DEPTH),
            use_bitmaps: config.boolean("pack.usebitmaps")?.unwrap_or(true),
            boundary_only: config
                .boolean("pack.usebitmapboundarytraversal")?
                .unwrap_or(false),
            changed_paths_only: config.boolean("pack.usesparse")?.unwrap_or(true),
            whole_pack_reuse,
        })
    }
}

/// Reads `pack.allowPackReuse`, which is a boolean, `single` or `multi`.
fn allows_pack_reuse(config: &Config) -> Result<bool> {
    let Some(entry) = config.last("pack.allowpackreuse") else {
        return Ok(true);
    };
    if let Ok(value) = entry.string()
        && (value.eq_ignore_ascii_case(b"single") || value.eq_ignore_ascii_case(b"multi"))
    {
        return Ok(true);
    }
    entry.boolean()
}
