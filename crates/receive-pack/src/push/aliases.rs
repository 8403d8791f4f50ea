//! Commands that reach one ref under two names.

use foldhash::HashMap;
use packwire_core::Result;
use packwire_core::refs::Resolved;
use packwire_core::text::Quoted;

use super::Push;
use crate::command::{Command, Route};

impl Push<'_, '_> {
    /// A mirror push names a symbolic ref and its target both. They must agree.
    pub(super) fn resolve_aliases(&self, commands: &mut [Command]) -> Result<()> {
        if commands.len() < 2 {
            return Ok(());
        }
        let numbers: HashMap<Vec<u8>, usize> = commands
            .iter()
            .map(|command| command.name.clone())
            .zip(0..)
            .collect();
        for number in 0..commands.len() {
            let resolved = if commands[number].is_live() {
                self.session.refs.resolve(&commands[number].name)?
            } else {
                None
            };
            let Some(Resolved {
                target: Some(target),
                ..
            }) = resolved
            else {
                continue;
            };
            let Some(Ok([alias, real])) = numbers
                .get(&target)
                .map(|&other| commands.get_disjoint_mut([number, other]))
            else {
                continue;
            };
            if (alias.old, alias.new) == (real.old, real.new) {
                alias.route = Route::SameAs(numbers[&target]);
                continue;
            }
            let show = |command: &Command| {
                format!(
                    "{} ({}..{})",
                    Quoted(&command.name),
                    command.old,
                    command.new
                )
            };
            self.messages.error(format_args!(
                "refusing inconsistent update between symref {} and its target {}",
                show(alias),
                show(real)
            ));
            alias.refuse("inconsistent aliased update");
            real.refuse("inconsistent aliased update");
        }
        Ok(())
    }
}
