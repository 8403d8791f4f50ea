//! The rows in which many clients come at once: over git:// and over HTTP.

use std::fs;
use std::io::{BufReader, Read, Write};
use std::net::TcpStream;
use std::path::Path;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::Options;
use super::running::{Running, command};
use super::states::{State, States};
use super::workloads::{every_tip, request};
use crate::git::Git;

pub(super) const AT_ONCE: usize = 32;

fn daemon(name: &str, program: &Path, root: &Path) -> Result<Running> {
    let flags = |port| {
        format!(
            "--listen=127.0.0.1 --port={port} --export-all --max-connections={}",
            2 * AT_ONCE
        )
    };
    Running::new(name).with(|port| {
        command(
            program,
            &flags(port),
            format!("--base-path={}", root.display()),
        )
    })
}

fn behind_nginx(name: &str, program: &Path, root: &Path, scratch: &Path) -> Result<Running> {
    let cgi = Running::new(name).with(|port| {
        command(
            "fcgiwrap",
            &format!("-c {AT_ONCE} -s"),
            format!("tcp:127.0.0.1:{port}"),
        )
    })?;
    let cgi_port = cgi.port;
    let home = scratch.display();
    cgi.with(|port| {
        let directories = ["client_body", "fastcgi", "proxy", "scgi", "uwsgi"]
            .map(|name| format!("{name}_temp_path {home}/{name};"))
            .concat();
        let settings = format!(
            "daemon off; master_process off; pid {home}/{port}.pid; events {{}} http {{ {directories} access_log off;
            server {{ listen 127.0.0.1:{port}; location / {{
                include /etc/nginx/fastcgi_params; fastcgi_pass 127.0.0.1:{cgi_port};
                fastcgi_param SCRIPT_FILENAME {program:?}; fastcgi_param GIT_PROJECT_ROOT {root:?};
                fastcgi_param GIT_HTTP_EXPORT_ALL 1; fastcgi_param PATH_INFO $uri;
            }} }} }}"
        );
        let path = scratch.join(format!("{port}.conf"));
        fs::write(&path, settings)?;
        command("nginx", "-e stderr -c", path)
    })
}

/// What one client does: it reads the capabilities, and then makes its requests on the same connection.
struct Visit {
    repository: String,
    requests: Vec<Vec<u8>>,
}

/// Reads packets up to a flush. Returns the ref lines, and the count in the header of any pack.
fn digest(input: &mut dyn Read) -> Result<Vec<u8>> {
    let mut lines = Vec::new();
    let mut pack = Vec::new();
    let mut packet = Vec::new();
    loop {
        let mut digits = [0; 4];
        input.read_exact(&mut digits)?;
        let Some(len) = usize::from_str_radix(str::from_utf8(&digits)?, 16)?.checked_sub(4) else {
            return Ok([lines, pack].concat());
        };
        packet.resize(len, 0);
        input.read_exact(&mut packet)?;
        match &packet[..] {
            [1, data @ ..] => pack.extend(data.iter().take(12 - pack.len())),
            [3, ..] | [b'E', b'R', b'R', ..] => bail!("the server said {}", packet.escape_ascii()),
            line => lines.extend(line),
        }
    }
}

impl Visit {
    fn over_git(&self, port: u16) -> Result<Vec<u8>> {
        let socket = TcpStream::connect(("127.0.0.1", port))?;
        socket.set_nodelay(true)?;
        let mut input = BufReader::with_capacity(64 << 10, &socket);
        let greeting = format!(
            "git-upload-pack /{}\0host=localhost\0\0version=2\0",
            self.repository
        );
        (&socket).write_all(format!("{:04x}{greeting}", greeting.len() + 4).as_bytes())?;
        digest(&mut input)?;
        let answers = self.requests.iter().map(|request| {
            (&socket)
                .write_all(request)
                .map_err(Into::into)
                .and_then(|()| digest(&mut input))
        });
        let answers = answers.collect::<Result<Vec<_>>>()?;
        (&socket).write_all(b"0000")?;
        Ok(answers.concat())
    }

    fn over_http(&self, port: u16) -> Result<Vec<u8>> {
        let agent = ureq::Agent::config_builder()
            .proxy(None)
            .build()
            .new_agent();
        let url = format!("http://127.0.0.1:{port}/{}", self.repository);
        let read = |mut response: ureq::http::Response<ureq::Body>| {
            digest(&mut &response.body_mut().read_to_vec()?[..])
        };
        read(
            agent
                .get(format!("{url}/info/refs?service=git-upload-pack"))
                .header("Git-Protocol", "version=2")
                .call()?,
        )?;
        let post = |request: &Vec<u8>| {
            let start = agent
                .post(format!("{url}/git-upload-pack"))
                .header("Git-Protocol", "version=2");
            read(
                start
                    .content_type("application/x-git-upload-pack-request")
                    .send(&request[..])?,
            )
        };
        Ok(self
            .requests
            .iter()
            .map(post)
            .collect::<Result<Vec<_>>>()?
            .concat())
    }
}

