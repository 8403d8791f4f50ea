//! Commands that reach one ref under two names: a symbolic ref and its target.

use packwire_core::Result;
use packwire_core::text::Quoted;

use super::ReceivedPush;
use crate::command::{Executor, RefCommand, index_by_name};

impl ReceivedPush<'_, '_> {
    /// Finds pairs of commands for a symbolic ref and its target, as a mirror push sends them. If
    /// the two agree, only the target's is carried out. Otherwise both are refused.
    pub(super) fn resolve_aliases(&self, commands: &mut [RefCommand]) -> Result<()> {
        if commands.len() < 2 {
            return Ok(());
        }

        let indexes = index_by_name(commands);
        for index in 0..commands.len() {
            if !commands[index].is_live() {
                continue;
            }
            let resolved = self.session.refs.resolve(&commands[index].name)?;
            let Some(target) = resolved.and_then(|resolved| resolved.target) else {
                continue;
            };
            let Some(&target_index) = indexes.get(&target) else {
                continue;
            };
            let Ok([alias, real]) = commands.get_disjoint_mut([index, target_index]) else {
                continue;
            };

            if alias.old == real.old && alias.new == real.new {
                alias.executor = Executor::SameAs(target_index);
                continue;
            }

            let show = |command: &RefCommand| {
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
