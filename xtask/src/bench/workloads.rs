//! The benchmark's rows, each with the request that git's client would send.

use std::collections::BTreeSet;

use anyhow::Result;

use super::pushes;
use super::states::{State, States};
use crate::git::Git;

const FETCH_FROM: &str = "HEAD~100";

pub(super) struct Workload {
    pub(super) name: &'static str,
    pub(super) state: State,
    action: Action,
    /// The speed-up to reach.
    pub(super) target: f64,
}

#[derive(PartialEq)]
enum Action {
    ListRefs,
    Clone,
    ShallowClone,
    BloblessClone,
    Fetch,
    PushEverything,
    PushOneCommit,
}

pub(super) const WORKLOADS: &[Workload] = &[
    Workload { name: "ls-refs", state: State::Tuned, action: Action::ListRefs, target: 1.5 },
    Workload { name: "ls-refs, 100,000 refs", state: State::ManyRefs, action: Action::ListRefs, target: 3.0 },
    Workload { name: "clone, plain", state: State::Plain, action: Action::Clone, target: 4.0 },
    Workload { name: "clone, tuned", state: State::Tuned, action: Action::Clone, target: 3.0 },
    Workload { name: "clone, busy", state: State::Busy, action: Action::Clone, target: 3.0 },
    Workload { name: "depth 1, tuned", state: State::Tuned, action: Action::ShallowClone, target: 2.0 },
    Workload { name: "blob:none, tuned", state: State::Tuned, action: Action::BloblessClone, target: 2.0 },
    Workload { name: "fetch 100 commits, busy", state: State::Busy, action: Action::Fetch, target: 2.0 },
    Workload { name: "receive everything", state: State::Empty, action: Action::PushEverything, target: 3.0 },
    Workload { name: "receive one commit", state: State::Tuned, action: Action::PushOneCommit, target: 3.0 },
    Workload { name: "receive one, 100,000 refs", state: State::ManyRefs, action: Action::PushOneCommit, target: 5.0 },
];

impl Workload {
    pub(super) fn makes_pack(&self) -> bool {
        self.action != Action::ListRefs && !self.is_push()
    }

    pub(super) fn is_push(&self) -> bool {
        matches!(self.action, Action::PushEverything | Action::PushOneCommit)
    }

    /// Rows that take a few milliseconds need more runs for a steady median.
    pub(super) fn is_brief(&self) -> bool {
        matches!(self.action, Action::ListRefs | Action::PushOneCommit)
    }

    /// What the client has already. Either server may send some of it again.
    pub(super) fn held_objects(&self, repository: &Git) -> Result<BTreeSet<String>> {
        if self.action != Action::Fetch {
            return Ok(BTreeSet::new());
        }
        Ok(repository
            .run(["rev-list", "--objects", "--no-object-names", FETCH_FROM])?
            .lines()
            .map(str::to_owned)
            .collect())
    }

    pub(super) fn request(&self, states: &States) -> Result<Vec<u8>> {
        let repository = &states.get(self.state);
        let id = |revision| repository.run(["rev-parse", revision]);
        let every_tip = || -> Result<String> {
            let wants = repository.run(["for-each-ref", "--format=want %(objectname)", "refs/heads", "refs/tags"])?;
            Ok(Vec::from_iter(BTreeSet::from_iter(wants.lines())).join("\n"))
        };
        let fetch = |lines: String| ("fetch", format!("thin-pack\nno-progress\nofs-delta\n{lines}\ndone"));
        let (command, arguments) = match self.action {
            Action::PushEverything => return pushes::whole_history(&states.get(State::Plain)),
            Action::PushOneCommit => return pushes::one_commit(repository),
            Action::ListRefs => ("ls-refs", "peel\nsymrefs\nunborn".to_owned()),
            Action::Clone => fetch(every_tip()?),
            Action::BloblessClone => fetch(format!("filter blob:none\n{}", every_tip()?)),
            Action::ShallowClone => fetch(format!("include-tag\ndeepen 1\nwant {}", id("HEAD")?)),
            Action::Fetch => fetch(format!("include-tag\nwant {}\nhave {}", id("HEAD")?, id(FETCH_FROM)?)),
        };
        let header = format!("command={command}\nobject-format={}", repository.object_format()?);
        let packets =
            |lines: &str| lines.lines().map(|line| format!("{:04x}{line}\n", line.len() + 5)).collect::<String>();
        Ok(format!("{}0001{}0000", packets(&header), packets(&arguments)).into_bytes())
    }
}
