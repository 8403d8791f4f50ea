//! A server stops working when its client disconnects, and ends the programs that it started.

use std::io::{Read, Write};
use std::os::unix::process::CommandExt;
use std::process::Child;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use super::{read_until, start_fetch};
use crate::fronts::{Pause, start_daemon};
use crate::support::{
    HttpServer, Repo, UPLOAD_ARCHIVE, UploadPack, eventually, pkt_lines, v2_request, wait_until,
};

#[test]
fn a_long_walk_stops_when_the_client_disconnects() {
    let (repo, _) = Repo::linear(10_000);
    let log = repo.enable_audit_log();
    repo.set_global_config("packwire.strictWants", "true");
    // Only a walk of the whole history shows that no ref reaches this blob, and the server writes
    // nothing during that walk.
    let request = v2_request(
        &repo,
        "fetch",
        &format!("want {}\ndone", repo.write_object("blob", b"unreachable")),
    );
    for (hangs_up, outcome) in [(false, "refused"), (true, "disconnected")] {
        let mut server = super::start(
            UploadPack::ours(&repo).into_command(2, "--stateless-rpc"),
            b"",
        );
        if hangs_up {
            drop(server.stdout.take());
        }
        server.stdin.take().unwrap().write_all(&request).unwrap();
        server.wait_with_output().unwrap();
        assert_eq!(log().pop().unwrap()["outcome"], outcome);
    }
}

#[test]
fn a_disconnect_removes_a_request_from_the_queue_and_ends_its_hook() {
    let (repo, commits) = Repo::linear(1);
    let log = repo.enable_audit_log();
    let pause = Pause::new(&repo);
    for (key, value) in [
        ("maxJobs", "1"),
        ("queueTimeout", "600"),
        ("slotFile", "~/slots"),
    ] {
        repo.set_global_config(&format!("packwire.{key}"), value);
    }
    let want = format!("want {}\nno-progress", commits[0]);
    let hook = format!("uploadpack.packObjectsHook={}", pause.script.display());
    let hooked = UploadPack::ours(&repo)
        .env("PATH", std::env::var("PATH").unwrap())
        .config(&hook);
    let mut holder = start_fetch(hooked, &repo, &want);
    pause.await_arrivals(1);
    let mut count = 0;
    let mut assert_ended = || {
        count += 1;
        assert_eq!(
            eventually(|| log().get(count - 1).cloned())["outcome"],
            "disconnected"
        );
    };

    for settings in ["", "packwire.cacheDir=~/cache"] {
        let mut waiter = start_fetch(UploadPack::ours(&repo).config(settings), &repo, &want);
        read_until(&mut waiter, b"Waiting");
        drop(waiter.stdout.take());
        assert_ended();
        waiter.wait().unwrap();
    }

    // Over TCP, only a keepalive shows that a client has disconnected. The configured keepalive is
    // an hour away, so the server must not depend on it.
    repo.git("config uploadpack.keepAlive 3600");
    let fetch = v2_request(&repo, "fetch", &format!("{want}\ndone"));
    let daemon = start_daemon(&repo, "--export-all");
    let http = HttpServer::start(&repo, "--export-all");
    let post = format!(
        "POST /server/git-upload-pack HTTP/1.0\r\nGit-Protocol: version=2\r\nContent-Length: {}\r\n\
         Content-Type: application/x-git-upload-pack-request\r\n\r\n",
        fetch.len()
    );
    let request_line = "git-upload-pack /server\0\0version=2\0";
    for (server, opening) in [
        (
            &daemon,
            format!("{:04x}{request_line}", request_line.len() + 4),
        ),
        (&http.process, post),
    ] {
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

/// Writes three scripts, each of which records its process id and runs the next. The innermost runs
/// the script of `pause`. Returns the path of the outermost.
fn write_nested_scripts(repo: &Repo, pause: &Pause) -> String {
    let home = repo.at_home();
    home.write("ids", "");
    let mut script = pause.script.clone();
    for name in ["grandchild", "child", "parent"] {
        script = home.write_script(
            name,
            &format!("echo $$ >>~/ids; {}; exit", script.display()),
        );
    }
    script.display().to_string()
}

/// Waits until all three processes of [`write_nested_scripts`] have exited.
fn await_end_of_nested_scripts(repo: &Repo) {
    let ids = std::fs::read_to_string(repo.home().join("ids")).unwrap();
    assert_eq!(ids.lines().count(), 3);
    for id in ids.lines() {
        let is_alive = || {
            std::fs::read_to_string(format!("/proc/{id}/stat"))
                .is_ok_and(|stat| !stat.contains(") Z "))
        };
        wait_until(|| !is_alive());
    }
}

/// Sets the config `key` to `program`, and requests an archive that makes the server run it.
fn start_archive(repo: &Repo, key: &str, program: &str) -> Child {
    repo.write("info/attributes", "* filter=slow\n");
    repo.set_global_config("tar.slow.remote", "true");
    repo.set_global_config(key, program);
    let format = if key.starts_with("tar.") {
        "slow"
    } else {
        "tar"
    };
    super::start(
        repo.program(UPLOAD_ARCHIVE, "."),
        &pkt_lines(&format!("argument --format={format}\nargument main\n0000")),
    )
}

/// The settings that make upload-archive run a program.
const ARCHIVE_PROGRAMS: [&str; 3] = [
    "tar.slow.command",
    "filter.slow.smudge",
    "filter.slow.process",
];

#[test]
fn an_archives_program_is_ended_with_its_descendants() {
    for key in ARCHIVE_PROGRAMS {
        let (repo, _) = Repo::linear(1);
        let log = repo.enable_audit_log();
        let pause = Pause::new(&repo);
        let mut server = start_archive(&repo, key, &write_nested_scripts(&repo, &pause));
        pause.await_arrivals(1);
        drop(server.stdout.take());
        eventually(|| server.try_wait().unwrap());
        assert_eq!(log().pop().unwrap()["outcome"], "disconnected", "{key}");
        await_end_of_nested_scripts(&repo);
    }
}

#[test]
fn a_process_that_a_program_left_behind_is_not_waited_for() {
    for key in ARCHIVE_PROGRAMS {
        let (repo, _) = Repo::linear(1);
        let pause = Pause::new(&repo);
        let mut server = start_archive(&repo, key, &format!("{} & true", pause.script.display()));
        pause.await_arrivals(1);
        drop(server.stdout.take());
        eventually(|| server.try_wait().unwrap());
    }
}

#[test]
fn a_hook_ends_with_its_client_and_with_our_process_group() {
    for is_signalled in [false, true] {
        let (repo, commits) = Repo::linear(1);
        let pause = Pause::new(&repo);
        let hook = format!(
            "uploadpack.packObjectsHook={}",
            write_nested_scripts(&repo, &pause)
        );
        let hooked = UploadPack::ours(&repo)
            .env("PATH", std::env::var("PATH").unwrap())
            .config(&hook);
        let mut command = hooked.into_command(2, "--stateless-rpc");
        command.process_group(0);
        let mut server = super::start(
            command,
            &v2_request(&repo, "fetch", &format!("want {}\ndone", commits[0])),
        );
        pause.await_arrivals(1);
        if is_signalled {
            killpg(Pid::from_raw(server.id() as i32), Signal::SIGTERM).unwrap();
        } else {
            drop(server.stdout.take());
        }
        eventually(|| server.try_wait().unwrap());
        await_end_of_nested_scripts(&repo);
    }
}
