//! Pushes that race with other pushes, and with git's maintenance.

use std::io::Write;
use std::process::Stdio;
use std::thread;

use super::{FORMATS, client_and_server};
use crate::support::{RawPack, ReceivePack, Run, ServerOutput, ZERO, run_maintenance};

#[test]
fn exactly_one_of_twenty_racing_pushes_to_our_server_and_gits_wins() {
    for format in FORMATS {
        let (client, commits, server) = client_and_server(1, format);
        client.push_to(&server, "main").run(b"").ok();
        let tips: Vec<_> = (0..20)
            .map(|number| client.git(&format!("commit-tree -m {number} -p main main^{{tree}}")))
            .collect();

        // Start every server before any gets its request, so that they run as close together as possible.
        let mut racers = Vec::new();
        for (number, tip) in tips.iter().enumerate() {
            let push = if number % 2 == 0 {
                ReceivePack::ours(&server)
            } else {
                ReceivePack::git(&server)
            };
            let request = push.request(
                &format!("{} {tip} refs/heads/main", commits[0]),
                &client.thin_pack(&format!("{tip} ^main")),
            );
            let racer = push
                .into_command("--stateless-rpc")
                .stdin(Stdio::piped())
                .stdout(Stdio::piped())
                .stderr(Stdio::null())
                .spawn()
                .unwrap();
            racers.push((racer, request, tip));
        }
        for (racer, request, _) in &mut racers {
            racer.stdin.take().unwrap().write_all(request).unwrap();
        }

        let mut winners = Vec::new();
        for (racer, _, tip) in racers {
            let reply = ServerOutput::parse(&racer.wait_with_output().unwrap().stdout);
            let report = ServerOutput::parse(&reply.pack);
            if report.lines[1] == "ok refs/heads/main" {
                winners.push(tip);
            }
        }
        assert_eq!(winners, [&server.id("main")]);
        server.assert_intact();
    }
}

#[test]
fn no_acknowledged_change_is_lost_to_gc_or_pack_refs() {
    for format in FORMATS {
        let (client, commits, server) = client_and_server(24, format);
        let push_in_turn = |pusher: usize| {
            let without_lock_timeouts = || {
                ReceivePack::ours(&server).config("core.filesRefLockTimeout=-1 core.packedRefsTimeout=-1 reftable.lockTimeout=-1 receive.unpackLimit=10")
            };
            for (number, commit) in commits.iter().enumerate() {
                let name = format!("refs/heads/{pusher}/{number}");
                assert_eq!(
                    without_lock_timeouts()
                        .send(
                            &format!("{ZERO} {commit} {name}"),
                            &client.thin_pack(commit)
                        )
                        .ref_statuses(),
                    ["ok"]
                );
                if number % 2 == 1 {
                    assert_eq!(
                        without_lock_timeouts()
                            .send(&format!("{commit} {ZERO} {name}"), &RawPack::empty())
                            .ref_statuses(),
                        ["ok"]
                    );
                }
            }
        };
        thread::scope(|scope| {
            let pushers = [0, 1].map(|pusher| scope.spawn(move || push_in_turn(pusher)));
            for step in ["pack-refs --all", "gc", "pack-refs --all", "repack -d"]
                .iter()
                .cycle()
            {
                run_maintenance(&server, step);
                if pushers.iter().all(|pusher| pusher.is_finished()) {
                    break;
                }
            }
        });
        let mut expected: Vec<_> = (0..2)
            .flat_map(|pusher| {
                (0..24)
                    .step_by(2)
                    .map(move |number| (format!("refs/heads/{pusher}/{number}"), number))
            })
            .collect();
        expected.sort();
        assert_eq!(
            server.refs(),
            expected
                .iter()
                .map(|(name, number)| format!("{} {name}", commits[*number]))
                .collect::<Vec<_>>()
                .join("\n")
        );
        server.assert_intact();
    }
}
