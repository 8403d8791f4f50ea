//! The result of a push as text: the status table for people, and the lines for git's remote
//! helper.
//!
//! Both have git's exact wording and layout, because scripts and git itself parse them.

use packwire_core::store::ObjectStore;
use packwire_core::text::{self, Escaped};
use packwire_core::{ObjectId, Repository, Result};
use packwire_transport::without_credentials;

use crate::update::{PushStatus, RefPush, RejectReason, ReportOptions};
use crate::{PushOutcome, Verdict};

impl PushOutcome {
    /// Whether the push succeeded without having anything to update.
    pub fn is_up_to_date(&self) -> bool {
        self.verdict == Verdict::Success && !self.updates.iter().any(RefPush::is_accepted)
    }

    /// The status table that `git push` prints, headed by `url` without its credentials. Successes
    /// come before failures. `verbose` adds the refs that were up to date. The result is empty if
    /// there is no ref to show.
    pub fn table(&self, repository: &Repository, url: &[u8], verbose: bool) -> Result<String> {
        let rank = |update: &&RefPush| match update.status {
            PushStatus::UpToDate if verbose => Some(0),
            PushStatus::UpToDate | PushStatus::Unmatched => None,
            PushStatus::Accepted => Some(1),
            _ => Some(2),
        };
        let mut shown: Vec<_> = self
            .updates
            .iter()
            .filter(|update| rank(update).is_some())
            .collect();
        shown.sort_by_key(rank);
        if shown.is_empty() {
            return Ok(String::new());
        }

        // The summary column must fit `OLD...NEW`. New refs show no ids, so theirs are not
        // abbreviated here, which saves much work in a first push.
        let store = repository.objects()?;
        let changed = shown
            .iter()
            .filter(|update| !update.old.is_zero())
            .flat_map(|update| [update.old, update.new]);
        let mut digits = store.abbreviate(&ObjectId::zero(repository.hash()))?.len();
        for id in changed {
            digits = digits.max(store.abbreviate(&id)?.len());
        }
        let width = 2 * digits + "...".len();

        let mut table = format!("To {}\n", Escaped(&without_credentials(url)));
        for update in shown {
            if update.reported.is_empty() {
                table += &table_row(store, update, &ReportOptions::default(), width)?;
            }
            for reported in &update.reported {
                table += &table_row(store, update, reported, width)?;
            }
        }
        Ok(table)
    }

    /// What `--helper-status` prints: an `ok` or `error` line for each ref, in the format of the
    /// remote helper protocol.
    pub fn helper_lines(&self) -> Vec<u8> {
        let mut lines = Vec::new();
        for update in &self.updates {
            let (word, reason): (_, &[u8]) = match &update.status {
                PushStatus::Accepted => ("ok", b""),
                PushStatus::UpToDate => ("ok", b"up to date"),
                PushStatus::Unmatched => ("error", b"no match"),
                PushStatus::Unreported => ("error", b"expecting report"),
                // Unlike the table, the helper protocol has no second hyphen here.
                PushStatus::Rejected(RejectReason::NotFastForward) => {
                    ("error", b"non-fast forward")
                }
                PushStatus::Rejected(rejection) => ("error", rejection.reason().as_bytes()),
                PushStatus::RemoteRejected(reason) => ("error", reason),
            };
            let reason = Escaped(reason).to_string().into_bytes();
            let reason = if reason.iter().any(|byte| b"\"\\".contains(byte)) {
                text::quote_c(&reason)
            } else {
                reason
            };
            let space: &[u8] = if reason.is_empty() { b"" } else { b" " };
            let head = [word.as_bytes(), b" ", &update.name, space, &reason, b"\n"].concat();

            if update.reported.is_empty() {
                lines.extend(&head);
            }
            for reported in &update.reported {
                lines.extend(&head);
                write_option_lines(&mut lines, reported);
            }
        }
        lines
    }
}

fn write_option_lines(lines: &mut Vec<u8>, reported: &ReportOptions) {
    if let Some(name) = &reported.name {
        lines.extend([b"option refname ", &name[..], b"\n"].concat());
    }
    if let Some(id) = reported.old {
        lines.extend(format!("option old-oid {id}\n").into_bytes());
    }
    if let Some(id) = reported.new {
        lines.extend(format!("option new-oid {id}\n").into_bytes());
    }
    if reported.is_forced {
        lines.extend(b"option forced-update\n");
    }
}

/// One line of the table: `FLAG SUMMARY FROM -> TO (REASON)`. The values in `reported` override
/// those of `update`.
fn table_row(
    store: &ObjectStore,
    update: &RefPush,
    reported: &ReportOptions,
    width: usize,
) -> Result<String> {
    let old = reported.old.unwrap_or(update.old);
    let new = reported.new.unwrap_or(update.new);
    let name = reported.name.as_deref().unwrap_or(&update.name);
    let range = |dots| {
        Ok::<_, packwire_core::Error>(format!(
            "{}{dots}{}",
            store.abbreviate(&old)?,
            store.abbreviate(&new)?
        ))
    };

    let (flag, summary, reason): (_, String, &[u8]) = match &update.status {
        PushStatus::UpToDate | PushStatus::Unmatched => ('=', "[up to date]".into(), b""),
        PushStatus::Rejected(rejection) => {
            ('!', "[rejected]".into(), rejection.reason().as_bytes())
        }
        PushStatus::RemoteRejected(reason) => ('!', "[remote rejected]".into(), reason),
        PushStatus::Unreported => (
            '!',
            "[remote failure]".into(),
            b"remote failed to report status",
        ),
        PushStatus::Accepted if update.new.is_zero() => ('-', "[deleted]".into(), b""),
        PushStatus::Accepted if old.is_zero() && name.starts_with(b"refs/tags/") => {
            ('*', "[new tag]".into(), b"")
        }
        PushStatus::Accepted if old.is_zero() && name.starts_with(b"refs/heads/") => {
            ('*', "[new branch]".into(), b"")
        }
        PushStatus::Accepted if old.is_zero() => ('*', "[new reference]".into(), b""),
        PushStatus::Accepted if update.is_forced || reported.is_forced => {
            ('+', range("...")?, b"forced update")
        }
        PushStatus::Accepted => (' ', range("..")?, b""),
    };

    let source = match update.status {
        _ if !update.source.is_empty() => format!("{} -> ", short_name(&update.source)),
        PushStatus::Rejected(rejection) if rejection != RejectReason::NoDeletions => {
            "(delete) -> ".into()
        }
        _ => String::new(),
    };
    let reason = if reason.is_empty() {
        String::new()
    } else {
        format!(" ({})", Escaped(reason))
    };
    Ok(format!(
        " {flag} {summary:width$} {source}{}{reason}\n",
        short_name(name)
    ))
}

/// A ref name without the prefix of a branch, a tag or a remote-tracking ref.
fn short_name(name: &[u8]) -> Escaped<'_> {
    let directories: [&[u8]; 3] = [b"refs/heads/", b"refs/tags/", b"refs/remotes/"];
    Escaped(
        directories
            .iter()
            .find_map(|directory| name.strip_prefix(*directory))
            .unwrap_or(name),
    )
}
