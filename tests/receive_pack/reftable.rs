//! The reftables that a push writes must be readable by git and by us, and the stack must stay
//! compact.

use std::fs;

use super::{FORMATS, server_with_history};
use crate::support::{RawPack, ReceivePack, UploadPack, ZERO};

#[test]
fn the_stack_stays_compact_and_keeps_every_ref_and_log() {
    let (server, commits) = server_with_history(FORMATS[1]);
    server.git("config core.logAllRefUpdates always");
    for number in 0..70 {
        let command = format!(
            "{} {} refs/heads/main\n{ZERO} {} refs/tags/{number}",
            commits[1 - number % 2],
            commits[number % 2],
            commits[0]
        );
        assert_eq!(
            ReceivePack::ours(&server)
                .send(&command, &RawPack::empty())
                .ref_statuses(),
            ["ok"; 2]
        );
        let listed = fs::read_to_string(server.path.join("reftable/tables.list"))
            .unwrap()
            .lines()
            .count();
        assert!(
            listed <= 7 && listed == server.files(".ref").len(),
            "{listed} tables after {number} pushes"
        );
        if number % 20 == 0 {
            server.git(&format!("branch by-git-{number} main"));
        }
    }
    assert_eq!(server.refs().lines().count(), 75);
    assert_eq!(server.git("reflog main").lines().count(), 70);
    server.assert_intact();
}

#[test]
fn git_finds_each_ref_and_log_through_indexes_of_several_levels() {
    for block_size in [200, 4096] {
        let (server, commits) = server_with_history(FORMATS[1]);
        server.git("tag -a -m tag annotated main");
        let tag = server.id("annotated");
        let name = |number: usize| format!("refs/group-{}/{}", number % 5, number * 7919);
        let commands: String = (0..3000)
            .map(|number| {
                format!(
                    "{ZERO} {} {}\n",
                    [&commits[0], &tag][number % 2],
                    name(number)
                )
            })
            .collect();
        let push = ReceivePack::ours(&server).config(&format!(
            "reftable.blockSize={block_size} core.logAllRefUpdates=always"
        ));
        assert_eq!(
            push.send(&commands, &RawPack::empty()).ref_statuses(),
            ["ok"; 3000]
        );

        let questions: String = (0..3001)
            .map(|number| name(number) + "\n")
            .chain(["refs/zzz\n".into()])
            .collect();
        let answers =
            server.git_with_input("cat-file --batch-check=%(objecttype)", questions.as_bytes());
        let expected = [
            "commit\ntag\n".repeat(1500),
            format!("{} missing\nrefs/zzz missing", name(3000)),
        ]
        .concat();
        assert!(answers == expected);
        assert_eq!(server.git("reflog list").lines().count(), 3000);
        for number in [0, 1234, 2998] {
            assert_eq!(
                server.git(&format!("log -g --format=%gs {}", name(number))),
                "push"
            );
        }
        for arguments in ["peel", "peel\nref-prefix refs/group-3/12"] {
            assert!(
                UploadPack::ours(&server)
                    .call_v2("ls-refs", arguments)
                    .lines
                    == UploadPack::git(&server).call_v2("ls-refs", arguments).lines
            );
        }
    }
}

#[test]
fn a_name_too_long_for_a_block_is_refused() {
    let (server, commits) = server_with_history(FORMATS[1]);
    let report = ReceivePack::ours(&server).send(
        &format!("{ZERO} {} refs/heads/{}", commits[0], "n".repeat(5000)),
        &RawPack::empty(),
    );
    assert!(
        report.ref_statuses() == ["failed to update refs"]
            && report.messages.contains("reftable.blockSize")
    );
    server.assert_intact();
}
