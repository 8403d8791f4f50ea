//! The three early protocols beside today's: round trips, bytes and time for one history.

use std::fs;
use std::io::{self, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::time::Instant;

use anyhow::{Context, Result, ensure};

use super::running::{Running, command};
use super::states::{State, States};
use crate::git::{Git, isolate};

pub(super) const NAME: &str = "protocols";
const MIN_OBJECTS: usize = 20_000;

#[derive(Default)]
struct Traffic {
    /// How often the server spoke after the client had.
    round_trips: u64,
    client_spoke_last: bool,
    up: u64,
    down: u64,
}

/// Copies one direction of a connection and counts its bytes. "Up" is from the client to the server.
fn pass_on(mut from: &TcpStream, mut to: &TcpStream, is_up: bool, traffic: &Mutex<Traffic>) {
    let mut buffer = vec![0; 64 << 10];
    while let Ok(count @ 1..) = from.read(&mut buffer) {
        let mut traffic = traffic.lock().expect("nothing panics");
        if is_up {
            traffic.up += count as u64;
        } else {
            traffic.down += count as u64;
            if traffic.client_spoke_last {
                traffic.round_trips += 1;
            }
        }
        traffic.client_spoke_last = is_up;
        drop(traffic);
        if to.write_all(&buffer[..count]).is_err() {
            break;
        }
    }
    let _ = to.shutdown(Shutdown::Write);
}

/// Runs `client` against a proxy that counts the traffic. `client` gets the port of the proxy, and
/// `connect` opens a connection to the real server.
fn through_counter(
    connect: &(dyn Fn() -> io::Result<TcpStream> + Sync),
    client: impl FnOnce(u16) -> Result<()>,
) -> Result<Traffic> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let traffic = Mutex::default();
    let address = listener.local_addr()?;
    let (running, finished) = std::sync::mpsc::channel::<()>();
    let counter = &traffic;
    std::thread::scope(|scope| {
        scope.spawn(move || {
            let is_wanted =
                |_: &TcpStream| finished.try_recv() == Err(std::sync::mpsc::TryRecvError::Empty);
            for near in listener.incoming().flatten().take_while(is_wanted) {
                let Ok(far) = connect() else { continue };
                scope.spawn(move || {
                    let _ = near.set_nodelay(true).and(far.set_nodelay(true));
                    std::thread::scope(|scope| {
                        scope.spawn(|| pass_on(&near, &far, true, counter));
                        pass_on(&far, &near, false, counter);
                    });
                });
            }
        });
        let outcome = client(address.port());
        drop(running);
        // One more connection wakes the accepting thread, which then sees that it is finished.
        TcpStream::connect(address)?;
        outcome
    })?;
    Ok(traffic.into_inner()?)
}

/// Joins standard input and output to a port, for a client that can only start a command.
pub(crate) fn connect(port: u16) -> Result<()> {
    let socket = TcpStream::connect(("127.0.0.1", port))?;
    socket.set_nodelay(true)?;
    let mut up = socket.try_clone()?;
    std::thread::spawn(move || {
        copy(&mut io::stdin().lock(), &mut up).and_then(|()| up.shutdown(Shutdown::Write))
    });
    Ok(copy(&mut &socket, &mut io::stdout().lock())?)
}

fn copy(from: &mut dyn Read, to: &mut dyn Write) -> io::Result<()> {
    let mut buffer = vec![0; 64 << 10];
    while let count @ 1.. = from.read(&mut buffer)? {
        to.write_all(&buffer[..count]).and_then(|()| to.flush())?;
    }
    Ok(())
}

/// The oldest commit of the first-parent line that reaches enough objects, and their number.
fn choose_tip(source: &Git) -> Result<(String, usize)> {
    let line = source.run(["rev-list", "--first-parent", "--reverse", "HEAD"])?;
    let count = |id: &str| {
        source
            .run(["rev-list", "--count", "--objects", id])
            .ok()
            .and_then(|count| count.parse().ok())
            .unwrap_or(0)
    };
    let line: Vec<_> = line.lines().collect();
    let tip = line
        .get(line.partition_point(|id| count(id) < MIN_OBJECTS))
        .context("the history has too few objects")?;
    Ok((tip.to_string(), count(tip)))
}

