//! Time and memory at a usual size and at ten times it.

use std::fmt::Write;
use std::fs;

use anyhow::{Result, ensure};

use super::super::{pushes, workloads};
use super::{Request, Rig};
use crate::git::Git;

/// The name of each job, the repository that it runs in, and its request.
type Jobs = Vec<(&'static str, Git, Request)>;
type Make = fn(&Rig, usize) -> Result<Jobs>;

const DIMENSIONS: [(&str, usize, Make); 5] = [
    ("objects", 100_000, objects),
    ("refs", 100_000, refs),
    ("packs", 100, packs),
    ("commits in a line", 50_000, depth),
    ("commands", 2_000, commands),
];

pub(crate) fn run() -> Result<()> {
    // Fewer descriptors than there are packs, or refs in a push.
    let rig = Rig::new("ulimit -n 64")?;
    println!(
        "| Grows from | Job | Wall ms | Factor | Peak MiB | Factor |\n| --- | --- | --- | --- | --- | --- |"
    );
    for (name, usual, make) in DIMENSIONS {
        let measure = |size| -> Result<Vec<_>> {
            let run = |(job, repository, request): &(_, Git, _)| {
                let (figures, end) = rig.measure(&repository.directory, request)?;
                let is_served =
                    end.ends_with("0000") && !end.contains("ng refs/") && !end.contains("ERR ");
                ensure!(is_served, "'{job}' failed with {size} {name}: {end}");
                Ok((
                    *job,
                    [
                        figures.wall.as_secs_f64() * 1e3,
                        figures.peak_kib as f64 / 1024.0,
                    ],
                ))
            };
            make(&rig, size)?.iter().map(run).collect()
        };
        for ((job, small), (_, large)) in measure(usual)?.into_iter().zip(measure(10 * usual)?) {
            let [time, memory] = [0, 1].map(|n| {
                format!(
                    "{:.0} → {:.0} | {:.1}",
                    small[n],
                    large[n],
                    large[n] / small[n]
                )
            });
            println!("| {usual} {name} | {job} | {time} | {memory} |");
        }
    }
    Ok(())
}

/// Each commit replaces the `files` files of one of 32 directories, and so adds `files + 3` objects.
fn history(rig: &Rig, commits: usize, files: usize, after_each: &str) -> Result<Git> {
    let repository = rig.repository("served", "files")?;
    let mut script = String::new();
    for number in 0..commits {
        let time = 1_600_000_000 + number;
        writeln!(
            script,
            "commit refs/heads/main\ncommitter bench <bench@example.com> {time} +0000\ndata 0"
        )?;
        for file in 0..files {
            writeln!(
                script,
                "M 644 inline {}/{file}\ndata <<.\n{number} {file}\n.",
                number % 32
            )?;
        }
        script += after_each;
    }
    let flags =
        "-c fastimport.unpackLimit=0 -c core.fsync=none -c pack.compression=0 fast-import --quiet";
    repository.feed(flags.split(' '), script.as_bytes())?;
    Ok(repository)
}

fn fetch(repository: &Git, more: &str) -> Result<Request> {
    let lines = format!(
        "no-progress\nofs-delta\nwant {}\n{more}done",
        repository.run(["rev-parse", "main"])?
    );
    workloads::request(repository, "fetch", &lines).map(Request::Fetch)
}

fn clone_and_push(repository: &Git) -> Result<Jobs> {
    Ok(vec![
        ("clone", repository.clone(), fetch(repository, "")?),
        (
            "receive one commit",
            repository.clone(),
            Request::Push(pushes::one_commit(repository)?),
        ),
    ])
}

fn receive_everything(
    rig: &Rig,
    source: &Git,
    job: &'static str,
    ref_format: &str,
) -> Result<(&'static str, Git, Request)> {
    Ok((
        job,
        rig.repository(ref_format, ref_format)?,
        Request::Push(pushes::whole_history(source)?),
    ))
}

fn objects(rig: &Rig, count: usize) -> Result<Jobs> {
    let repository = history(rig, count / 50, 47, "")?;
    let mut jobs = clone_and_push(&repository)?;
    jobs.push(receive_everything(
        rig,
        &repository,
        "receive everything",
        "files",
    )?);
    Ok(jobs)
}

fn with_refs(rig: &Rig, count: usize) -> Result<Git> {
    let repository = history(rig, 1000, 1, "")?;
    let line = |(number, id)| format!("{id} refs/tags/{number:08}\n");
    let lines: String = (0..count)
        .zip(repository.run(["rev-list", "main"])?.lines().cycle())
        .map(line)
        .collect();
    fs::write(
        repository.directory.join("packed-refs"),
        format!("# pack-refs with: peeled fully-peeled sorted \n{lines}"),
    )?;
    Ok(repository)
}

fn refs(rig: &Rig, count: usize) -> Result<Jobs> {
    let repository = with_refs(rig, count)?;
    let listing = Request::Fetch(workloads::request(&repository, "ls-refs", "peel")?);
    let mut jobs = vec![("ls-refs", repository.clone(), listing)];
    jobs.push((
        "clone, with tags",
        repository.clone(),
        fetch(&repository, "include-tag\n")?,
    ));
    jobs.push((
        "receive one commit",
        repository.clone(),
        Request::Push(pushes::one_commit(&repository)?),
    ));
    Ok(jobs)
}

fn packs(rig: &Rig, count: usize) -> Result<Jobs> {
    clone_and_push(&history(rig, count, 97, "checkpoint\n")?)
}

fn depth(rig: &Rig, count: usize) -> Result<Jobs> {
    let repository = history(rig, count, 0, "")?;
    let have_root = format!(
        "have {}\n",
        repository.run(["rev-list", "--max-parents=0", "main"])?
    );
    Ok(vec![
        (
            "fetch all but the root",
            repository.clone(),
            fetch(&repository, &have_root)?,
        ),
        (
            "clone half the depth",
            repository.clone(),
            fetch(&repository, &format!("deepen {}\n", count / 2))?,
        ),
        receive_everything(rig, &repository, "receive everything", "files")?,
    ])
}

fn commands(rig: &Rig, count: usize) -> Result<Jobs> {
    let source = with_refs(rig, count)?;
    Ok(vec![
        receive_everything(rig, &source, "receive, into ref files", "files")?,
        receive_everything(rig, &source, "receive, into a reftable", "reftable")?,
    ])
}
