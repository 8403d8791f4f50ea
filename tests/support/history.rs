//! Seeded random histories, stored in each of the ways that git can store them.

use std::fs;

use fastrand::Rng;

use super::Repo;

const ROUNDS: usize = 3;
const COMMITS_PER_ROUND: usize = 30;
const BRANCHES: [&str; 4] = ["main", "next", "topic/a", "topic/b"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Layout {
    Loose,
    /// Without reverse indexes, in index version 1, and with deltas that name bases by id.
    Ancient,
    /// With 64-bit offsets, as in a pack over 4 GiB, under an unusual name.
    LargeOffsets,
    Bitmap,
    /// A bitmap and a commit-graph, and newer packs and loose objects beside them.
    Busy,
    /// Overlapping packs under one bitmap.
    MultiPackBitmap,
    /// Chains of multi-pack indexes and of commit-graphs.
    Chains,
    /// Older history, with its bitmap, is borrowed.
    Alternate,
    Sha256Reftable,
}

impl Layout {
    pub(crate) const ALL: [Self; 9] = [
        Self::Loose,
        Self::Ancient,
        Self::LargeOffsets,
        Self::Bitmap,
        Self::Busy,
        Self::MultiPackBitmap,
        Self::Chains,
        Self::Alternate,
        Self::Sha256Reftable,
    ];
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Clock {
    Steady,
    /// A commit is often older than its parents, or just as old.
    Erratic,
}

pub(crate) fn random_repo(seed: u64, layout: Layout) -> Repo {
    random_repo_with(seed, layout, Clock::Steady)
}

pub(crate) fn random_repo_with(seed: u64, layout: Layout, clock: Clock) -> Repo {
    let repo = Repo::with(if layout == Layout::Sha256Reftable {
        "--object-format=sha256 --ref-format=reftable"
    } else {
        ""
    });
    repo.git("config uploadpack.allowFilter true");
    let mut author = Author {
        rng: Rng::with_seed(seed),
        commits: 0,
        clock,
    };
    for round in 0..ROUNDS {
        let loose = layout == Layout::Loose || (layout == Layout::Busy && round == ROUNDS - 1);
        let marks = "--import-marks-if-exists=../marks --export-marks=../marks";
        let command = format!(
            "-c fastimport.unpackLimit={} fast-import --quiet --force {marks}",
            if loose { 99999 } else { 0 }
        );
        repo.feed(&command, author.round().as_bytes());
        maintain(&repo, layout, round);
    }
    repo.git("tag -a -m nested nested tag-10");
    repo.git("tag -a -m tree of-tree main~3^{tree}");
    repo.git(&format!(
        "tag -a -m blob of-blob {}",
        repo.store("blob", b"only a tag reaches this")
    ));
    repo.git("symbolic-ref refs/remotes/origin/HEAD refs/heads/next");
    repo
}

fn maintain(repo: &Repo, layout: Layout, round: usize) {
    let is_last = round == ROUNDS - 1;
    let steps: &[&str] = match layout {
        Layout::Ancient if is_last => &[
            "-c pack.indexVersion=1 -c pack.writeReverseIndex=false -c repack.useDeltaBaseOffset=false repack -adf --no-write-bitmap-index",
        ],
        Layout::Bitmap if is_last => &[
            "-c pack.writeBitmapLookupTable=true repack -adfb",
            "commit-graph write --reachable",
            "pack-refs --all",
        ],
        Layout::Busy | Layout::Sha256Reftable | Layout::Alternate if round == 0 => &[
            "repack -adfbk",
            "commit-graph write --reachable",
            "pack-refs --all",
        ],
        Layout::MultiPackBitmap if is_last => &["multi-pack-index write --bitmap"],
        Layout::MultiPackBitmap => {
            &["pack-objects --all --no-reuse-delta --delta-base-offset objects/pack/pack"]
        }
        Layout::Chains => &["commit-graph write --reachable --split=no-merge"],
        _ => &[],
    };
    // With several threads, git's deltas differ from run to run.
    steps
        .iter()
        .for_each(|step| drop(repo.git(&format!("-c pack.threads=1 {step}"))));
    match layout {
        Layout::LargeOffsets if is_last => {
            repo.git("repack -adf --no-write-bitmap-index");
            fs::rename(
                &repo.files(".pack")[0],
                repo.path.join("objects/pack/odd.name.pack"),
            )
            .unwrap();
            fs::remove_file(&repo.files(".idx")[0]).unwrap();
            repo.git("index-pack --index-version=2,100 objects/pack/odd.name.pack");
        }
        // Bitmaps for the layers came with git 2.50.
        Layout::Chains
            if super::Run::run(
                &mut repo.command("multi-pack-index write --incremental --bitmap"),
                b"",
            )
            .code
                != Some(0) =>
        {
            repo.git("multi-pack-index write --incremental");
        }
        Layout::Alternate if round == 0 => {
            fs::rename(repo.path.join("objects"), repo.home().join("lender")).unwrap();
            repo.write(
                "objects/info/alternates",
                "# borrowed\n\"../../lend\\145r\"\n",
            );
        }
        _ => {}
    }
}

struct Author {
    rng: Rng,
    commits: usize,
    clock: Clock,
}

impl Author {
    /// A script for `git fast-import`.
    fn round(&mut self) -> String {
        (0..COMMITS_PER_ROUND).map(|_| self.commit()).collect()
    }

    fn commit(&mut self) -> String {
        self.commits += 1;
        let number = self.commits;
        let rng = &mut self.rng;
        let branch = if number % COMMITS_PER_ROUND == 0 {
            BRANCHES[0]
        } else {
            BRANCHES[rng.usize(..BRANCHES.len())]
        };
        let step = if self.clock == Clock::Erratic && rng.u8(..3) == 0 {
            rng.usize(..120)
        } else {
            number
        };
        let signature = format!(
            "test <test@example.com> {} +0000",
            1_600_000_000 + 100 * step
        );
        let mut script = format!(
            "commit refs/heads/{branch}\nmark :{number}\ncommitter {signature}\ndata <<.\ncommit {number}\n.\n"
        );
        if number > 1 {
            let mut recent: Vec<_> = (number.saturating_sub(6).max(1)..number).collect();
            rng.shuffle(&mut recent);
            recent.truncate([1, 1, 1, 1, 2, 2, 3, 4][rng.usize(..8)]);
            script.extend(recent.iter().enumerate().map(|(place, mark)| {
                format!("{} :{mark}\n", if place == 0 { "from" } else { "merge" })
            }));
        }
        for _ in 0..if number == 1 { 40 } else { rng.usize(..5) } {
            script += &self.change();
        }
        if number % 10 == 0 {
            script += &format!("\ntag tag-{number}\nfrom :{number}\ntagger {signature}\ndata 0\n");
            script += &format!("reset refs/tags/light-{number}\nfrom :{}\n", number - 1);
        }
        script + "\n"
    }

    /// Few directories, names and versions, so that objects recur at other paths and depths.
    fn change(&mut self) -> String {
        let rng = &mut self.rng;
        let directory: String = (0..rng.usize(..4))
            .map(|_| ["a/", "b/", "src/"][rng.usize(..3)])
            .collect();
        let file = rng.u64(..6);
        if rng.u8(..12) == 0 {
            return format!("D {directory}{}\n", ["a", "0.txt"][rng.usize(..2)]);
        }
        let mut words = Rng::with_seed(file);
        let version = rng.usize(..12);
        let line = |place| if place % 12 == version { format!("version {version}\n") } else { String::new() } + &format!("{:x}\n", words.u128(..));
        let text: String = (0..file as usize * file as usize * 8).map(line).collect();
        format!(
            "M {} inline {directory}{file}.txt\ndata {}\n{text}\n",
            [644, 755][file as usize % 2],
            text.len()
        )
    }
}
