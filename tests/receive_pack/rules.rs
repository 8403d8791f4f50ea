//! The rules that refuse a ref update: `receive.deny*`, hidden refs, namespaces and checked-out
//! branches.

use std::fs;

use super::{client_and_server, server_with_history};
use crate::support::{RawPack, ReceivePack, Run, ZERO};

#[test]
fn each_setting_refuses_what_it_should_also_through_a_symbolic_ref() {
    let (server, commits) = server_with_history("");
    let [a, b] = &commits[..] else { unreachable!() };
    server.git("symbolic-ref refs/remotes/alias refs/heads/main");
    for (settings, old, new, reason) in [
        (
            "receive.denyNonFastForwards",
            &b[..],
            &a[..],
            "non-fast-forward",
        ),
        ("receive.denyDeletes", b, ZERO, "deletion prohibited"),
        ("receive.denyDeletes", ZERO, ZERO, "deletion prohibited"),
        ("", b, ZERO, "deletion of the current branch prohibited"),
        ("core.bare=false", b, a, "branch is currently checked out"),
        (
            "receive.hideRefs=refs/heads",
            b,
            a,
            "deny updating a hidden ref",
        ),
    ] {
        for name in ["refs/heads/main", "refs/remotes/alias"] {
            assert_eq!(
                ReceivePack::ours(&server)
                    .config(settings)
                    .send(&format!("{old} {new} {name}"), &RawPack::empty())
                    .ref_statuses(),
                [reason],
                "{name}"
            );
        }
    }
    server.git("tag light main");
    let strict = "receive.denyNonFastForwards receive.denyDeletes";
    for command in [
        format!("{b} {a} refs/tags/light"),
        format!("{a} {ZERO} refs/tags/light"),
        format!("{ZERO} {a} refs/heads/x"),
        format!("{a} {b} refs/heads/x"),
    ] {
        assert_eq!(
            ReceivePack::ours(&server)
                .config(strict)
                .send(&command, &RawPack::empty())
                .ref_statuses(),
            ["ok"],
            "{command}"
        );
    }
    let warned = ReceivePack::ours(&server)
        .config("receive.denyDeleteCurrent=warn")
        .send(&format!("{b} {ZERO} refs/heads/main"), b"");
    assert_eq!(
        (warned.ref_statuses(), warned.messages.as_str()),
        (vec!["ok"], "warning: deleting the current branch\n")
    );
}

#[test]
fn a_push_to_nothing_but_hidden_refs_stores_nothing() {
    let (client, commits, server) = client_and_server(1, "");
    let before = server.files("");
    let report = ReceivePack::ours(&server)
        .config("transfer.hideRefs=refs/pull")
        .send(
            &format!("{ZERO} {} refs/pull/1/head", commits[0]),
            &client.thin_pack("main"),
        );
    assert_eq!(
        (report.ref_statuses(), server.files("")),
        (vec!["deny updating a hidden ref"], before)
    );
}

#[test]
fn a_namespace_confines_the_push_and_shows_other_refs_only_as_haves() {
    let (server, commits) = server_with_history("");
    server.git("symbolic-ref refs/namespaces/one/refs/heads/way-out refs/heads/main");
    let inside = |mut push: ReceivePack<'_>, flags: &str, commands: &str| {
        push.command.env("GIT_NAMESPACE", "one");
        let request = push.request(commands, &RawPack::empty());
        push.send_raw(flags, &request)
    };
    let commands = format!(
        "{ZERO} {} refs/heads/main\n{} {} refs/heads/way-out",
        commits[0], commits[1], commits[0]
    );
    assert_eq!(
        crate::support::StatusReport::from_output(inside(
            ReceivePack::ours(&server),
            "--stateless-rpc",
            &commands
        ))
        .ref_statuses(),
        ["ok", "broken symref"]
    );
    assert_eq!(
        [
            server.id("refs/namespaces/one/refs/heads/main"),
            server.id("main")
        ],
        commits[..]
    );
    server.git("symbolic-ref --delete refs/namespaces/one/refs/heads/way-out");
    let rewind = format!("{} {} refs/heads/main", commits[0], commits[1]);
    let checked_out = inside(
        ReceivePack::ours(&server).config("core.bare=false"),
        "--stateless-rpc",
        &rewind,
    );
    assert_eq!(
        crate::support::StatusReport::from_output(checked_out).ref_statuses(),
        ["branch is currently checked out"]
    );
    let lines = inside(ReceivePack::ours(&server), "--advertise-refs", "").lines;
    assert!(
        lines[0].starts_with(&format!("{} refs/heads/main\0", commits[0]))
            && lines[1..] == [format!("{} .have", commits[1]), "0000".into()]
    );
}

#[test]
fn update_instead_moves_a_clean_work_tree_and_only_a_clean_one() {
    let (client, _, _) = client_and_server(3, "");
    client.at_home().git("init -b main site");
    let site = client.at("site");
    site.git("config receive.denyCurrentBranch updateInstead");
    let shown = || fs::read_to_string(site.path.join("file")).unwrap();
    client
        .push_to(&site, "main~2:refs/heads/main")
        .run(b"")
        .ok();
    assert_eq!(shown(), "main 0\n");

    site.write("file", "edited\n");
    client
        .push_to(&site, "main")
        .run(b"")
        .fails_with("Working directory has unstaged changes");
    site.git("add file");
    client
        .push_to(&site, "main")
        .run(b"")
        .fails_with("Working directory has staged changes");
    assert_eq!(
        (shown().as_str(), site.id("main")),
        ("edited\n", client.id("main~2"))
    );

    site.write_script(
        ".git/hooks/push-to-checkout",
        "git read-tree -u --reset \"$1\"",
    );
    client.push_to(&site, "main").run(b"").ok();
    assert_eq!(
        (shown().as_str(), site.git("status --porcelain").as_str()),
        ("main 2\n", "")
    );
}

#[test]
fn a_branch_of_a_linked_work_tree_is_protected_even_during_a_bisection() {
    let (server, commits) = server_with_history("");
    server.git("worktree add -b side ../linked main");
    let rewind = || {
        ReceivePack::ours(&server).send(
            &format!("{} {} refs/heads/side", commits[1], commits[0]),
            &RawPack::empty(),
        )
    };
    assert_eq!(rewind().ref_statuses(), ["branch is currently checked out"]);
    server.at("linked").git("bisect start");
    server.at("linked").git("checkout --detach");
    assert_eq!(rewind().ref_statuses(), ["branch is currently checked out"]);
    server.git("worktree remove --force ../linked");
    assert_eq!(rewind().ref_statuses(), ["ok"]);
}
