//! `cargo xtask bench`: ours and git's program in turn on the same request.

mod answer;
mod clients;
mod crowds;
pub(crate) mod link_order;
pub(crate) mod measure;
pub(crate) mod protocols;
mod pushes;
mod running;
mod states;
pub(crate) mod strain;
mod workloads;

use std::ffi::OsStr;
use std::fs;
use std::path::{Path, PathBuf};

use answer::AnswerReader;
use anyhow::{Context, Result, ensure};
use measure::{Figures, TimedProgram};
use states::States;
use workloads::{Control, WORKLOADS, Workload};

use crate::git::Git;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Any repository with more than 200 commits on the first-parent line of HEAD
    repository: PathBuf,
    /// A git to compare with. Give several, and each row uses the fastest
    #[arg(long = "git", value_name = "PROGRAM", default_value = "git")]
    peers: Vec<PathBuf>,
    /// gitoxide's program, to compare a clone with
    #[arg(long, value_name = "PROGRAM")]
    gix: Option<PathBuf>,
    /// Timed runs of each program. Brief rows get ten times as many
    #[arg(long, default_value_t = 9, value_parser = clap::value_parser!(u16).range(1..))]
    runs: u16,
    /// Only the rows whose name contains this
    #[arg(long, default_value = "")]
    only: String,
    /// Time the programs in this directory [default: build them]
    #[arg(long, value_name = "DIRECTORY")]
    programs: Option<PathBuf>,
    /// Keep the repository's states and the requests here, and use them again
    #[arg(long, value_name = "DIRECTORY")]
    keep: Option<PathBuf>,
}

pub(crate) fn run(options: &Options) -> Result<()> {
    let source = options
        .repository
        .canonicalize()
        .with_context(|| format!("cannot find {}", options.repository.display()))?;
    let scratch = tempfile::tempdir()?;
    let built = match &options.programs {
        Some(directory) => directory.clone(),
        None => crate::build(crate::Profile::Release)?,
    };
    let programs = install(&built, scratch.path())?;
    let directory = std::path::absolute(options.keep.as_deref().unwrap_or(scratch.path()))?;
    fs::create_dir_all(&directory)?;
    let gits = options
        .peers
        .iter()
        .map(|program| {
            Ok(Git {
                program: locate(program)?,
                directory: directory.clone(),
            })
        })
        .collect::<Result<Vec<_>>>()?;
    let states = States::prepare(&gits[0], &source)?;

    println!(
        "| Workload | git | Wall ms (git / ours) | Speed-up | Target | CPU ms | Peak MiB | Bytes, ours | Size | Missed |"
    );
    println!("| --- | --- | --- | --- | --- | --- | --- | --- | --- | --- |");
    for workload in WORKLOADS
        .iter()
        .filter(|workload| workload.name.contains(&options.only))
    {
        let servers = servers(workload, &programs, &gits, &states)?;
        let runs = workload.runs(options.runs.into());
        let figures = compare(workload, &states, &servers, runs)
            .with_context(|| format!("in the row '{}'", workload.name))?;
        let fastest = (1..servers.len())
            .min_by_key(|&number| figures[number].wall)
            .context("no git to compare with")?;
        print_row(
            workload.name,
            workload.target,
            &servers[fastest].name,
            &figures[fastest],
            &figures[0],
        );
    }
    clients::run(options, &programs, &gits, &states)?;
    crowds::run(options, &programs, &gits, &states)?;
    if protocols::NAME.contains(&options.only) {
        protocols::run(&programs, &states)
    } else {
        Ok(())
    }
}

/// Copies the programs, as installing does. A file fresh from the linker is cached in smaller
/// pieces than git's is, and so takes longer to start.
fn install(built: &Path, scratch: &Path) -> Result<PathBuf> {
    let directory = scratch.join("bin");
    fs::create_dir(&directory)?;
    for entry in fs::read_dir(built)? {
        let entry = entry?;
        if entry.file_name().as_encoded_bytes().starts_with(b"git-")
            && entry.path().extension().is_none()
        {
            fs::copy(entry.path(), directory.join(entry.file_name()))?;
        }
    }
    Ok(directory)
}

