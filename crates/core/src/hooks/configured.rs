//! Hooks that are defined in the configuration, by `hook.NAME.event` and `hook.NAME.command`.

use crate::config::Config;
use crate::error::{Error, Result};
use crate::text::Escaped;

/// The shell commands of the enabled hooks for `event`, in the order to run them.
pub(super) fn commands(config: &Config, event: &str) -> Result<Vec<Vec<u8>>> {
    let mut commands = Vec::new();
    for name in names_for_event(config, event)? {
        let setting = |field: &str| config.last([b"hook.", name, b".", field.as_bytes()].concat());
        if let Some(enabled) = setting("enabled")
            && !enabled.boolean()?
        {
            continue;
        }
        // A hook may be all that stops a push, so one without a command is not just skipped.
        let Some(command) = setting("command") else {
            let name = Escaped(name);
            return Err(Error::Setup(format!(
                "'hook.{name}.command' must be configured or 'hook.{name}.event' must be removed; aborting."
            )));
        };
        commands.push(command.string()?.to_vec());
    }
    Ok(commands)
}

/// The names of the hooks for `event`, in the order of the last setting that gives each that event.
fn names_for_event<'c>(config: &'c Config, event: &str) -> Result<Vec<&'c [u8]>> {
    let mut names: Vec<&[u8]> = Vec::new();
    for entry in config.entries() {
        let Some((name, b"event")) = entry.within("hook") else {
            continue;
        };
        let value = entry.string()?;
        if value.is_empty() {
            // An empty value clears the events of that hook.
            names.retain(|&earlier| earlier != name);
            continue;
        }
        // `hook.EVENT.enabled` is the switch for a whole event, so no hook may have that name.
        if name == event.as_bytes() {
            return Err(Error::Setup(format!(
                "hook friendly-name '{event}' collides with a known event name; please choose a different friendly-name"
            )));
        }
        if value == event.as_bytes() {
            names.retain(|&earlier| earlier != name);
            names.push(name);
        }
    }
    Ok(names)
}
