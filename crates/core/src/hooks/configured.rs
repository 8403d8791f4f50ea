//! Hooks that are defined by `hook.NAME.event` and `hook.NAME.command`.

use crate::config::Config;
use crate::error::{Error, Result};
use crate::text::Escaped;

/// The commands for `event`, in the order of each one's last mention.
pub(super) fn commands(config: &Config, event: &str) -> Result<Vec<Vec<u8>>> {
    let mut names: Vec<&[u8]> = Vec::new();
    for entry in config.entries() {
        let Some((name, b"event")) = entry.within("hook") else {
            continue;
        };
        let value = entry.string()?;
        if name == event.as_bytes() && !value.is_empty() {
            return Err(Error::Setup(format!(
                "hook friendly-name '{event}' collides with a known event name; please choose a different friendly-name"
            )));
        }
        if value.is_empty() || value == event.as_bytes() {
            names.retain(|&earlier| earlier != name);
            names.extend((!value.is_empty()).then_some(name));
        }
    }
    let mut commands = Vec::new();
    for name in names {
        let setting = |field: &str| config.last([b"hook.", name, b".", field.as_bytes()].concat());
        if setting("enabled")
            .map(|entry| entry.boolean())
            .transpose()?
            == Some(false)
        {
            continue;
        }
        // A hook may be all that stops a push, so one that cannot be run is not skipped.
        let name = Escaped(name);
        let missing = || {
            Error::Setup(format!(
                "'hook.{name}.command' must be configured or 'hook.{name}.event' must be removed; aborting."
            ))
        };
        commands.push(setting("command").ok_or_else(missing)?.string()?.to_vec());
    }
    Ok(commands)
}