/// Our server, and then each git's. A fetch is one stateless request; a push is the whole conversation.
fn servers(
    workload: &Workload,
    programs: &Path,
    gits: &[Git],
    states: &States,
) -> Result<Vec<TimedProgram>> {
    let service = if workload.is_push() {
        "receive-pack"
    } else {
        "upload-pack"
    };
    let flags: &[&str] = if workload.is_push() {
        &[]
    } else {
        &["--stateless-rpc"]
    };
    let server = |name: String, start: &[&OsStr]| {
        let server = TimedProgram::new(
            name,
            start
                .iter()
                .copied()
                .chain(flags.iter().map(OsStr::new))
                .map(OsStr::to_owned)
                .collect(),
        );
        match workload.control {
            Control::None => server,
            Control::Strict => TimedProgram {
                settings: vec![("packwire.strictWants", "true".into())],
                ..server
            },
            Control::Cache => TimedProgram {
                settings: vec![("packwire.cacheDir", states.cache().into())],
                copies: crowds::AT_ONCE,
                ..server
            },
        }
    };
    let mut servers = vec![server(
        "packwire".into(),
        &[programs.join(format!("git-{service}")).as_os_str()],
    )];
    for git in gits {
        servers.push(server(
            git.version()?,
            &[git.program.as_os_str(), OsStr::new(service)],
        ));
    }
    Ok(servers)
}

/// The absolute path of `program`. It runs in other directories, and a search of PATH should not
/// be timed.
fn locate(program: &Path) -> Result<PathBuf> {
    if program.components().count() > 1 {
        return Ok(std::path::absolute(program)?);
    }
    let mut directories = std::env::var_os("PATH").unwrap_or_default();
    directories.push(":/usr/sbin");
    let found = std::env::split_paths(&directories)
        .map(|directory| directory.join(program))
        .find(|path| path.is_file());
    found.with_context(|| format!("{} is not on PATH: install it", program.display()))
}

/// The median figures of each server, after checking that their answers agree.
fn compare(
    workload: &Workload,
    states: &States,
    servers: &[TimedProgram],
    runs: usize,
) -> Result<Vec<Figures>> {
    let state = states.get(workload.state);
    let repository = if workload.is_push() {
        states.root.at("pushed.git")
    } else {
        state.clone()
    };
    let reset = || {
        if states.cache().exists() {
            fs::remove_dir_all(states.cache())?;
        }
        if workload.is_push() {
            pushes::reset(&state.directory, &repository.directory)
        } else {
            Ok(())
        }
    };
    let request = states.root.directory.join(format!(
        "{}.request",
        workload
            .name
            .replace(|letter: char| !letter.is_alphanumeric(), "")
    ));
    fs::write(&request, workload.request(states)?)?;

    // This pass also warms the cache.
    let held = workload.held_objects(&repository)?;
    let mut reader = AnswerReader::new(&repository);
    let mut contents = |server: &TimedProgram| {
        reset()?;
        let answer = server.answer(&repository.directory, &request)?;
        if workload.is_push() {
            ensure!(
                answer::is_accepted(&answer),
                "{} refused the push",
                server.name
            );
            return pushes::contents(&repository);
        }
        let items = reader.contents(&answer, workload.makes_pack())?;
        anyhow::Ok(&items - &held)
    };
    let ours = contents(&servers[0])?;
    for peer in &servers[1..] {
        let theirs = contents(peer)?;
        let extra = ours.difference(&theirs).count();
        let lacking = theirs.difference(&ours).count();
        ensure!(
            extra + lacking == 0,
            "our answer has {extra} items that git {}'s has not, and lacks {lacking}",
            peer.name
        );
    }

    let mut samples = vec![Vec::new(); servers.len()];
    for _ in 0..runs {
        for (server, samples) in servers.iter().zip(&mut samples) {
            reset()?;
            let figures = server.measure(&repository.directory, &request)?;
            samples.push(if workload.control == Control::Cache {
                Figures {
                    wall: figures.cpu,
                    ..figures
                }
            } else {
                figures
            });
        }
    }
    Ok(samples
        .iter()
        .map(|samples| Figures::median(samples))
        .collect())
}

fn print_row(name: &str, target: f64, peer: &str, git: &Figures, ours: &Figures) {
    let speed_up = git.wall.as_secs_f64() / ours.wall.as_secs_f64();
    let growth = (ours.bytes.max(1) as f64 / git.bytes.max(1) as f64 - 1.0) * 100.0;
    let checks = [
        ("speed", speed_up >= target),
        ("CPU", ours.cpu <= git.cpu),
        ("memory", ours.peak_kib <= git.peak_kib),
        ("size", growth <= 5.0),
    ];
    let missed: Vec<_> = checks
        .iter()
        .filter(|(_, met)| !met)
        .map(|(name, _)| *name)
        .collect();
    let both = |value: fn(&Figures) -> f64| {
        let decimals = if value(ours) < 20.0 { 1 } else { 0 };
        format!("{:.decimals$} / {:.decimals$}", value(git), value(ours))
    };
    println!(
        "| {} | {peer} | {} | {speed_up:.1}× | {}× | {} | {} | {} | {growth:+.1}% | {} |",
        name,
        both(|figures| figures.wall.as_secs_f64() * 1e3),
        target,
        both(|figures| figures.cpu.as_secs_f64() * 1e3),
        both(|figures| figures.peak_kib as f64 / 1024.0),
        ours.bytes,
        missed.join(", "),
    );
}
