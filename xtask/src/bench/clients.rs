//! The rows that time our clients.

use std::ffi::OsString;
use std::fs;
use std::path::Path;

use anyhow::{Context, Result, ensure};

use super::measure::{Figures, TimedProgram};
use super::states::{State, States};
use super::{Options, locate, print_row, pushes};
use crate::git::Git;

const FETCH: &str = "fetch-pack everything";
const SEND: &str = "send-pack everything, CPU";

struct ClientBench<'a> {
    options: &'a Options,
    programs: &'a Path,
    gits: &'a [Git],
    states: &'a States,
    /// The repository that receives the objects. It is emptied before each run.
    target: Git,
}

pub(super) fn run(options: &Options, programs: &Path, gits: &[Git], states: &States) -> Result<()> {
    let bench = ClientBench {
        options,
        programs,
        gits,
        states,
        target: states.root.at("pushed.git"),
    };
    if FETCH.contains(&options.only) {
        bench.fetch().context(FETCH)?;
    }
    if SEND.contains(&options.only) {
        bench.send().context(SEND)?;
    }
    Ok(())
}

fn objects(repository: &Git) -> Result<String> {
    repository.run([
        "cat-file",
        "--batch-all-objects",
        "--batch-check=%(objectname)",
    ])
}

fn pack_bytes(repository: &Git) -> Result<u64> {
    let files = fs::read_dir(repository.directory.join("objects/pack"))?.flatten();
    files
        .filter(|file| file.path().extension().is_some_and(|end| end == "pack"))
        .map(|file| Ok(file.metadata()?.len()))
        .sum()
}

impl ClientBench<'_> {
    /// Our client `name`, and then each git's. All run in `repository`.
    fn clients(&self, name: &str, repository: &Git, flags: &[&str]) -> Result<Vec<TimedProgram>> {
        let mut location = OsString::from("GIT_DIR=");
        location.push(&repository.directory);
        let client = |label, start: Vec<OsString>| {
            let words = ["env".into(), location.clone()]
                .into_iter()
                .chain(start)
                .chain(flags.iter().map(OsString::from));
            TimedProgram::new(label, words.collect())
        };
        let mut clients = vec![client(
            "packwire".into(),
            vec![self.programs.join(format!("git-{name}")).into()],
        )];
        for git in self.gits {
            clients.push(client(
                git.version()?,
                vec![git.program.clone().into(), name.into()],
            ));
        }
        Ok(clients)
    }

    fn reset(&self) -> Result<()> {
        pushes::reset(
            &self.states.get(State::Empty).directory,
            &self.target.directory,
        )
    }

    /// Runs each client once into the target. Returns the size of each one's pack.
    fn check(&self, clients: &[TimedProgram], remote: &Path) -> Result<Vec<u64>> {
        let mut first_objects = None;
        let mut sizes = Vec::new();
        for client in clients {
            self.reset()?;
            client.answer(remote, Path::new("/dev/null"))?;
            let found = objects(&self.target)?;
            let expected = first_objects.get_or_insert_with(|| found.clone());
            ensure!(
                !found.is_empty() && found == *expected,
                "{} moved other objects",
                client.name
            );
            sizes.push(pack_bytes(&self.target)?);
        }
        Ok(sizes)
    }

    fn medians(
        &self,
        sizes: &[u64],
        measure: impl Fn(usize) -> Result<Figures>,
    ) -> Result<Vec<Figures>> {
        let mut samples = vec![Vec::new(); sizes.len()];
        for _ in 0..self.options.runs {
            for (number, samples) in samples.iter_mut().enumerate() {
                self.reset()?;
                samples.push(Figures {
                    bytes: sizes[number],
                    ..measure(number)?
                });
            }
        }
        Ok(samples
            .iter()
            .map(|samples| Figures::median(samples))
            .collect())
    }

    /// All clients fetch from the first git's server, whose time and memory count too.
    fn fetch(&self) -> Result<()> {
        let source = self.states.get(State::Tuned).directory;
        let server = format!(
            "--upload-pack='{}' upload-pack",
            self.gits[0].program.display()
        );
        let mut clients = self.clients(
            "fetch-pack",
            &self.target,
            &["--all", "--keep", "--thin", "--no-progress", &server],
        )?;
        let mut sizes = self.check(&clients, &source)?;
        let git_count = self.gits.len();
        let clone = self.target.directory.join("clone.git");
        if let Some(gix) = &self.options.gix {
            let url = format!("file://{}", source.display());
            let words = [
                locate(gix)?.into(),
                "--no-verbose".into(),
                "clone".into(),
                "--bare".into(),
                url.into(),
            ];
            clients.push(TimedProgram::new("gix".into(), words.into()));
            self.reset()?;
            clients[git_count + 1].answer(&clone, Path::new("/dev/null"))?;
            sizes.push(pack_bytes(&self.target.at("clone.git"))?);
        }
        let last_argument = |number| if number > git_count { &clone } else { &source };
        let figures = self.medians(&sizes, |number| {
            clients[number].measure(last_argument(number), Path::new("/dev/null"))
        })?;
        let fastest = (1..=git_count)
            .min_by_key(|&number| figures[number].wall)
            .context("no git to compare with")?;
        print_row(
            FETCH,
            2.8,
            &clients[fastest].name,
            &figures[fastest],
            &figures[0],
        );
        if let Some(gix) = figures.get(git_count + 1) {
            print_row(FETCH, 1.0, "gix", gix, &figures[0]);
        }
        Ok(())
    }

    /// The timed runs push to a stand-in that discards the pack in a process of its own, so
    /// only the client's time counts. The row shows CPU time in its wall column too.
    fn send(&self) -> Result<()> {
        let source = self.states.get(State::Plain);
        let with_server = |command: &str| {
            self.clients(
                "send-pack",
                &source,
                &["--mirror", "--thin", &format!("--receive-pack={command}")],
            )
        };
        let real = format!("'{}'", self.programs.join("git-receive-pack").display());
        let sizes = self.check(&with_server(&real)?, &self.target.directory)?;
        let zero = "0".repeat(source.run(["rev-parse", "HEAD"])?.len());
        let line = format!(
            "{zero} capabilities^{{}}\0ofs-delta object-format={}",
            source.object_format()?
        );
        let advertisement = format!("{:04x}{}0000", line.len() + 4, line.replace('\0', "\\0"));
        let clients = with_server(&format!(
            "printf '{advertisement}'; exec 3<&0; (cat <&3 >/dev/null 2>&1 &); :"
        ))?;
        let figures = self.medians(&sizes, |number| {
            clients[number]
                .measure(&self.target.directory, Path::new("/dev/null"))
                .map(|figures| Figures {
                    wall: figures.cpu,
                    ..figures
                })
        })?;
        let fastest = (1..clients.len())
            .min_by_key(|&number| figures[number].cpu)
            .context("no git to compare with")?;
        print_row(
            SEND,
            3.0,
            &clients[fastest].name,
            &figures[fastest],
            &figures[0],
        );
        Ok(())
    }
}
