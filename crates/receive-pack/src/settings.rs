//! The service's settings, read once.

use std::time::Duration;

use bstr::ByteSlice;
use packwire_core::Result;
use packwire_core::config::{Config, Entry};
use packwire_core::ingest::FsckSettings;

use crate::command::Command;

pub(crate) struct Settings {
    pub(crate) advertise_atomic: bool,
    pub(crate) advertise_push_options: bool,
    pub(crate) advertise_session_id: bool,
    pub(crate) offset_deltas: bool,
    pub(crate) nonce_seed: Option<Vec<u8>>,
    pub(crate) nonce_slop: u64,
    pub(crate) fsck: Option<FsckSettings>,
    pub(crate) unpack_limit: u32,
    pub(crate) max_input_size: Option<u64>,
    pub(crate) max_object_size: Option<u64>,
    pub(crate) max_refs: Option<u64>,
    pub(crate) is_strict: bool,
    pub(crate) keepalive: Option<Duration>,
    pub(crate) deny_deletes: bool,
    pub(crate) deny_non_fast_forwards: bool,
    pub(crate) current_branch: Denial,
    pub(crate) delete_current: Denial,
    pub(crate) shallow_update: bool,
    pub(crate) auto_gc: bool,
    pub(crate) update_server_info: bool,
    proc_receive: Vec<ProcReceiveRule>,
}

/// What to do about a push to, or the deletion of, a branch that is checked out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Denial {
    Ignore,
    Warn,
    Refuse,
    /// Refuse, and explain the setting.
    Unset,
    UpdateInstead,
}

impl Denial {
    fn read(entry: Option<&Entry>) -> Result<Self> {
        let Some(entry) = entry else {
            return Ok(Self::Unset);
        };
        Ok(
            match entry
                .string()
                .unwrap_or_default()
                .to_ascii_lowercase()
                .as_slice()
            {
                b"ignore" => Self::Ignore,
                b"warn" => Self::Warn,
                b"refuse" => Self::Refuse,
                b"updateinstead" => Self::UpdateInstead,
                _ if entry.boolean()? => Self::Refuse,
                _ => Self::Ignore,
            },
        )
    }
}

impl Settings {
    pub(crate) fn read(config: &Config) -> Result<Self> {
        let flag = |key, default| config.boolean(key).map(|value| value.unwrap_or(default));

        let keepalive = config.integer::<i32>("receive.keepalive")?.unwrap_or(5);
        let rules = config
            .entries()
            .filter(|entry| entry.key() == b"receive.procreceiverefs");
        Ok(Self {
            advertise_atomic: flag("receive.advertiseatomic", true)?,
            advertise_push_options: flag("receive.advertisepushoptions", false)?,
            advertise_session_id: flag("transfer.advertisesid", false)?,
            offset_deltas: flag("repack.usedeltabaseoffset", true)?,
            nonce_seed: config.string("receive.certnonceseed")?.map(<[u8]>::to_vec),
            nonce_slop: config.integer("receive.certnonceslop")?.unwrap_or(0),
            fsck: FsckSettings::read(config, "receive")?,
            unpack_limit: config.unpack_limit("receive")?,
            max_input_size: config
                .integer("receive.maxinputsize")?
                .filter(|&size| size > 0),
            max_object_size: config.limit("packwire.maxobjectsize")?,
            max_refs: config.limit("packwire.maxrefsperpush")?,
            is_strict: packwire_core::protocol::is_strict(config)?,
            keepalive: (keepalive > 0).then(|| Duration::from_secs(keepalive as u64)),
            deny_deletes: flag("receive.denydeletes", false)?,
            deny_non_fast_forwards: flag("receive.denynonfastforwards", false)?,
            current_branch: Denial::read(config.last("receive.denycurrentbranch"))?,
            delete_current: Denial::read(config.last("receive.denydeletecurrent"))?,
            shallow_update: flag("receive.shallowupdate", false)?,
            auto_gc: flag("receive.autogc", true)?,
            update_server_info: flag("receive.updateserverinfo", false)?,
            proc_receive: rules
                .map(|entry| entry.string().map(ProcReceiveRule::parse))
                .collect::<Result<_>>()?,
        })
    }

    pub(crate) fn is_for_proc_receive(&self, command: &Command) -> bool {
        self.proc_receive.iter().any(|rule| rule.matches(command))
    }
}

/// One `receive.procReceiveRefs`: `[MODIFIERS:]PREFIX`.
struct ProcReceiveRule {
    modifiers: Vec<u8>,
    prefix: Vec<u8>,
}

impl ProcReceiveRule {
    fn parse(value: &[u8]) -> Self {
        let (modifiers, prefix) = value.split_once_str(":").unwrap_or((b"adm", value));
        Self {
            modifiers: modifiers.to_vec(),
            prefix: prefix[..prefix.rfind_not_byteset("/").map_or(0, |last| last + 1)].to_vec(),
        }
    }

    fn matches(&self, command: &Command) -> bool {
        let action = match (command.old.is_zero(), command.new.is_zero()) {
            (_, true) => b'd',
            (true, false) => b'a',
            (false, false) => b'm',
        };
        let any_action = !self.modifiers.iter().any(|letter| b"adm".contains(letter));
        let is_below = command
            .name
            .strip_prefix(&self.prefix[..])
            .is_some_and(|rest| matches!(rest, [] | [b'/', ..]));
        (any_action || self.modifiers.contains(&action))
            && is_below != self.modifiers.contains(&b'!')
    }
}
