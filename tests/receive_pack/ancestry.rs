//! Ancestry checks, as for `receive.denyNonFastForwards`. They must be exact whatever the commit
//! dates are, and many refs must share their walks.

use fastrand::Rng;
use packwire_core::history::{Commits, unreachable_from};
use packwire_core::{Environment, HashKind, ObjectId, PathRule, Repository};
use sha1::{Digest, Sha1};

use crate::support::{
    CommitClock, RawPack, ReceivePack, Repo, RepoLayout, Run, SEND_PACK, ZERO, random_repo_with,
};

const DENY: &str = "receive.denyNonFastForwards";

/// A limit on processor time that is several times what shared walks take, and far less than what
/// one walk for each ref would take.
const CPU_CAP: &str = "ulimit -t 15";

/// Points the branch `moved/NUMBER` at the old commit of each pair. Returns the push commands that
/// move those branches to the new commits.
fn prepare_updates(repo: &Repo, pairs: &[(&String, &String)]) -> String {
    let mut updates = String::new();
    let mut commands = String::new();
    for (number, (old, new)) in pairs.iter().enumerate() {
        updates += &format!("update refs/heads/moved/{number} {old}\n");
        commands += &format!("{old} {new} refs/heads/moved/{number}\n");
    }
    repo.git_with_input("update-ref --stdin", updates.as_bytes());
    commands
}

/// Whether our send-pack takes each pair for a fast-forward, in a dry run against `repo` itself.
fn client_fast_forwards(repo: &Repo, pairs: &[(&String, &String)]) -> Vec<bool> {
    let refspecs = pairs
        .iter()
        .enumerate()
        .map(|(number, (_, new))| format!("{new}:refs/heads/moved/{number}"));
    let mut command = repo.program("/bin/sh", "-c");
    command
        .arg(format!("{CPU_CAP} && exec \"$0\" \"$@\""))
        .args([SEND_PACK, "--dry-run", "--helper-status", "."]);
    let table = String::from_utf8(command.args(refspecs).run(b"").stdout).unwrap();
    let passes = |number| {
        let line = table
            .lines()
            .find(|line| line.split(' ').nth(1) == Some(&format!("refs/heads/moved/{number}")));
        line.expect("each ref has a line").starts_with("ok ")
    };
    (0..pairs.len()).map(passes).collect()
}

/// Asserts that both our send-pack and our receive-pack accept exactly the pairs that `are_forward`
/// marks as fast-forwards.
#[track_caller]
fn assert_fast_forwards(repo: &Repo, pairs: &[(&String, &String)], are_forward: &[bool]) {
    let commands = prepare_updates(repo, pairs);
    assert_eq!(client_fast_forwards(repo, pairs), are_forward);
    let report = ReceivePack::ours_after_shell(repo, CPU_CAP)
        .config(DENY)
        .send(&commands, &RawPack::empty());
    let expected = are_forward
        .iter()
        .map(|&is_forward| if is_forward { "ok" } else { "non-fast-forward" });
    assert_eq!(report.ref_statuses(), Vec::from_iter(expected));
}

/// Creates a branch of `count` empty commits, where `date` gives the date for each commit's number.
/// Returns their ids, oldest first.
pub(crate) fn long_branch(
    repo: &Repo,
    branch: &str,
    count: usize,
    date: impl Fn(usize) -> usize,
) -> Vec<String> {
    let commit = |number| {
        let committer = format!("committer test <test@example.com> {} +0000", date(number));
        format!("commit refs/heads/{branch}\n{committer}\ndata <<.\n{branch} {number}\n.\n")
    };
    repo.git_with_input(
        "fast-import --quiet",
        (0..count).map(commit).collect::<String>().as_bytes(),
    );
    repo.git(&format!("rev-list --reverse {branch}"))
        .lines()
        .map(str::to_owned)
        .collect()
}

