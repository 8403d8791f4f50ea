//! Every change to a ref is in the audit log, whatever happens to the process.

use std::io::Read;
use std::os::unix::net::{UnixDatagram, UnixListener};

use serde_json::{Value, json};

use crate::support::{RawPack, ReceivePack, Repo, Run, UploadPack, ZERO, eventually, pkt_lines};

#[test]
fn a_ref_is_logged_by_its_resolved_and_full_name() {
    let (server, commits) = Repo::linear(2);
    let [old, new] = &commits[..] else {
        unreachable!()
    };
    let log = server.enable_audit_log();
    server.git(&format!("update-ref refs/heads/real {old}"));
    server.git("symbolic-ref refs/heads/alias refs/heads/real");
    let long = format!(
        "refs/heads/{}end",
        format!("{}/", "a".repeat(200)).repeat(4)
    );
    ReceivePack::ours(&server).send(
        &format!("{old} {new} refs/heads/alias\n{ZERO} {new} {long}"),
        &RawPack::empty(),
    );
    let through_alias = json!({ "name": "refs/heads/real", "old": old, "new": new, "result": "ok", "requested": "refs/heads/alias" });
    assert_eq!(
        log()[0]["refs"],
        json!([through_alias, { "name": long, "old": ZERO, "new": new, "result": "ok" }])
    );

    let mut in_namespace = ReceivePack::ours(&server);
    in_namespace.command.env("GIT_NAMESPACE", "n");
    in_namespace.send(&format!("{ZERO} {new} refs/heads/a"), &RawPack::empty());
    assert_eq!(
        log()[1]["refs"][0]["name"],
        "refs/namespaces/n/refs/heads/a"
    );

    server.at_home().write(
        "answers",
        pkt_lines("version=1\n0000\nok refs/for/a\noption refname refs/changes/1\n0000"),
    );
    server.write_script("hooks/proc-receive", "cat ../answers; cat >/dev/null");
    ReceivePack::ours(&server)
        .config("receive.procReceiveRefs=refs/for")
        .send(&format!("{ZERO} {new} refs/for/a"), &RawPack::empty());
    assert_eq!(log()[2]["refs"][0]["name"], "refs/changes/1");
    assert_eq!(log().len(), 3);
}

#[test]
fn a_push_that_is_killed_still_leaves_its_line() {
    for (hook, script, results) in [
        ("post-receive", "kill -KILL $PPID", json!(["ok", "ok"])),
        (
            "post-receive",
            "kill -TERM $PPID; exec tail --pid=$PPID -s 0.01 -f /dev/null",
            json!(["ok", "ok"]),
        ),
        (
            "reference-transaction",
            "test $1 != committed || kill -KILL $PPID",
            json!(["ok"]),
        ),
        (
            "update",
            "test $1 != refs/heads/new || kill -KILL $PPID",
            json!(["ok"]),
        ),
    ] {
        let (server, commits) = Repo::linear(1);
        let log = server.enable_audit_log();
        server.git("branch old main");
        server.write_script(&format!("hooks/{hook}"), script);
        let push = ReceivePack::ours(&server);
        let commands = format!(
            "{0} {ZERO} refs/heads/old\n{ZERO} {0} refs/heads/new",
            commits[0]
        );
        let request = push.request(&commands, &RawPack::empty());
        assert_eq!(
            push.into_command("--stateless-rpc").run(&request).code,
            None,
            "{script}"
        );

        let [line] = &log()[..] else {
            panic!("{script}: {:?}", log())
        };
        let refs = line["refs"].as_array().unwrap();
        assert_eq!(
            refs.iter()
                .map(|entry| entry["result"].clone())
                .collect::<Value>(),
            results,
            "{script}"
        );
        assert_eq!(
            [&refs[0]["name"], &line["outcome"]],
            ["refs/heads/old", "error"]
        );
    }
}

#[test]
fn no_ref_changes_if_the_log_cannot_be_written() {
    let (server, commits) = Repo::linear(1);
    let command = format!("{ZERO} {} refs/heads/new", commits[0]);
    let log = server.at_home().write("large.log", vec![b'\n'; 1 << 20]);
    for (push, path) in [
        (ReceivePack::ours(&server), "/dev/full"),
        (
            ReceivePack::ours_after_shell(&server, "ulimit -f 1024"),
            log.to_str().unwrap(),
        ),
    ] {
        let report = push
            .config(&format!("packwire.logFile={path}"))
            .send(&command, &RawPack::empty());
        assert_eq!(report.ref_statuses(), ["failed to update refs"]);
        assert!(
            report.messages.contains("cannot write the audit log"),
            "{}",
            report.messages
        );
        assert!(!server.refs().contains("new"));
        server.assert_intact();
    }
}

#[test]
fn syslog_gets_every_ref_of_a_large_push_in_parts() {
    let (server, commits) = Repo::linear(1);
    let logger = UnixDatagram::bind(server.home().join("socket")).unwrap();
    server.set_global_config("packwire.logToSyslog", "true");
    server.set_global_config("packwire.syslogSocket", server.home().join("socket"));
    let names: Vec<_> = (0..200)
        .map(|number| format!("refs/heads/{number}"))
        .collect();
    let commands: String = names
        .iter()
        .map(|name| format!("{ZERO} {} {name}\n", commits[0]))
        .collect();
    ReceivePack::ours(&server).send(&commands, &RawPack::empty());

    logger.set_nonblocking(true).unwrap();
    let mut messages = Vec::new();
    let mut buffer = [0; 8192];
    while let Ok(len) = logger.recv(&mut buffer) {
        let (_, line) = str::from_utf8(&buffer[..len])
            .unwrap()
            .split_once(": ")
            .unwrap();
        messages.push(serde_json::from_str::<Value>(line).unwrap());
    }
    assert_eq!(
        [&messages[0]["outcome"], &messages[0]["refs_left_out"]],
        [&json!("ok"), &json!(200)]
    );
    assert!(
        messages[1..]
            .iter()
            .all(|part| part["continued"] == true && part["time"] == messages[0]["time"])
    );
    let logged = messages
        .iter()
        .flat_map(|part| part["refs"].as_array().unwrap());
    assert_eq!(
        logged
            .map(|entry| entry["name"].as_str().unwrap())
            .collect::<Vec<_>>(),
        names
    );
}

#[test]
fn syslog_may_listen_on_a_stream() {
    let (repo, _) = Repo::linear(1);
    let logger = UnixListener::bind(repo.home().join("socket")).unwrap();
    logger.set_nonblocking(true).unwrap();
    let settings = format!(
        "packwire.logToSyslog=true packwire.syslogSocket={}/socket",
        repo.home().display()
    );
    UploadPack::ours(&repo).config(&settings).advertise(2).ok();
    let mut message = String::new();
    eventually(|| logger.accept().ok())
        .0
        .read_to_string(&mut message)
        .unwrap();
    assert!(
        message.starts_with("<30>packwire[") && message.ends_with("}\0"),
        "{message}"
    );
}
