//! Pushes beside other pushes, and beside git's maintenance.

use std::io::Write;
use std::process::Stdio;
use std::thread;

use super::{FORMATS, client_and_server};
use crate::support::{Push, RawPack, Reply, Run, ZERO, run_maintenance};

#[test]
fn of_twenty_racing_pushes_half_through_git_exactly_one_wins() {
    for format in FORMATS {
        let (client, commits, server) = client_and_server(1, format);
        client.push_to(&server, "main").run(b"").ok();
        let tips: Vec<_> = (0..20)
            .map(|number| client.git(&format!("commit-tree -m {number} -p main main^{{tree}}")))
            .collect();
        let start = |(number, tip): (usize, &String)| {
            let push = if number % 2 == 0 {
                Push::ours(&server)
            } else {
                Push::git(&server)
            };
            let request = push.request(
                &format!("{} {tip} refs/heads/main", commits[0]),
                &client.pack(&format!("{tip} ^main")),
            );
            let mut command = push.prepare("--stateless-rpc");
            (
                command
                    .stdin(Stdio::piped())
                    .stdout(Stdio::piped())
                    .stderr(Stdio::null())
                    .spawn()
                    .unwrap(),
                request,
            )
        };
        let mut racers: Vec<_> = tips.iter().enumerate().map(start).collect();
        racers
            .iter_mut()
            .for_each(|(racer, request)| racer.stdin.take().unwrap().write_all(request).unwrap());
        let won = |racer: std::process::Child| {
            Reply::parse(&Reply::parse(&racer.wait_with_output().unwrap().stdout).pack).lines[1]
                == "ok refs/heads/main"
        };
        let winners: Vec<_> = racers
            .into_iter()
            .zip(&tips)
            .filter_map(|((racer, _), tip)| won(racer).then_some(tip))
            .collect();
        assert_eq!(winners, [&server.id("main")]);
        server.assert_sound();
    }
}

#[test]
fn no_acknowledged_change_is_lost_to_gc_or_pack_refs() {
    for format in FORMATS {
        let (client, commits, server) = client_and_server(24, format);
        let push_in_turn = |pusher: usize| {
            let patient = || {
                Push::ours(&server).config("core.filesRefLockTimeout=-1 core.packedRefsTimeout=-1 reftable.lockTimeout=-1 receive.unpackLimit=10")
            };
            for (number, commit) in commits.iter().enumerate() {
                let name = format!("refs/heads/{pusher}/{number}");
                assert_eq!(
                    patient()
                        .send(&format!("{ZERO} {commit} {name}"), &client.pack(commit))
                        .verdicts(),
                    ["ok"]
                );
                if number % 2 == 1 {
                    assert_eq!(
                        patient()
                            .send(&format!("{commit} {ZERO} {name}"), &RawPack::empty())
                            .verdicts(),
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
        server.assert_sound();
    }
}