pub(super) fn run(programs: &Path, states: &States) -> Result<()> {
    let source = states.get(State::Tuned);
    let scratch = tempfile::tempdir()?;
    let (tip, objects) = choose_tip(&source)?;
    let root = scratch.path();
    let settings = "'packwire.draftHttp=true' 'receive.autogc=false'";
    let start = |program: &str, flags: &dyn Fn(u16) -> String| {
        Running::new(program).with(|port| {
            let mut server = command(
                "env",
                &format!("GIT_CONFIG_PARAMETERS={}", settings.replace(' ', "\t")),
                programs.join(program),
            )?;
            server
                .args(flags(port).split(' '))
                .arg("--export-all")
                .current_dir(root);
            Ok(server)
        })
    };
    let daemon_flags =
        |port| format!("--listen=127.0.0.1 --port={port} --base-path=. --enable=receive-pack");
    let daemon = start("git-daemon", &daemon_flags)?;
    let greeter = start("git-daemon", &|port| daemon_flags(port) + " --greet")?;
    let http = start("git-http-backend", &|port| {
        format!("--listen {port} --root . --anonymous-push")
    })?;
    let to_object_server = || {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        let near = TcpStream::connect(listener.local_addr()?)?;
        let far = listener.accept()?.0;
        far.set_nodelay(true)?;
        let mut server = Command::new(programs.join("git-object-server"));
        isolate(&mut server)
            .env("GIT_CONFIG_PARAMETERS", settings)
            .arg(root.join("server.git"));
        let mut child = server
            .stdin(OwnedFd::from(far.try_clone()?))
            .stdout(OwnedFd::from(far))
            .spawn()?;
        std::thread::spawn(move || child.wait());
        Ok(near)
    };

    println!(
        "\n| Protocol, {objects} objects | Job | Round trips | Bytes up | Bytes down | Wall ms |\n|{}",
        " --- |".repeat(6)
    );
    let push = format!("git-send-pack URL {tip}:refs/heads/main");
    let fetch = "git-fetch-pack URL refs/heads/main";
    for (name, server, scheme, jobs) in [
        (
            "git://",
            Some(&daemon),
            "git",
            vec![push.clone(), fetch.into()],
        ),
        (
            "greeting",
            Some(&greeter),
            "git+greet",
            vec![push.clone(), fetch.into()],
        ),
        (
            "object",
            None,
            "",
            vec![
                format!("git-object-client EXEC . push {tip} main"),
                "git-object-client EXEC . fetch main".into(),
            ],
        ),
        (
            "smart HTTP",
            Some(&http),
            "http",
            vec![push.clone(), fetch.into()],
        ),
        (
            "draft HTTP",
            Some(&http),
            "http",
            vec![format!("{push} --draft-http")],
        ),
    ] {
        let empty = |name: &str| {
            let _ = fs::remove_dir_all(root.join(name));
            source.empty_like(&root.join(name))
        };
        let target = empty("server.git")?;
        let copy = empty("copy.git")?;
        for (line, (job, from, into)) in jobs
            .iter()
            .zip([("push", &source, &target), ("fetch", &copy, &copy)])
        {
            let reach_server = || match server {
                Some(server) => TcpStream::connect(("127.0.0.1", server.port)),
                None => to_object_server(),
            };
            let start = Instant::now();
            let traffic = through_counter(&reach_server, |port| {
                let exec = format!(
                    "--exec='{}' connect {port} #",
                    std::env::current_exe()?.display()
                );
                let mut words = line.split(' ').map(|word| {
                    word.replace("URL", &format!("{scheme}://127.0.0.1:{port}/server.git"))
                        .replace("EXEC", &exec)
                });
                let mut client = Command::new(programs.join(words.next().context("no program")?));
                let output = isolate(&mut client)
                    .args(words)
                    .current_dir(&from.directory)
                    .env("no_proxy", "*")
                    .stdin(Stdio::null())
                    .output()?;
                ensure!(
                    output.status.success(),
                    "{name} {job} failed:\n{}",
                    String::from_utf8_lossy(&output.stderr)
                );
                Ok(())
            })?;
            let wall = start.elapsed().as_millis();
            ensure!(
                job == "fetch" || into.run(["rev-parse", "refs/heads/main"])? == tip,
                "{name} moved no ref"
            );
            into.run(["fsck", "--full", &tip])
                .with_context(|| format!("after {name} {job}"))?;
            println!(
                "| {name} | {job} | {} | {} | {} | {wall} |",
                traffic.round_trips, traffic.up, traffic.down
            );
        }
    }
    Ok(())
}
