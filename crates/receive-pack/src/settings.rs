//! The config settings that a push uses. Those here are read before the advertisement, so a bad
//! value stops the service before the client has sent anything. The exceptions are fsck's
//! severities and skip lists, which are parsed when a pack arrives.

use std::time::Duration;

use bstr::ByteSlice;
use packwire_core::Result;
use packwire_core::config::{Config, Entry};
use packwire_core::ingest::FsckSettings;

use crate::command::RefCommand;

const DEFAULT_KEEPALIVE_SECONDS: i32 = 5;

pub(crate) struct Settings {
    pub(crate) advertise_atomic: bool,
    pub(crate) advertise_push_options: bool,
    pub(crate) advertise_session_id: bool,
    /// Whether to advertise `ofs-delta`.
    pub(crate) offset_deltas: bool,
    /// Signed pushes are offered only if this is set.
    pub(crate) nonce_seed: Option<Vec<u8>>,
    /// How many seconds old a nonce may be under stateless RPC.
    pub(crate) nonce_slop: u64,
    pub(crate) fsck: Option<FsckSettings>,
    /// A pack with fewer objects than this is stored as loose objects.
    pub(crate) unpack_limit: u32,
    pub(crate) max_input_size: Option<u64>,
    pub(crate) max_object_size: Option<u64>,
    pub(crate) max_refs: Option<u64>,
    /// Strict wants: a push may build only on objects that the visible refs reach.
    pub(crate) is_strict: bool,
    pub(crate) keepalive: Option<Duration>,
    pub(crate) deny_deletes: bool,
    pub(crate) deny_non_fast_forwards: bool,
    /// `receive.denyCurrentBranch`.
    pub(crate) current_branch: DenyAction,
    /// `receive.denyDeleteCurrent`.
    pub(crate) delete_current: DenyAction,
    pub(crate) shallow_update: bool,
    pub(crate) auto_gc: bool,
    pub(crate) update_server_info: bool,
    proc_receive: Vec<ProcReceiveRule>,
}

/// What to do about a push to, or the deletion of, a branch that is checked out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum DenyAction {
    Ignore,
    Warn,
    Refuse,
    /// The setting is absent: refuse, and explain how to set it.
    Unset,
    /// Accept, and update the work tree too.
    UpdateInstead,
}

impl DenyAction {
    fn read(entry: Option<&Entry>) -> Result<Self> {
        let Some(entry) = entry else {
            return Ok(Self::Unset);
        };
        let word = entry.string().unwrap_or_default().to_ascii_lowercase();
        Ok(match word.as_slice() {
            b"ignore" => Self::Ignore,
            b"warn" => Self::Warn,
            b"refuse" => Self::Refuse,
            b"updateinstead" => Self::UpdateInstead,
            _ if entry.boolean()? => Self::Refuse,
            _ => Self::Ignore,
        })
    }
}

impl Settings {
    pub(crate) fn read(config: &Config) -> Result<Self> {
        let flag = |key, default| config.boolean(key).map(|value| value.unwrap_or(default));

        let keepalive = match config
            .integer::<i32>("receive.keepalive")?
            .unwrap_or(DEFAULT_KEEPALIVE_SECONDS)
        {
            ..=0 => None,
            seconds => Some(Duration::from_secs(seconds as u64)),
        };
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
            keepalive,
            deny_deletes: flag("receive.denydeletes", false)?,
            deny_non_fast_forwards: flag("receive.denynonfastforwards", false)?,
            current_branch: DenyAction::read(config.last("receive.denycurrentbranch"))?,
            delete_current: DenyAction::read(config.last("receive.denydeletecurrent"))?,
            shallow_update: flag("receive.shallowupdate", false)?,
            auto_gc: flag("receive.autogc", true)?,
            update_server_info: flag("receive.updateserverinfo", false)?,
            proc_receive: rules
                .map(|entry| entry.string().map(ProcReceiveRule::parse))
                .collect::<Result<_>>()?,
        })
    }

    /// Whether `receive.procReceiveRefs` gives `command` to the proc-receive hook.
    pub(crate) fn is_for_proc_receive(&self, command: &RefCommand) -> bool {
        self.proc_receive.iter().any(|rule| rule.matches(command))
    }
}

/// One value of `receive.procReceiveRefs`: `[MODIFIERS:]PREFIX`.
///
/// The modifiers `a`, `m` and `d` limit the rule to commands that add, modify or delete a ref. With
/// `!` the rule matches the refs that are not under the prefix.
struct ProcReceiveRule {
    modifiers: Vec<u8>,
    prefix: Vec<u8>,
}

impl ProcReceiveRule {
    fn parse(value: &[u8]) -> Self {
        let (modifiers, prefix) = value.split_once_str(":").unwrap_or((b"adm", value));
        let prefix = prefix.trim_end_with(|character| character == '/');
        Self {
            modifiers: modifiers.to_vec(),
            prefix: prefix.to_vec(),
        }
    }

    fn matches(&self, command: &RefCommand) -> bool {
        let action = match (command.old.is_zero(), command.new.is_zero()) {
            (_, true) => b'd',
            (true, false) => b'a',
            (false, false) => b'm',
        };
        let any_action = !self.modifiers.iter().any(|letter| b"adm".contains(letter));
        if !any_action && !self.modifiers.contains(&action) {
            return false;
        }

        let is_below = command
            .name
            .strip_prefix(&self.prefix[..])
            .is_some_and(|rest| matches!(rest, [] | [b'/', ..]));
        let is_negated = self.modifiers.contains(&b'!');
        if is_negated { !is_below } else { is_below }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_rule_matches_by_prefix_and_action() {
        // The last column has the actions that match: add, modify and delete.
        for (rule, name, expected) in [
            ("refs/for", "refs/for/main", "amd"),
            ("refs/for", "refs/for", "amd"),
            ("refs/for//", "refs/for/main", "amd"),
            ("refs/for", "refs/fork", ""),
            ("a:refs/heads", "refs/heads/x", "a"),
            ("dm:refs/heads", "refs/heads/x", "md"),
            ("!:refs/heads", "refs/heads/x", ""),
            ("!:refs/heads", "refs/tags/x", "amd"),
            ("ad!:refs/heads", "refs/tags/x", "ad"),
        ] {
            let parsed = ProcReceiveRule::parse(rule.as_bytes());
            let matched: String = [('a', 0, 1), ('m', 1, 2), ('d', 1, 0)]
                .into_iter()
                .filter(|&(_, old, new)| parsed.matches(&RefCommand::for_test(old, new, name)))
                .map(|(action, ..)| action)
                .collect();
            assert_eq!(matched, expected, "{rule} on {name}");
        }
    }
}
