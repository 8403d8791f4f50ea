//! `receive.denyCurrentBranch = updateInstead`: bringing a work tree up to a pushed commit.

use std::process::Stdio;

use packwire_core::hooks::Call;
use packwire_core::{ObjectId, Result, Worktree};

use super::ReceivedPush;
use super::rules::RuleResult;

impl ReceivedPush<'_, '_> {
    /// Checks out `commit`, through the push-to-checkout hook if there is one. Otherwise the work tree
    /// and the index must be clean.
    pub(super) fn update_worktree(
        &self,
        worktree: &Worktree,
        commit: &ObjectId,
    ) -> Result<RuleResult<()>> {
        let Some(files) = &worktree.files else {
            return Ok(Ok(()));
        };
        let mut environment = self.environment.clone();
        let commit = commit.to_string();
        environment.set("GIT_DIR", &worktree.git_dir);

        let hooks = self.hooks.find("push-to-checkout")?;
        if !hooks.is_empty() {
            environment.set("GIT_WORK_TREE", files);
            let call = Call {
                arguments: &[commit.as_bytes()],
                input: b"",
                environment: &environment,
            };
            if !self.ask_hooks("push-to-checkout", None, &hooks, &call) {
                return Ok(Err("push-to-checkout hook declined"));
            }
            return Ok(Ok(()));
        }

        // A checkout is not transport, so it is left to git.
        let current = if worktree.head_exists {
            "HEAD".to_owned()
        } else {
            ObjectId::empty_tree(self.session.repository.hash()).to_string()
        };
        let steps: [(&[&str], _); 4] = [
            (
                &["update-index", "-q", "--ignore-submodules", "--refresh"],
                "Up-to-date check failed",
            ),
            (
                &["diff-files", "--quiet", "--ignore-submodules", "--"],
                "Working directory has unstaged changes",
            ),
            (
                &[
                    "diff-index",
                    "--quiet",
                    "--cached",
                    "--ignore-submodules",
                    &current,
                    "--",
                ],
                "Working directory has staged changes",
            ),
            (
                &["read-tree", "-u", "-m", &commit],
                "Could not update working tree to new HEAD",
            ),
        ];
        for (words, reason) in steps {
            let mut git = environment.command("git");
            git.args(words)
                .current_dir(files)
                .env("GIT_WORK_TREE", files)
                .stdin(Stdio::null());
            match git.output() {
                Ok(output) => {
                    self.messages.relay(&output.stderr);
                    if !output.status.success() {
                        return Ok(Err(reason));
                    }
                }
                Err(error) => {
                    self.messages.error(format_args!(
                        "updateInstead needs git, or a push-to-checkout hook: {error}"
                    ));
                    return Ok(Err(reason));
                }
            }
        }
        Ok(Ok(()))
    }
}
