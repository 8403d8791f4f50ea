//! The hooks of a push: their arguments, input and environment, and the effect of their results.

use std::fs;

use super::{FORMATS, client_and_server, server_with_history};
use crate::support::{RawPack, ReceivePack, Repo, Run, ZERO, pkt_lines};

/// A hook that prints its arguments, its environment and its input.
const RECORD: &str = "echo \"$0 [$*] in ${PWD##*/} GIT_DIR=$GIT_DIR quarantine=${GIT_QUARANTINE_PATH:+yes} ${GIT_PUSH_OPTION_COUNT-none} ${GIT_PUSH_OPTION_1-}\"; cat";

#[test]
fn hooks_get_gits_arguments_input_and_environment() {
    let transcripts = [true, false].map(|is_ours| {
        let (client, commits, server) = client_and_server(1, "");
        for hook in ["pre-receive", "update", "post-receive", "post-update"] {
            server.write_script(
                &format!("hooks/{hook}"),
                &format!("{RECORD}; test \"$1\" != refs/heads/no"),
            );
        }
        let commands = format!(
            "{ZERO} {0} refs/heads/main\n{ZERO} {0} refs/heads/no",
            commits[0]
        );
        let rest = [
            pkt_lines("one\n$(two) 'words'\n0000"),
            client.thin_pack("main"),
        ]
        .concat();
        let push = if is_ours {
            ReceivePack::ours(&server)
        } else {
            ReceivePack::git(&server)
        };
        let report = push
            .config("receive.advertisePushOptions")
            .with_capabilities("push-options")
            .send(&commands, &rest);
        (report.lines, report.messages)
    });
    assert_eq!(transcripts[0], transcripts[1]);
    assert!(transcripts[0].1.starts_with(
        "hooks/pre-receive [] in target.git GIT_DIR=. quarantine=yes 2 $(two) 'words'\n"
    ));
}

#[test]
fn objects_stay_in_quarantine_until_pre_receive_accepts() {
    for limit in [1, 100] {
        let (client, commits) = Repo::linear(1);
        let server = client.init_sibling("with:colon.git", "");
        let old = server.write_object("blob", b"old");
        let outside = "env -u GIT_OBJECT_DIRECTORY -u GIT_ALTERNATE_OBJECT_DIRECTORIES";
        let looks = format!(
            "read old new name; git cat-file -e $new && git cat-file -e {old} && ! {outside} git cat-file -e $new"
        );
        server.write_script(
            "hooks/pre-receive",
            &format!(". git-sh-setup; {looks} && echo made | git hash-object -w --stdin && test -e ../accept"),
        );
        let send = || {
            ReceivePack::ours(&server)
                .config(&format!("receive.unpackLimit={limit}"))
                .send(
                    &format!("{ZERO} {} refs/heads/main", commits[0]),
                    &client.thin_pack("main"),
                )
        };
        let before = server.files("");
        let refused = send();
        assert_eq!(
            (
                refused.ref_statuses(),
                refused.messages.len(),
                server.files("")
            ),
            (vec!["pre-receive hook declined"], 41, before)
        );
        server.at_home().write("accept", "");
        assert_eq!(send().ref_statuses(), ["ok"]);
        assert_eq!(
            server.git(&format!("cat-file blob {}", refused.messages)),
            "made"
        );
        server.assert_intact();
    }
}

#[test]
fn a_new_pack_is_kept_until_the_refs_have_moved() {
    let (client, _, server) = client_and_server(40, "");
    server.write_script(
        "hooks/update",
        "ls objects/pack/*.keep && git repack -ad && git prune --expire=now",
    );
    server.write_script("hooks/post-receive", "ls objects/pack/*.keep >../kept");
    client.push_to(&server, "main").run(b"").ok();
    assert_eq!(fs::read(server.home().join("kept")).unwrap(), b"");
    server.assert_intact();
}

#[test]
fn a_hook_may_ignore_its_input_flood_its_output_or_leave_a_child() {
    let (server, commits) = server_with_history(FORMATS[1]);
    server.write_script("hooks/pre-receive", "head -c 3000000 /dev/zero");
    // The hook's child waits for this test, so the push would hang if it waited for that child.
    let child = "for try in $(seq 600); do test -e ../go && break; sleep 0.1; done; rm -f ../go";
    server.write_script(
        "hooks/post-receive",
        &format!("({child}) >/dev/null 2>&1 </dev/null &\n(sleep 0.2; echo late) &"),
    );
    let commands: String = (0..2000)
        .map(|number| format!("{ZERO} {} refs/tags/{number}\n", commits[0]))
        .collect();
    let report = ReceivePack::ours(&server).send(&commands, &RawPack::empty());
    assert!(
        report.ref_statuses() == ["ok"; 2000]
            && report.messages.len() == 3_000_005
            && report.messages.ends_with("late\n")
    );
    let go = server.at_home().write("go", "");
    assert!((0..600).any(|_| {
        std::thread::sleep(std::time::Duration::from_millis(50));
        !go.exists()
    }));
}