#[test]
fn fast_forward_checks_are_exact_despite_clock_skew() {
    for (seed, layout, clock) in [
        (1, RepoLayout::Loose, CommitClock::Skewed),
        (2, RepoLayout::Chains, CommitClock::Skewed),
        (3, RepoLayout::Mixed, CommitClock::Monotonic),
    ] {
        let repo = random_repo_with(seed, layout, clock);
        let commits = Vec::from_iter(repo.git("rev-list --all").lines().map(str::to_owned));
        let mut rng = Rng::with_seed(seed);
        let mut pairs = Vec::new();
        let mut are_forward = Vec::new();
        for _ in 0..30 {
            let new = &commits[rng.usize(..commits.len())];
            let ancestors = repo.git(&format!("rev-list {new}"));
            for _ in 0..10 {
                let old = &commits[rng.usize(..commits.len())];
                pairs.push((old, new));
                are_forward.push(ancestors.contains(old));
            }
        }
        assert!(are_forward.contains(&true) && are_forward.contains(&false));
        assert_fast_forwards(&repo, &pairs, &are_forward);
        // Repeat with a commit-graph of topological levels and then of corrected commit dates,
        // first for the older half of the history and then for all of it.
        let older = &commits[commits.len() / 2..];
        for (version, covered) in [(1, older), (2, older), (2, &commits)] {
            let write = format!(
                "-c commitGraph.generationVersion={version} commit-graph write --stdin-commits"
            );
            repo.git_with_input(&write, covered.join("\n").as_bytes());
            assert_fast_forwards(&repo, &pairs, &are_forward);
        }
    }
}

#[test]
fn history_far_below_a_rewrite_is_not_read() {
    let clocks: [fn(usize) -> usize; 3] =
        [|number| 1000 + number, |_| 1000, |number| 1000 - number];
    for clock in clocks {
        let repo = Repo::new();
        repo.git("config fastimport.unpackLimit 1000");
        let commits = long_branch(&repo, "main", 200, clock);
        let amended = repo.git("commit-tree -m amended -p main~1 main^{tree}");
        let rebased = repo.git("commit-tree -m rebased -p main~5 main^{tree}");
        let tip = &commits[199];
        let pairs = [
            (tip, &amended),
            (tip, &rebased),
            (tip, &commits[195]),
            (&amended, tip),
            (&commits[195], tip),
        ];
        let commands = prepare_updates(&repo, &pairs);
        repo.write(repo.loose_path(&commits[20]), "damaged");
        assert_eq!(
            client_fast_forwards(&repo, &pairs),
            [false, false, false, false, true]
        );
        let mut push = ReceivePack::ours(&repo).config(DENY);
        push.command.arg("--skip-connectivity-check");
        let report = push.send(&commands, &RawPack::empty());
        assert_eq!(
            report.ref_statuses(),
            [&["non-fast-forward"; 4][..], &["ok"]].concat()
        );
    }
}

#[test]
fn many_updates_across_a_long_history_share_their_walks() {
    let repo = Repo::new();
    let main = long_branch(&repo, "main", 20_000, |number| 1000 + number);
    let unrelated = long_branch(&repo, "unrelated", 10_000, |number| 1000 + 2 * number);
    let mut pairs = Vec::new();
    let mut are_forward = Vec::new();
    for number in 0..200 {
        let high = &main[19_999 - number];
        pairs.extend([
            (high, &main[10_000 + number]),
            (high, &unrelated[9_999 - number]),
            (&main[number], high),
        ]);
        are_forward.extend([false, false, true]);
    }
    assert_fast_forwards(&repo, &pairs, &are_forward);
}

