//! Seeded random histories, stored in each of the layouts that git can produce.
//!
//! A seed always gives the same history, so a failure can be repeated. Each has the branches in
//! [`BRANCHES`], an annotated `tag-N` and a lightweight `light-N` for every tenth commit, and the
//! tags `nested`, `of-tree` and `of-blob`.

use std::fs;

use fastrand::Rng;

use super::{Repo, Run};

/// The history is imported in rounds, and the repository is maintained after each.
const ROUNDS: usize = 3;
const COMMITS_PER_ROUND: usize = 30;
const BRANCHES: [&str; 4] = ["main", "next", "topic/a", "topic/b"];

/// How the objects and refs of a repository are stored.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum RepoLayout {
    /// Only loose objects.
    Loose,
    /// One pack with a version 1 index, REF deltas and no reverse index.
    OldFormats,
    /// One pack under an unusual name, whose index has 64-bit offsets like that of a pack over 4
    /// GiB.
    LargeOffsets,
    /// One pack with a reachability bitmap, a commit-graph and packed refs.
    Bitmap,
    /// A bitmap and a commit-graph for the oldest commits, with a newer pack and loose objects.
    Mixed,
    /// Overlapping packs under a multi-pack index with a bitmap.
    MultiPackBitmap,
    /// Chains of multi-pack indexes and of commit-graphs.
    Chains,
    /// The oldest commits and their bitmap are in an alternate.
    Alternate,
    /// SHA-256 ids, and refs in a reftable.
    Sha256Reftable,
}

impl RepoLayout {
    pub(crate) const ALL: [Self; 9] = [
        Self::Loose,
        Self::OldFormats,
        Self::LargeOffsets,
        Self::Bitmap,
        Self::Mixed,
        Self::MultiPackBitmap,
        Self::Chains,
        Self::Alternate,
        Self::Sha256Reftable,
    ];
}

/// How the commit dates run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CommitClock {
    /// Every commit is newer than its parents.
    Monotonic,
    /// A commit is often older than its parents, or just as old.
    Skewed,
}

/// Creates a repository with a random history whose commit dates are in order.
pub(crate) fn random_repo(seed: u64, layout: RepoLayout) -> Repo {
    random_repo_with(seed, layout, CommitClock::Monotonic)
}

/// Creates a repository with a random history whose commit dates follow `clock`.
pub(crate) fn random_repo_with(seed: u64, layout: RepoLayout, clock: CommitClock) -> Repo {
    let repo = Repo::init(if layout == RepoLayout::Sha256Reftable {
        "--object-format=sha256 --ref-format=reftable"
    } else {
        ""
    });
    repo.git("config uploadpack.allowFilter true");
    let mut generator = HistoryGenerator {
        rng: Rng::with_seed(seed),
        commits: 0,
        clock,
    };
    for round in 0..ROUNDS {
        let loose =
            layout == RepoLayout::Loose || (layout == RepoLayout::Mixed && round == ROUNDS - 1);
        let marks = "--import-marks-if-exists=../marks --export-marks=../marks";
        let command = format!(
            "-c fastimport.unpackLimit={} fast-import --quiet --force {marks}",
            if loose { 99999 } else { 0 }
        );
        repo.git_with_input(&command, generator.round().as_bytes());
        maintain(&repo, layout, round);
    }
    repo.git("tag -a -m nested nested tag-10");
    repo.git("tag -a -m tree of-tree main~3^{tree}");
    repo.git(&format!(
        "tag -a -m blob of-blob {}",
        repo.write_object("blob", b"only a tag reaches this")
    ));
    repo.git("symbolic-ref refs/remotes/origin/HEAD refs/heads/next");
    repo
}