#[test]
fn configured_hooks_all_run_before_the_hook_file_and_each_can_refuse() {
    let (server, commits) = server_with_history("");
    // A script with no `#!` line still runs.
    server.write_executable("elsewhere/update", "echo file\n");
    let config = "[core]\nhooksPath = elsewhere\n[hook \"first\"]\nevent = update\ncommand = echo first\n\
        [hook \"gate\"]\nevent = pre-commit\nevent = update\ncommand = false\n[hook \"reset\"]\nevent = update\nevent =\n";
    server.write(
        "config",
        fs::read_to_string(server.path.join("config")).unwrap() + config,
    );
    let tip = &commits[1];
    let with = |settings: &str| {
        ReceivePack::ours(&server)
            .config(settings)
            .send(&format!("{tip} {tip} refs/heads/main"), &RawPack::empty())
    };
    let refused = with("");
    assert_eq!(refused.ref_statuses(), ["hook declined"]);
    assert_eq!(
        refused.messages,
        format!(
            "first refs/heads/main {tip} {tip}\nfile\nerror: hook declined to update refs/heads/main\n"
        )
    );
    assert_eq!(with("hook.gate.enabled=false").ref_statuses(), ["ok"]);
    assert_eq!(with("hook.update.enabled=false").messages, "");
    let incomplete = with("hook.gate.enabled=false hook.new.event=pre-receive");
    assert!(
        incomplete.ref_statuses() != ["ok"]
            && incomplete
                .messages
                .contains("'hook.new.command' must be configured")
    );
}

#[test]
fn a_hook_that_cannot_start_or_is_killed_refuses_and_one_not_executable_is_pointed_out() {
    let (server, commits) = server_with_history("");
    let send = || {
        ReceivePack::ours(&server).send(
            &format!("{0} {0} refs/heads/main", commits[1]),
            &RawPack::empty(),
        )
    };
    let path = server.write_script("hooks/pre-receive", "kill -9 $$");
    assert_eq!(send().ref_statuses(), ["pre-receive hook declined"]);
    server.write_executable("hooks/pre-receive", "#!/no/such/interpreter\n");
    let report = send();
    assert!(
        report.ref_statuses() == ["pre-receive hook declined"]
            && report.messages.contains("cannot run 'hooks/pre-receive'")
    );
    server.write(&path, "exit 1");
    let report = send();
    assert!(report.ref_statuses() == ["ok"] && report.messages.contains("not set as executable"));
}

#[test]
fn a_ref_name_cannot_forge_a_line_of_a_hooks_input() {
    let (server, commits) = server_with_history("");
    server.write_script("hooks/pre-receive", "cat >../input");
    let good = format!("{ZERO} {} refs/heads/good", commits[0]);
    let push = ReceivePack::ours(&server);
    let mut request = push.request(
        &format!(
            "{good}\n{ZERO} {} refs/heads/x|{ZERO} {ZERO} refs/heads/forged",
            commits[0]
        ),
        &RawPack::empty(),
    );
    *request.iter_mut().find(|byte| **byte == b'|').unwrap() = b'\n';
    assert!(
        crate::support::StatusReport::from_output(push.send_raw("--stateless-rpc", &request)).lines
            [2]
        .ends_with(" funny refname")
    );
    assert_eq!(
        fs::read_to_string(server.home().join("input")).unwrap(),
        good + "\n"
    );
}

#[test]
fn reference_transaction_sees_each_state_and_can_stop_the_first_two() {
    for format in FORMATS {
        let (server, commits) = server_with_history(format);
        let line = format!("{ZERO} {} refs/heads/new", commits[0]);
        for (stop_at, states, verdict) in [
            ("preparing", 1, "failed to update refs"),
            ("prepared", 2, "failed to update refs"),
            ("committed", 3, "ok"),
        ] {
            server.write_script(
                "hooks/reference-transaction",
                &format!("echo $1 $(cat) $(git rev-parse -q --verify new); test $1 != {stop_at}"),
            );
            let report = ReceivePack::ours(&server).send(&line, &RawPack::empty());
            let expected = [
                format!("preparing {line}\n"),
                format!("prepared {line}\n"),
                format!("committed {line} {}\n", commits[0]),
            ];
            let aborted = if verdict == "ok" {
                String::new()
            } else {
                format!("aborted {line}\n")
            };
            let expected = expected[..states].concat() + &aborted;
            assert!(
                report.ref_statuses() == [verdict] && report.messages.starts_with(&expected),
                "{}",
                report.messages
            );
            server.assert_intact();
        }
    }
}

#[test]
fn proc_receive_takes_over_its_refs() {
    let (server, commits) = server_with_history("");
    let a = &commits[0];
    let answers = pkt_lines(&format!(
        "version=1\n0000\nok refs/for/a\noption refname refs/changes/1\noption old-oid {a}\nng refs/for/b not today\nok refs/for/c\noption fall-through\n0000"
    ));
    server.at_home().write("answers", answers);
    server.write_script("hooks/proc-receive", "cat ../answers; cat >../asked");
    server.write_script("hooks/post-receive", "cut -d' ' -f1,3");
    let commands = ["for/a", "for/b", "for/c", "for/d", "forum/e"]
        .map(|name| format!("{ZERO} {a} refs/{name}\n"))
        .concat();
    let report = ReceivePack::ours(&server)
        .with_capabilities("report-status-v2")
        .config("receive.procReceiveRefs=a:refs/for/")
        .send(&commands, &RawPack::empty());
    let old = format!("option old-oid {a}");
    let expected = [
        "unpack ok",
        "ok refs/for/a",
        "option refname refs/changes/1",
        &old,
        "ng refs/for/b not today",
        "ok refs/for/c",
        "ng refs/for/d proc-receive failed to report status",
        "ok refs/forum/e",
    ];
    assert_eq!(report.lines, expected);
    assert_eq!(
        report.messages,
        format!("{a} refs/changes/1\n{ZERO} refs/for/c\n{ZERO} refs/forum/e\n")
    );
    assert_eq!(
        server.git("for-each-ref --format=%(refname) refs/for* refs/for*/*"),
        "refs/for/c\nrefs/forum/e"
    );
    assert_eq!(
        fs::read_to_string(server.home().join("asked"))
            .unwrap()
            .matches("refs/for")
            .count(),
        4
    );
}