#[test]
fn many_shallow_or_incomplete_tips_share_their_walks() {
    let client = Repo::new();
    let commits = long_branch(&client, "main", 10_000, |number| 1000 + number);
    let pack = client.thin_pack(&format!("main ^{}", commits[0]));
    let tree = RawPack::default().object(&client, "main^{tree}").finish();
    let command = |(number, tip)| format!("{ZERO} {tip} refs/heads/{number}\n");
    let commands: String = commits
        .iter()
        .rev()
        .take(400)
        .enumerate()
        .map(command)
        .collect();
    let shallow_line = format!("shallow {}\n", commits[1]);

    let server = client.init_sibling("target.git", "");
    server.git_with_input("unpack-objects", &tree);
    for (settings, shallow, verdict) in [
        ("", "", "missing necessary objects"),
        ("", &shallow_line, "shallow update not allowed"),
        ("receive.shallowUpdate", &shallow_line, "ok"),
    ] {
        let report = ReceivePack::ours_after_shell(&server, CPU_CAP)
            .config(settings)
            .send(&format!("{shallow}{commands}"), &pack);
        assert_eq!(report.ref_statuses(), [verdict; 400]);
    }
    assert_eq!(
        std::fs::read_to_string(server.path.join("shallow"))
            .unwrap()
            .trim(),
        commits[1]
    );
}

/// The `targets` that `tip` does not reach, if the commits in `shallow_commits` have no parents.
fn unreachable(
    repo: &Repo,
    tip: &str,
    targets: &[String],
    shallow_commits: &[String],
) -> Vec<String> {
    let path = repo.path.as_os_str().as_encoded_bytes();
    let repository = Repository::open(path, PathRule::Strict, Environment::default()).unwrap();
    let store = repository.objects().unwrap();
    let id = |hex: &str| ObjectId::from_hex(HashKind::Sha1, hex.as_bytes()).unwrap();
    let number_of = |hex: &str| store.find(&id(hex)).unwrap().unwrap();
    let mut commits = Commits::new(store, shallow_commits.iter().map(|commit| id(commit)));
    let targets: Vec<_> = targets.iter().map(|target| number_of(target)).collect();
    let found = unreachable_from(&mut commits, &[number_of(tip)], &targets).unwrap();
    found
        .into_iter()
        .map(|commit| store.id(commit).to_string())
        .collect()
}

#[test]
fn any_number_of_targets_is_judged_exactly_with_any_commit_graph() {
    let repo = Repo::new();
    // The dates jump back so far that the offsets of the corrected commit dates overflow their
    // 31-bit field.
    let main = long_branch(&repo, "main", 1500, |number| {
        if number % 400 == 0 {
            4_000_000_000
        } else {
            1000 + number
        }
    });
    let check = || {
        for step in [1, 5, 100] {
            let sample = |commits: &[String]| Vec::from_iter(commits.iter().step_by(step).cloned());
            let expected = [sample(&main[..200]), sample(&main[1400..])].concat();
            assert_eq!(
                unreachable(&repo, &main[1399], &sample(&main), &main[200..201]),
                expected
            );
        }
    };
    check();
    for tip in [&main[1000], &main[1499]] {
        repo.git_with_input(
            "commit-graph write --split=no-merge --stdin-commits",
            tip.as_bytes(),
        );
        check();
    }

    // Make a commit-graph whose checksum is right, but whose generation numbers are all the same.
    repo.git("-c commitGraph.generationVersion=1 commit-graph write --reachable");
    let mut graph = std::fs::read(repo.path.join("objects/info/commit-graph")).unwrap();
    let name = graph.windows(4).position(|name| name == b"CDAT").unwrap();
    let records = u64::from_be_bytes(graph[name + 4..name + 12].try_into().unwrap()) as usize;
    for record in graph[records..].chunks_mut(36).take(main.len()) {
        record[28..32].copy_from_slice(&[0, 0, 0, 4]);
    }
    graph.truncate(graph.len() - 20);
    graph.extend(Sha1::digest(&graph));
    repo.write("objects/info/commit-graph", graph);
    check();
}

#[test]
fn the_ancestors_of_a_corrupt_commit_count_as_unreachable() {
    let repo = Repo::new();
    repo.git("config fastimport.unpackLimit 1000");
    let main = long_branch(&repo, "main", 10, |number| 1000 + number);
    repo.write(repo.loose_path(&main[5]), "damaged");
    for copies in [1, 600] {
        let targets = vec![[main[2].clone(), main[7].clone()]; copies].concat();
        assert_eq!(
            unreachable(&repo, &main[9], &targets, &[]),
            vec![main[2].clone(); copies]
        );
    }
}