/// Returns the time, and how many visits failed or got another answer than `expected`.
fn crowd(
    count: usize,
    expected: &[u8],
    visit: impl Fn() -> Result<Vec<u8>> + Sync,
) -> (Duration, usize) {
    let next = AtomicUsize::new(0);
    let failures = AtomicUsize::new(0);
    let start = Instant::now();
    std::thread::scope(|scope| {
        for _ in 0..AT_ONCE {
            scope.spawn(|| {
                while next.fetch_add(1, Ordering::Relaxed) < count {
                    failures.fetch_add(
                        usize::from(!visit().is_ok_and(|answer| answer == expected)),
                        Ordering::Relaxed,
                    );
                }
            });
        }
    });
    (start.elapsed(), failures.into_inner())
}

pub(super) fn run(options: &Options, programs: &Path, gits: &[Git], states: &States) -> Result<()> {
    let root = &states.root.directory;
    let scratch = tempfile::tempdir()?;
    let mut has_heading = false;
    for (transport, target) in [("daemon", 2.0), ("HTTP", 3.0)] {
        for (job, count, state) in [
            ("2,000 ref listings", 2000, State::Tuned),
            ("200 small clones", 200, State::Small),
        ] {
            let name = format!("{transport}, {job}");
            if !name.contains(&options.only) {
                continue;
            }
            let is_http = transport == "HTTP";
            let mut servers = vec![match is_http {
                true => Running::new("packwire").with(|port| {
                    command(
                        programs.join("git-http-backend"),
                        &format!("--listen {port} --export-all --root"),
                        root,
                    )
                })?,
                false => daemon("packwire", &programs.join("git-daemon"), root)?,
            }];
            for git in gits {
                let version = git.version()?;
                let directory = git.run(["--exec-path"])?;
                servers.push(match is_http {
                    true => behind_nginx(
                        &version,
                        &Path::new(&directory).join("git-http-backend"),
                        root,
                        scratch.path(),
                    )?,
                    false => daemon(&version, &Path::new(&directory).join("git-daemon"), root)?,
                });
            }
            let repository = states.get(state);
            let mut requests = vec![request(&repository, "ls-refs", "peel\nsymrefs")?];
            if let State::Small = state {
                requests.push(request(
                    &repository,
                    "fetch",
                    &format!(
                        "thin-pack\nno-progress\nofs-delta\n{}\ndone",
                        every_tip(&repository)?
                    ),
                )?);
            }
            let visit = Visit {
                repository: repository
                    .directory
                    .file_name()
                    .context("no name")?
                    .display()
                    .to_string(),
                requests,
            };
            let visit = |server: &Running| {
                if is_http {
                    visit.over_http(server.port)
                } else {
                    visit.over_git(server.port)
                }
            };
            let expected = visit(&servers[1]).with_context(|| format!("in the row '{name}'"))?;
            ensure!(!expected.is_empty(), "git's answer is empty");

            let mut samples = vec![Vec::new(); servers.len()];
            for _ in 0..options.runs.div_ceil(3) {
                servers
                    .iter()
                    .zip(&mut samples)
                    .for_each(|(server, samples)| {
                        samples.push(crowd(count, &expected, || visit(server)))
                    });
            }
            samples
                .iter_mut()
                .for_each(|samples| samples.sort_unstable());
            let wall = |number: usize| samples[number][samples[number].len() / 2].0;
            let failed = |number: usize| {
                samples[number]
                    .iter()
                    .map(|(_, failures)| failures)
                    .sum::<usize>()
            };
            let git = (1..servers.len())
                .min_by_key(|&number| wall(number))
                .context("no git to compare with")?;
            let speed_up = wall(git).as_secs_f64() / wall(0).as_secs_f64();
            let missed: Vec<_> = [("speed", speed_up < target), ("failures", failed(0) > 0)]
                .into_iter()
                .filter(|miss| miss.1)
                .map(|miss| miss.0)
                .collect();
            if !std::mem::replace(&mut has_heading, true) {
                println!(
                    "\n| Workload | git | Wall ms (git / ours) | Speed-up | Target | Failed | Missed |\n|{}",
                    " --- |".repeat(7)
                );
            }
            let times = [git, 0].map(|number| wall(number).as_millis());
            let failures = [git, 0].map(failed);
            println!(
                "| {name} | {} | {} / {} | {speed_up:.1}× | {target}× | {} / {} | {} |",
                servers[git].name,
                times[0],
                times[1],
                failures[0],
                failures[1],
                missed.join(", ")
            );
        }
    }
    Ok(())
}
