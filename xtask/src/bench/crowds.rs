//! The rows in which many clients come at once: over git:// and over HTTP.

use std::fs;
use std::io::{BufReader, Read, Write};
use std::net::TcpStream;
use std::path::{Path, PathBuf};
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
        let request_line = format!(
            "git-upload-pack /{}\0host=localhost\0\0version=2\0",
            self.repository
        );
        (&socket).write_all(format!("{:04x}{request_line}", request_line.len() + 4).as_bytes())?;
        digest(&mut input)?;
        let mut answers = Vec::new();
        for request in &self.requests {
            (&socket).write_all(request)?;
            answers.extend(digest(&mut input)?);
        }
        (&socket).write_all(b"0000")?;
        Ok(answers)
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
                    let is_right = visit().is_ok_and(|answer| answer == expected);
                    if !is_right {
                        failures.fetch_add(1, Ordering::Relaxed);
                    }
                }
            });
        }
    });
    (start.elapsed(), failures.into_inner())
}

#[derive(Clone, Copy)]
enum Transport {
    Daemon,
    Http,
}

/// One row of the table.
struct CrowdRow {
    name: &'static str,
    transport: Transport,
    visits: usize,
    /// The small state is cloned. In any other, the refs are only listed.
    state: State,
    /// The speed-up to reach.
    target: f64,
}

const ROWS: [CrowdRow; 4] = [
    CrowdRow {
        name: "daemon, 2,000 ref listings",
        transport: Transport::Daemon,
        visits: 2000,
        state: State::Tuned,
        target: 2.0,
    },
    CrowdRow {
        name: "daemon, 200 small clones",
        transport: Transport::Daemon,
        visits: 200,
        state: State::Small,
        target: 2.0,
    },
    CrowdRow {
        name: "HTTP, 2,000 ref listings",
        transport: Transport::Http,
        visits: 2000,
        state: State::Tuned,
        target: 3.0,
    },
    CrowdRow {
        name: "HTTP, 200 small clones",
        transport: Transport::Http,
        visits: 200,
        state: State::Small,
        target: 3.0,
    },
];

/// How one server did in one row.
struct CrowdFigures {
    median_wall: Duration,
    failures: usize,
}

pub(super) fn run(options: &Options, programs: &Path, gits: &[Git], states: &States) -> Result<()> {
    let rows: Vec<_> = ROWS
        .iter()
        .filter(|row| row.name.contains(&options.only))
        .collect();
    if rows.is_empty() {
        return Ok(());
    }
    println!("\n| Workload | git | Wall ms (git / ours) | Speed-up | Target | Failed | Missed |");
    println!("|{}", " --- |".repeat(7));

    let scratch = tempfile::tempdir()?;
    for row in rows {
        let servers = row.start_servers(programs, gits, &states.root.directory, scratch.path())?;
        let figures = row
            .measure(&servers, states, options.runs.div_ceil(3))
            .with_context(|| format!("in the row '{}'", row.name))?;
        let fastest = (1..servers.len())
            .min_by_key(|&number| figures[number].median_wall)
            .context("no git to compare with")?;
        row.print(&servers[fastest].name, &figures[fastest], &figures[0]);
    }
    Ok(())
}

impl CrowdRow {
    /// Our server, and then each git's.
    fn start_servers(
        &self,
        programs: &Path,
        gits: &[Git],
        root: &Path,
        scratch: &Path,
    ) -> Result<Vec<Running>> {
        let ours = match self.transport {
            Transport::Daemon => daemon("packwire", &programs.join("git-daemon"), root)?,
            Transport::Http => Running::new("packwire").with(|port| {
                let flags = format!("--listen {port} --export-all --root");
                command(programs.join("git-http-backend"), &flags, root)
            })?,
        };
        let mut servers = vec![ours];
        for git in gits {
            let version = git.version()?;
            let exec_path = PathBuf::from(git.run(["--exec-path"])?);
            servers.push(match self.transport {
                Transport::Daemon => daemon(&version, &exec_path.join("git-daemon"), root)?,
                Transport::Http => {
                    behind_nginx(&version, &exec_path.join("git-http-backend"), root, scratch)?
                }
            });
        }
        Ok(servers)
    }

    fn visit(&self, states: &States) -> Result<Visit> {
        let repository = states.get(self.state);
        let mut requests = vec![request(&repository, "ls-refs", "peel\nsymrefs")?];
        if let State::Small = self.state {
            let wants = every_tip(&repository)?;
            let arguments = format!("thin-pack\nno-progress\nofs-delta\n{wants}\ndone");
            requests.push(request(&repository, "fetch", &arguments)?);
        }
        let name = repository.directory.file_name().context("no name")?;
        Ok(Visit {
            repository: name.display().to_string(),
            requests,
        })
    }

    fn measure(
        &self,
        servers: &[Running],
        states: &States,
        runs: u16,
    ) -> Result<Vec<CrowdFigures>> {
        let visit = self.visit(states)?;
        let visit = |server: &Running| match self.transport {
            Transport::Daemon => visit.over_git(server.port),
            Transport::Http => visit.over_http(server.port),
        };
        let expected = visit(&servers[1])?;
        ensure!(!expected.is_empty(), "git's answer is empty");

        let mut samples = vec![Vec::new(); servers.len()];
        for _ in 0..runs {
            for (server, samples) in servers.iter().zip(&mut samples) {
                samples.push(crowd(self.visits, &expected, || visit(server)));
            }
        }

        let mut figures = Vec::new();
        for mut samples in samples {
            samples.sort_unstable();
            let (median_wall, _) = samples[samples.len() / 2];
            let failures = samples.iter().map(|(_, failures)| failures).sum();
            figures.push(CrowdFigures {
                median_wall,
                failures,
            });
        }
        Ok(figures)
    }

    fn print(&self, peer: &str, git: &CrowdFigures, ours: &CrowdFigures) {
        let speed_up = git.median_wall.as_secs_f64() / ours.median_wall.as_secs_f64();
        let mut missed = Vec::new();
        if speed_up < self.target {
            missed.push("speed");
        }
        if ours.failures > 0 {
            missed.push("failures");
        }
        println!(
            "| {} | {peer} | {} / {} | {speed_up:.1}× | {}× | {} / {} | {} |",
            self.name,
            git.median_wall.as_millis(),
            ours.median_wall.as_millis(),
            self.target,
            git.failures,
            ours.failures,
            missed.join(", ")
        );
    }
}
