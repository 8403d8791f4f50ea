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
    pub(super) control: Control,
}

/// A setting of ours that is turned on.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Control {
    None,
    Strict,
    /// With many copies of the request at once, and an empty cache.
    Cache,
}

#[derive(Clone, Copy, PartialEq)]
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
    row("ls-refs", State::Tuned, Action::ListRefs, 1.5),
    row(
        "ls-refs, 100,000 refs",
        State::ManyRefs,
        Action::ListRefs,
        3.0,
    ),
    row("clone, plain", State::Plain, Action::Clone, 4.0),
    row("clone, tuned", State::Tuned, Action::Clone, 3.0),
    row("clone, busy", State::Busy, Action::Clone, 3.0),
    row("depth 1, tuned", State::Tuned, Action::ShallowClone, 2.0),
    row("blob:none, tuned", State::Tuned, Action::BloblessClone, 2.0),
    row("fetch 100 commits, busy", State::Busy, Action::Fetch, 2.0),
    row(
        "receive everything",
        State::Empty,
        Action::PushEverything,
        3.0,
    ),
    row(
        "receive one commit",
        State::Tuned,
        Action::PushOneCommit,
        3.0,
    ),
    row(
        "receive one, 100,000 refs",
        State::ManyRefs,
        Action::PushOneCommit,
        5.0,
    ),
    row("strict: clone, tuned", State::Tuned, Action::Clone, 1.0).under(Control::Strict),
    row(
        "strict: fetch 100 commits, busy",
        State::Busy,
        Action::Fetch,
        1.0,
    )
    .under(Control::Strict),
    row(
        "strict: receive one commit",
        State::Tuned,
        Action::PushOneCommit,
        1.0,
    )
    .under(Control::Strict),
    row(
        "cache: 32 depth 1 at once, CPU",
        State::Tuned,
        Action::ShallowClone,
        20.0,
    )
    .under(Control::Cache),
];

const fn row(name: &'static str, state: State, action: Action, target: f64) -> Workload {
    Workload {
        name,
        state,
        action,
        target,
        control: Control::None,
    }
}

pub(super) fn every_tip(repository: &Git) -> Result<String> {
    let wants = repository.run([
        "for-each-ref",
        "--format=want %(objectname)",
        "refs/heads",
        "refs/tags",
    ])?;
    Ok(Vec::from_iter(BTreeSet::from_iter(wants.lines())).join("\n"))
}

/// A version 2 request.
pub(super) fn request(repository: &Git, command: &str, arguments: &str) -> Result<Vec<u8>> {
    let header = format!(
        "command={command}\nobject-format={}",
        repository.object_format()?
    );
    let lines = |text: &str| Vec::from_iter(text.lines().map(|line| format!("{line}\n")));
    Ok(packets(
        [
            lines(&header),
            vec!["0001".into()],
            lines(arguments),
            vec!["0000".into()],
        ]
        .concat(),
    ))
}

/// Frames each line as a pkt-line. `0000` and `0001` are the flush and delimiter packets.
pub(super) fn packets(lines: impl IntoIterator<Item = String>) -> Vec<u8> {
    let packet = |line: String| {
        if line.starts_with("000") && line.len() == 4 {
            line
        } else {
            format!("{:04x}{line}", line.len() + 4)
        }
    };
    lines
        .into_iter()
        .map(packet)
        .collect::<String>()
        .into_bytes()
}

impl Workload {
    const fn under(self, control: Control) -> Self {
        Self { control, ..self }
    }

    pub(super) fn makes_pack(&self) -> bool {
        self.action != Action::ListRefs && !self.is_push()
    }

    pub(super) fn is_push(&self) -> bool {
        matches!(self.action, Action::PushEverything | Action::PushOneCommit)
    }

    /// Rows that take a few milliseconds need more runs for a steady median.
    pub(super) fn runs(&self, usual: usize) -> usize {
        match self.action {
            _ if self.control == Control::Cache => usual.div_ceil(3),
            Action::ListRefs | Action::PushOneCommit => usual * 10,
            _ => usual,
        }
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
        let fetch = |lines: String| {
            (
                "fetch",
                format!("thin-pack\nno-progress\nofs-delta\n{lines}\ndone"),
            )
        };
        let (command, arguments) = match self.action {
            Action::PushEverything => return pushes::whole_history(&states.get(State::Plain)),
            Action::PushOneCommit => return pushes::one_commit(repository),
            Action::ListRefs => ("ls-refs", "peel\nsymrefs\nunborn".to_owned()),
            Action::Clone => fetch(every_tip(repository)?),
            Action::BloblessClone => fetch(format!("filter blob:none\n{}", every_tip(repository)?)),
            Action::ShallowClone => fetch(format!("include-tag\ndeepen 1\nwant {}", id("HEAD")?)),
            Action::Fetch => fetch(format!(
                "include-tag\nwant {}\nhave {}",
                id("HEAD")?,
                id(FETCH_FROM)?
            )),
        };
        request(repository, command, &arguments)
    }
}
