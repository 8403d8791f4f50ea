//! The outcome in words: git's table for people, and its lines for the HTTP helper.

use packwire_core::store::ObjectStore;
use packwire_core::text::{self, Escaped};
use packwire_core::{ObjectId, Repository, Result};
use packwire_transport::without_credentials;

use crate::update::{Rejection, Rewrite, State, Update};
use crate::{Outcome, Verdict};

impl Outcome {
    /// There was nothing to do, and nothing went wrong.
    pub fn is_up_to_date(&self) -> bool {
        self.verdict == Verdict::Success && !self.updates.iter().any(Update::is_going)
    }

    /// Successes come before failures. `verbose` adds the refs that were up to date.
    pub fn table(&self, repository: &Repository, url: &[u8], verbose: bool) -> Result<String> {
        let rank = |update: &&Update| match update.state {
            State::UpToDate => verbose.then_some(0),
            State::Unmatched => None,
            State::Done => Some(1),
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
        let store = repository.objects()?;
        let as_asked = [Rewrite::default()];
        // New refs are many in a first push, and their rows show no ids.
        let changed = shown
            .iter()
            .filter(|update| !update.old.is_zero())
            .flat_map(|update| [update.old, update.new]);
        let mut digits = store.abbreviate(&ObjectId::zero(repository.hash()))?.len();
        for id in changed {
            digits = digits.max(store.abbreviate(&id)?.len());
        }
        let mut table = format!("To {}\n", Escaped(&without_credentials(url)));
        for update in shown {
            for rewrite in if update.rewrites.is_empty() {
                &as_asked[..]
            } else {
                &update.rewrites
            } {
                table += &row(store, update, rewrite, 2 * digits + 3)?;
            }
        }
        Ok(table)
    }

    /// What `--helper-status` prints.
    pub fn helper_lines(&self) -> Vec<u8> {
        let mut lines = Vec::new();
        for update in &self.updates {
            let (word, remark): (_, &[u8]) = match &update.state {
                State::Done => ("ok", b""),
                State::UpToDate => ("ok", b"up to date"),
                State::Unmatched => ("error", b"no match"),
                State::Unreported => ("error", b"expecting report"),
                State::Rejected(Rejection::NotFastForward) => ("error", b"non-fast forward"),
                State::Rejected(rejection) => ("error", rejection.reason().as_bytes()),
                State::Refused(reason) => ("error", reason),
            };
            let remark = Escaped(remark).to_string().into_bytes();
            let remark = if remark.iter().any(|byte| b"\"\\".contains(byte)) {
                text::quote_c(&remark)
            } else {
                remark
            };
            let space: &[u8] = if remark.is_empty() { b"" } else { b" " };
            let head = [word.as_bytes(), b" ", &update.name, space, &remark, b"\n"].concat();
            for number in 0..update.rewrites.len().max(1) {
                lines.extend(&head);
                let Some(Rewrite {
                    name,
                    old,
                    new,
                    is_forced,
                }) = update.rewrites.get(number)
                else {
                    continue;
                };
                lines.extend(
                    name.iter()
                        .flat_map(|name| [b"option refname ", &name[..], b"\n"].concat()),
                );
                lines.extend(
                    old.iter()
                        .flat_map(|id| format!("option old-oid {id}\n").into_bytes()),
                );
                lines.extend(
                    new.iter()
                        .flat_map(|id| format!("option new-oid {id}\n").into_bytes()),
                );
                lines.extend(if *is_forced {
                    &b"option forced-update\n"[..]
                } else {
                    b""
                });
            }
        }
        lines
    }
}

fn row(store: &ObjectStore, update: &Update, rewrite: &Rewrite, width: usize) -> Result<String> {
    let old = rewrite.old.unwrap_or(update.old);
    let new = rewrite.new.unwrap_or(update.new);
    let name = rewrite.name.as_deref().unwrap_or(&update.name);
    let range = |dots| {
        Ok::<_, packwire_core::Error>(format!(
            "{}{dots}{}",
            store.abbreviate(&old)?,
            store.abbreviate(&new)?
        ))
    };
    let (flag, summary, remark): (_, String, &[u8]) = match &update.state {
        State::UpToDate | State::Unmatched => ('=', "[up to date]".into(), b""),
        State::Rejected(rejection) => ('!', "[rejected]".into(), rejection.reason().as_bytes()),
        State::Refused(reason) => ('!', "[remote rejected]".into(), reason),
        State::Unreported => (
            '!',
            "[remote failure]".into(),
            b"remote failed to report status",
        ),
        State::Done if update.new.is_zero() => ('-', "[deleted]".into(), b""),
        State::Done if old.is_zero() && name.starts_with(b"refs/tags/") => {
            ('*', "[new tag]".into(), b"")
        }
        State::Done if old.is_zero() && name.starts_with(b"refs/heads/") => {
            ('*', "[new branch]".into(), b"")
        }
        State::Done if old.is_zero() => ('*', "[new reference]".into(), b""),
        State::Done if update.is_forced || rewrite.is_forced => {
            ('+', range("...")?, b"forced update")
        }
        State::Done => (' ', range("..")?, b""),
    };
    let source = match update.state {
        _ if !update.source.is_empty() => format!("{} -> ", short(&update.source)),
        State::Rejected(rejection) if rejection != Rejection::NoDeletions => "(delete) -> ".into(),
        _ => String::new(),
    };
    let remark = if remark.is_empty() {
        String::new()
    } else {
        format!(" ({})", Escaped(remark))
    };
    Ok(format!(
        " {flag} {summary:width$} {source}{}{remark}\n",
        short(name)
    ))
}

fn short(name: &[u8]) -> Escaped<'_> {
    let directories: [&[u8]; 3] = [b"refs/heads/", b"refs/tags/", b"refs/remotes/"];
    Escaped(
        directories
            .iter()
            .find_map(|directory| name.strip_prefix(*directory))
            .unwrap_or(name),
    )
}
