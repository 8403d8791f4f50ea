//! A push that meets a failing write, a signal, or a client that stalls or disconnects must leave
//! the repository intact.

use std::io::{Read, Write};
use std::os::unix::process::ExitStatusExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use super::{FORMATS, client_and_server, server_with_history};
use crate::support::{
    RawPack, ReceivePack, Repo, Run, ServerOutput, StatusReport, ZERO, wait_until,
};

/// Starts the server and sends it a request. Its input stays open.
fn start(push: ReceivePack<'_>, commands: &str, pack: &[u8]) -> Child {
    let request = push.request(commands, pack);
    let mut server = push
        .into_command("--stateless-rpc")
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    server.stdin.as_mut().unwrap().write_all(&request).unwrap();
    server
}

/// A hook that creates `../paused`, and then waits until `../go` exists or the test's directory is
/// removed.
const PAUSE: &str = ": >../paused; while test -e ../paused && ! test -e ../go; do sleep 0.05; done";

/// Whether the hook [`PAUSE`] has started.
fn is_paused(server: &Repo) -> bool {
    server.home().join("paused").exists()
}

#[test]
fn a_write_that_fails_at_any_size_moves_nothing_and_leaves_nothing() {
    for (format, limit) in FORMATS.into_iter().zip([1, 1000]) {
        let (client, commits, server) = client_and_server(20, format);
        let commands = format!("{ZERO} {} refs/heads/main", commits[19]);
        let pack = client.thin_pack("main");
        let send = |blocks: usize| {
            ReceivePack::ours_after_shell(&server, &format!("ulimit -f {blocks}"))
                .config(&format!("receive.unpackLimit={limit}"))
                .send(&commands, &pack)
        };
        let enough = (0..100).find(|&blocks| {
            let report = send(blocks);
            if report.lines[0] != "unpack ok" {
                report.assert_unpack_failed("File too large");
                assert_eq!(
                    (server.refs().as_str(), server.git("count-objects").as_str()),
                    ("", "0 objects, 0 kilobytes")
                );
            }
            server.assert_intact();
            report.lines[1] == "ok refs/heads/main"
        });
        assert!(enough > Some(2));

        let before = server.refs();
        let packed = server.git("pack-refs --all");
        let both = format!(
            "{} {ZERO} refs/heads/main\n{ZERO} {} refs/tags/new{packed}",
            commits[19], commits[0]
        );
        let push = ReceivePack::ours_after_shell(&server, "ulimit -f 1")
            .with_capabilities("atomic")
            .config("receive.denyDeleteCurrent=ignore core.logAllRefUpdates=always");
        let long_name = format!(
            "{both}/{}",
            ["x".repeat(200), "y".repeat(200), "z".repeat(200)].join("/")
        );
        if format == FORMATS[0] {
            server.write(
                format!("logs/{}", long_name.rsplit(' ').next().unwrap()),
                " ".repeat(600),
            );
        }
        assert_eq!(
            push.send(&long_name, &RawPack::empty()).ref_statuses(),
            ["atomic transaction failed"; 2]
        );
        assert_eq!((server.refs(), server.files(".lock")), (before, Vec::new()));
    }
}

#[test]
fn a_signal_leaves_no_lock_keep_or_quarantine() {
    for format in FORMATS {
        for (hook, signal, number) in [
            ("", "TERM", 15),
            ("pre-receive", "HUP", 1),
            ("update", "TERM", 15),
            ("reference-transaction", "TERM", 15),
        ] {
            let (client, commits, server) = client_and_server(2, format);
            let mut pack = client.thin_pack("main");
            if hook.is_empty() {
                pack.pop();
            } else {
                server.write_script(
                    &format!("hooks/{hook}"),
                    &format!("test \"$1\" = preparing || {{ {PAUSE}; }}"),
                );
            }
            // Reset the signal handlers: under `nohup` the server would inherit an ignored SIGHUP,
            // and would be right to keep running.
            let push =
                ReceivePack::ours_after_shell(&server, r#"exec env --default-signal "$0" "$@""#);
            let mut child = start(
                push.config("receive.unpackLimit=1"),
                &format!("{ZERO} {} refs/heads/main", commits[1]),
                &pack,
            );
            let _kept_open = child.stdin.take();
            wait_until(|| {
                if hook.is_empty() {
                    !server.files("tmp_pack").is_empty()
                } else {
                    is_paused(&server)
                }
            });
            Command::new("sh")
                .args(["-c", &format!("kill -{signal} {}", child.id())])
                .run(b"")
                .ok();
            assert_eq!(child.wait().unwrap().signal(), Some(number));
            server.at_home().write("go", "");
            assert_eq!(server.refs(), "");
            server.assert_intact();
        }
    }
}

#[test]
fn keepalives_start_only_once_the_pack_is_received() {
    let (client, commits, server) = client_and_server(1, "");
    server.write_script("hooks/pre-receive", PAUSE);
    let pack = client.thin_pack("main");
    let mut child = start(
        ReceivePack::ours(&server).config("receive.keepAlive=1"),
        &format!("{ZERO} {} refs/heads/main", commits[0]),
        &pack[..20],
    );
    let mut output = child.stdout.take().unwrap();
    let mut answer = vec![0; 5];
    std::thread::scope(|scope| {
        let first_bytes = scope.spawn(|| output.read_exact(&mut answer).unwrap());
        std::thread::sleep(Duration::from_millis(2200));
        assert!(!first_bytes.is_finished());
        child.stdin.take().unwrap().write_all(&pack[20..]).unwrap();
    });
    assert_eq!(answer, b"0005\x01");
    server.at_home().write("go", "");
    output.read_to_end(&mut answer).unwrap();
    let mut reply = ServerOutput::parse(&answer);
    reply.code = child.wait().unwrap().code();
    assert_eq!(StatusReport::from_output(reply).ref_statuses(), ["ok"]);
}

#[test]
fn post_receive_runs_even_if_the_client_has_gone() {
    let (server, commits) = server_with_history("");
    server.write_script("hooks/pre-receive", &format!("{PAUSE}; echo into the void"));
    server.write_script(
        "hooks/post-receive",
        "echo into the void; cat >../announced",
    );
    let command = format!("{ZERO} {} refs/heads/new", commits[0]);
    let mut child = start(ReceivePack::ours(&server), &command, &RawPack::empty());
    drop(child.stdout.take());
    server.at_home().write("go", "");
    assert_eq!(child.wait().unwrap().code(), Some(128));
    assert_eq!(
        std::fs::read_to_string(server.home().join("announced")).unwrap(),
        command + "\n"
    );
}
