//! The settings that shape a pack.

use crate::config::Config;
use crate::error::Result;

#[derive(Clone, Copy, Debug)]
pub struct PackSettings {
    pub(super) window: usize,
    pub(super) window_memory: usize,
    pub(super) max_depth: u32,
    pub(super) compression: i32,
    /// Objects from this size on are streamed, and not searched for deltas.
    pub(super) big_object: u64,
    pub(super) max_tree_depth: u64,
    pub(super) use_bitmaps: bool,
    /// With bitmaps, skip the trees of the reader's commits that have none.
    pub(super) boundary_only: bool,
    /// Of the reader's trees, open only those at paths that have changed.
    pub(super) changed_paths_only: bool,
    pub(super) whole_pack_reuse: bool,
}

impl PackSettings {
    /// For a walk that must read every object that it selects.
    pub fn without_bitmaps(self) -> Self {
        Self {
            use_bitmaps: false,
            changed_paths_only: true,
            ..self
        }
    }

    /// As [`read`](Self::read), with `push.useBitmaps` too.
    pub fn read_for_push(config: &Config) -> Result<Self> {
        let settings = Self::read(config)?;
        Ok(Self {
            use_bitmaps: settings.use_bitmaps && config.boolean("push.usebitmaps")? != Some(false),
            ..settings
        })
    }

    pub fn read(config: &Config) -> Result<Self> {
        let whole_pack_reuse = match config.last("pack.allowpackreuse") {
            Some(entry)
                if entry.string().is_ok_and(|value| {
                    value.eq_ignore_ascii_case(b"single") || value.eq_ignore_ascii_case(b"multi")
                }) =>
            {
                true
            }
            Some(entry) => entry.boolean()?,
            None => true,
        };
        Ok(Self {
            window: config.integer::<i32>("pack.window")?.unwrap_or(10).max(0) as usize,
            window_memory: config
                .integer("pack.windowmemory")?
                .filter(|&limit| limit > 0)
                .unwrap_or(usize::MAX),
            max_depth: config
                .integer::<i32>("pack.depth")?
                .unwrap_or(50)
                .clamp(0, 4095) as u32,
            compression: config.compression("pack.compression")?.unwrap_or(-1),
            // A delta's offsets have 32 bits.
            big_object: config
                .integer("core.bigfilethreshold")?
                .unwrap_or(512 << 20)
                .min(u32::MAX.into()),
            max_tree_depth: config.integer("core.maxtreedepth")?.unwrap_or(2048),
            use_bitmaps: config.boolean("pack.usebitmaps")?.unwrap_or(true),
            boundary_only: config
                .boolean("pack.usebitmapboundarytraversal")?
                .unwrap_or(false),
            changed_paths_only: config.boolean("pack.usesparse")?.unwrap_or(true),
            whole_pack_reuse,
        })
    }
}
