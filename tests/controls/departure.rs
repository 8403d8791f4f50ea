//! Work stops when the client has gone.

use std::io::{Read, Write};

use super::{read_until, start_fetch};
use crate::fronts::{Pause, start_daemon};
use crate::support::{Http, Repo, Server, eventually, v2};

#[test]
fn a_long_walk_is_given_up() {
    let (repo, _) = Repo::linear(10_000);
    let log = repo.audit();
    repo.set_globally("packwire.strictWants", "true");
    // Only a walk of all history shows that no ref reaches it. Nothing is written before that ends.
    let request = v2(&repo, "fetch", &format!("want {}\ndone", repo.store("blob", b"unreachable")));
    for (hangs_up, outcome) in [(false, "refused"), (true, "disconnected")] {
        let mut server = super::start(Server::ours(&repo).prepare(2, "--stateless-rpc"), b"");
        if hangs_up {
            drop(server.stdout.take());
        }
        server.stdin.take().unwrap().write_all(&request).unwrap();
        server.wait_with_output().unwrap();
        assert_eq!(log().pop().unwrap()["outcome"], outcome);
    }
}

#[test]
fn a_request_leaves_the_queue_and_a_hook_is_ended() {
    let (repo, commits) = Repo::linear(1);
    let log = repo.audit();
    let pause = Pause::new(&repo);
    for (key, value) in [("maxJobs", "1"), ("queueTimeout", "600"), ("slotFile", "~/slots")] {
        repo.set_globally(&format!("packwire.{key}"), value);
    }
    let want = format!("want {}\nno-progress", commits[0]);
    let hook = format!("uploadpack.packObjectsHook={}", pause.script.display());
    let hooked = Server::ours(&repo).env("PATH", std::env::var("PATH").unwrap()).config(&hook);
    let mut holder = start_fetch(hooked, &repo, &want);
    pause.await_arrivals(1);
    let mut count = 0;
    let mut assert_ended = || {
        count += 1;
        assert_eq!(eventually(|| log().get(count - 1).cloned())["outcome"], "disconnected");
    };

    for settings in ["", "packwire.cacheDir=~/cache"] {
        let mut waiter = start_fetch(Server::ours(&repo).config(settings), &repo, &want);
        read_until(&mut waiter, b"Waiting");
        drop(waiter.stdout.take());
        assert_ended();
        waiter.wait().unwrap();
    }

    // Only a keepalive can show that these have gone, and the usual one is an hour away.
    repo.git("config uploadpack.keepAlive 3600");
    let fetch = v2(&repo, "fetch", &format!("{want}\ndone"));
    let daemon = start_daemon(&repo, "--export-all");
    let http = Http::start(&repo, "--export-all");
    let post = format!(
        "POST /server/git-upload-pack HTTP/1.0\r\nGit-Protocol: version=2\r\nContent-Length: {}\r\n\
         Content-Type: application/x-git-upload-pack-request\r\n\r\n",
        fetch.len()
    );
    let greeting = "git-upload-pack /server\0\0version=2\0";
    for (server, opening) in [(&daemon, format!("{:04x}{greeting}", greeting.len() + 4)), (&http.0, post)] {
        let mut connection = server.connect(&[opening.as_bytes(), &fetch].concat());
        let mut seen = Vec::new();
        while !seen.ends_with(b"slots...\n") {
            let mut byte = [0];
            connection.read_exact(&mut byte).unwrap();
            seen.extend(byte);
        }
        drop(connection);
        assert_ended();
    }

    drop(holder.stdout.take());
    assert_ended();
    holder.wait().unwrap();
}