/// Runs the maintenance that `layout` needs after the import of `round`.
fn maintain(repo: &Repo, layout: RepoLayout, round: usize) {
    let is_last = round == ROUNDS - 1;
    let steps: &[&str] = match layout {
        RepoLayout::OldFormats if is_last => &[
            "-c pack.indexVersion=1 -c pack.writeReverseIndex=false -c repack.useDeltaBaseOffset=false repack -adf --no-write-bitmap-index",
        ],
        RepoLayout::Bitmap if is_last => &[
            "-c pack.writeBitmapLookupTable=true repack -adfb",
            "commit-graph write --reachable",
            "pack-refs --all",
        ],
        RepoLayout::Mixed | RepoLayout::Sha256Reftable | RepoLayout::Alternate if round == 0 => &[
            "repack -adfbk",
            "commit-graph write --reachable",
            "pack-refs --all",
        ],
        RepoLayout::MultiPackBitmap if is_last => &["multi-pack-index write --bitmap"],
        RepoLayout::MultiPackBitmap => {
            &["pack-objects --all --no-reuse-delta --delta-base-offset objects/pack/pack"]
        }
        RepoLayout::Chains => &["commit-graph write --reachable --split=no-merge"],
        _ => &[],
    };
    // With several threads, git's deltas differ from run to run.
    for step in steps {
        repo.git(&format!("-c pack.threads=1 {step}"));
    }

    match layout {
        RepoLayout::LargeOffsets if is_last => {
            repo.git("repack -adf --no-write-bitmap-index");
            fs::rename(
                &repo.files(".pack")[0],
                repo.path.join("objects/pack/odd.name.pack"),
            )
            .unwrap();
            fs::remove_file(&repo.files(".idx")[0]).unwrap();
            repo.git("index-pack --index-version=2,100 objects/pack/odd.name.pack");
        }
        RepoLayout::Chains => {
            // git can write bitmaps for an incremental multi-pack index only since 2.50.
            let with_bitmap = repo
                .git_command("multi-pack-index write --incremental --bitmap")
                .run(b"");
            if with_bitmap.code != Some(0) {
                repo.git("multi-pack-index write --incremental");
            }
        }
        RepoLayout::Alternate if round == 0 => {
            fs::rename(repo.path.join("objects"), repo.home().join("lender")).unwrap();
            // The file has a comment, and a quoted path with an octal escape.
            repo.write(
                "objects/info/alternates",
                "# borrowed\n\"../../lend\\145r\"\n",
            );
        }
        _ => {}
    }
}

/// Writes random commits as input for `git fast-import`.
struct HistoryGenerator {
    rng: Rng,
    /// How many commits have been written. Each commit's mark is its number, counted from 1.
    commits: usize,
    clock: CommitClock,
}

impl HistoryGenerator {
    /// The commands for one round of commits. The last commit is on `main`.
    fn round(&mut self) -> String {
        (0..COMMITS_PER_ROUND).map(|_| self.commit()).collect()
    }

    /// The commands for one commit, whose one to four parents are among the six commits before it.
    fn commit(&mut self) -> String {
        self.commits += 1;
        let number = self.commits;
        let rng = &mut self.rng;
        let branch = if number.is_multiple_of(COMMITS_PER_ROUND) {
            BRANCHES[0]
        } else {
            BRANCHES[rng.usize(..BRANCHES.len())]
        };
        let step = if self.clock == CommitClock::Skewed && rng.u8(..3) == 0 {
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
            for (index, mark) in recent.iter().enumerate() {
                let keyword = if index == 0 { "from" } else { "merge" };
                script += &format!("{keyword} :{mark}\n");
            }
        }

        let changes = if number == 1 { 40 } else { rng.usize(..5) };
        for _ in 0..changes {
            script += &self.change();
        }
        if number.is_multiple_of(10) {
            script += &format!("\ntag tag-{number}\nfrom :{number}\ntagger {signature}\ndata 0\n");
            script += &format!("reset refs/tags/light-{number}\nfrom :{}\n", number - 1);
        }
        script + "\n"
    }

    /// The command for one change to a file. There are few directories, names and versions, so that
    /// the same objects recur at other paths and depths.
    fn change(&mut self) -> String {
        let rng = &mut self.rng;
        let directory: String = (0..rng.usize(..4))
            .map(|_| ["a/", "b/", "src/"][rng.usize(..3)])
            .collect();
        let file = rng.u64(..6);
        if rng.u8(..12) == 0 {
            return format!("D {directory}{}\n", ["a", "0.txt"][rng.usize(..2)]);
        }

        // The versions of one file share most of their lines, so that they make good deltas.
        let mut words = Rng::with_seed(file);
        let version = rng.usize(..12);
        let mut text = String::new();
        for line in 0..file as usize * file as usize * 8 {
            if line % 12 == version {
                text += &format!("version {version}\n");
            }
            text += &format!("{:x}\n", words.u128(..));
        }
        format!(
            "M {} inline {directory}{file}.txt\ndata {}\n{text}\n",
            [644, 755][file as usize % 2],
            text.len()
        )
    }
}
