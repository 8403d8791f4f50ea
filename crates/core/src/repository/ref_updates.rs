//! Starting a ref transaction with a repository's own settings and identity.

use super::Repository;
use crate::error::Result;
use crate::refs::{ReflogEntry, Transaction, TransactionContext, Update};

impl Repository {
    /// Locks the refs of `updates` and checks their old values. `message` is for the reflogs.
    pub fn prepare_updates<'r>(
        &'r self,
        updates: Vec<Update>,
        message: &'r str,
    ) -> Result<Transaction<'r>> {
        let is_bare = self.is_bare()?;
        TransactionContext::new(
            &self.refs,
            &self.config,
            &self.environment,
            is_bare,
            message,
        )?
        .prepare(updates)
    }

    /// The committer as `Name <email>`, as a reflog entry would give it.
    pub fn committer(&self) -> Vec<u8> {
        ReflogEntry::new(&self.config, &self.environment, "").person()
    }
}
