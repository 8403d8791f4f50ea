//! The pack cache (`packwire.cacheDir`). Identical fetches share one pack, and no fault of the
//! cache may fail a fetch or change its objects.

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use super::{finish, read_until, start_fetch};
use crate::support::{Repo, RepoLayout, UploadPack, eventually, fetch, random_repo, wait_until};

/// A repository with the pack cache and the audit log turned on.
struct CachedRepo {
    repo: Repo,
    log: Box<dyn Fn() -> Vec<serde_json::Value>>,
    /// The arguments of a fetch of `main`.
    request: String,
}

impl CachedRepo {
    /// The pack of `main` has a few megabytes, with small, large and loose objects, and deltas.
    fn new() -> Self {
        let repo = random_repo(3, RepoLayout::Mixed);
        repo.add_random_files(40, 30_000);
        repo.add_random_files(2, 700_000);
        repo.set_global_config("packwire.cacheDir", repo.home().join("cache"));
        Self {
            log: Box::new(repo.enable_audit_log()),
            request: format!("ofs-delta\nwant {}", repo.id("main")),
            repo,
        }
    }

    /// The files in the cache directory.
    fn entries(&self) -> Vec<PathBuf> {
        self.repo.at("cache").files("")
    }

    /// The `cache` field of each line in the audit log, such as `hit` or `miss`.
    fn outcomes(&self) -> Vec<String> {
        (self.log)()
            .iter()
            .map(|line| line["cache"].as_str().unwrap_or("none").to_owned())
            .collect()
    }

    /// Fetches `main` from `server` and checks the pack. Returns the cache outcome that was logged.
    #[track_caller]
    fn fetch_with(&self, server: UploadPack<'_>) -> String {
        assert_eq!(
            server.fetch(&self.request).sent_objects(&self.repo),
            self.repo.objects("main")
        );
        self.outcomes().pop().unwrap()
    }

    /// Like [`fetch_with`](Self::fetch_with), with the default settings.
    #[track_caller]
    fn fetch(&self) -> String {
        self.fetch_with(UploadPack::ours(&self.repo))
    }
}

#[test]
fn identical_fetches_share_one_pack_however_slow_the_first() {
    let cached_repo = CachedRepo::new();
    let mut stalled = start_fetch(
        UploadPack::ours(&cached_repo.repo),
        &cached_repo.repo,
        &cached_repo.request,
    );
    let seen = read_until(&mut stalled, b"PACK");
    let others: Vec<_> = (0..4)
        .map(|_| {
            start_fetch(
                UploadPack::ours(&cached_repo.repo),
                &cached_repo.repo,
                &cached_repo.request,
            )
        })
        .collect();
    let packs: Vec<_> = others
        .into_iter()
        .map(|child| finish(child, b"").ok().pack)
        .collect();
    assert_eq!(cached_repo.outcomes(), ["hit"; 4]);
    let first = finish(stalled, &seen).ok().pack;
    assert!(packs.iter().all(|pack| *pack == first));
    assert_eq!(
        cached_repo.repo.objects_in_pack(&first, false),
        cached_repo.repo.objects("main")
    );
    assert_eq!(
        (
            cached_repo.outcomes().pop().unwrap(),
            cached_repo.entries().len()
        ),
        ("miss".into(), 1)
    );
}

#[test]
fn the_key_covers_all_that_shapes_the_pack() {
    let cached_repo = CachedRepo::new();
    let repo = &cached_repo.repo;
    let base = cached_repo.repo.id("main~5");
    let extras = [
        "",
        "deepen 1",
        "deepen 2",
        "filter blob:none",
        "filter tree:1",
        "include-tag",
        &format!("have {base}"),
        &format!("thin-pack\nhave {base}"),
    ];
    for expected in ["miss", "hit"] {
        for extra in extras {
            let request = format!("{}\n{extra}", cached_repo.request);
            let cached = fetch(repo, &request).ok();
            assert_eq!(cached_repo.outcomes().pop().unwrap(), expected, "{extra}");
            let direct = UploadPack::ours(repo)
                .config("packwire.cacheDir=")
                .fetch(&request)
                .ok();
            assert_eq!(
                (repo.objects_in_pack(&cached.pack, true), cached.lines),
                (repo.objects_in_pack(&direct.pack, true), direct.lines)
            );
        }
    }
    assert_eq!(
        cached_repo.fetch_with(UploadPack::ours(repo).config("pack.compression=1")),
        "miss"
    );
    repo.git("tag -a -m new new main");
    assert!(
        fetch(repo, &format!("{}\ninclude-tag", cached_repo.request))
            .sent_objects(repo)
            .contains(&repo.id("new"))
    );
}

#[test]
fn authorization_comes_before_the_cache() {
    let cached_repo = CachedRepo::new();
    cached_repo.fetch();
    fetch(
        &cached_repo.repo.init_sibling("other.git", ""),
        &cached_repo.request,
    )
    .assert_refused("not our ref");
    let hiding = UploadPack::ours(&cached_repo.repo).config(
        "packwire.strictWants=true uploadpack.hideRefs=refs/heads/main uploadpack.hideRefs=HEAD",
    );
    hiding
        .fetch(&cached_repo.request)
        .assert_refused("not our ref");
}

#[test]
fn a_corrupt_or_truncated_entry_fails_no_fetch() {
    let cached_repo = CachedRepo::new();
    let mut outcomes = Vec::new();
    for (percent, is_truncated) in [0, 3, 20, 40, 60, 85, 100]
        .into_iter()
        .flat_map(|percent| [(percent, true), (percent, false)])
    {
        cached_repo.fetch();
        let path = cached_repo.entries().remove(0);
        let mut bytes = fs::read(&path).unwrap();
        let offset = (bytes.len() - 1) * percent / 100;
        // A writer that is killed leaves its entry truncated and unlocked.
        if is_truncated {
            bytes.truncate(offset)
        } else {
            bytes[offset] ^= 1
        }
        fs::write(&path, bytes).unwrap();
        outcomes.push(cached_repo.fetch());
    }
    assert_eq!((&outcomes[0][..], &outcomes[13][..]), ("miss", "resumed"));
    assert!(!outcomes.contains(&"hit".to_owned()));
}

#[test]
fn readers_finish_when_the_writer_of_their_entry_dies_or_stalls() {
    let cached_repo = CachedRepo::new();
    for dies in [true, false] {
        cached_repo.fetch();
        // The test acts as a writer that has written half of its entry.
        let writer = File::options()
            .write(true)
            .open(cached_repo.entries().remove(0))
            .unwrap();
        writer.lock().unwrap();
        writer
            .set_len(writer.metadata().unwrap().len() / 2)
            .unwrap();
        let mut follower = start_fetch(
            UploadPack::ours(&cached_repo.repo),
            &cached_repo.repo,
            &cached_repo.request,
        );
        let seen = read_until(&mut follower, b"PACK");
        if dies {
            writer.unlock().unwrap();
        } else {
            let a_minute_ago = SystemTime::now() - Duration::from_secs(60);
            writer.set_modified(a_minute_ago).unwrap();
        }
        assert_eq!(
            finish(follower, &seen).sent_objects(&cached_repo.repo),
            cached_repo.repo.objects("main")
        );
        assert_eq!(cached_repo.outcomes().pop().unwrap(), "resumed");
    }
}

#[test]
fn a_first_client_that_hangs_up_still_fills_the_entry_for_another() {
    let cached_repo = CachedRepo::new();
    let mut first = start_fetch(
        UploadPack::ours(&cached_repo.repo),
        &cached_repo.repo,
        &cached_repo.request,
    );
    read_until(&mut first, b"PACK");
    let mut second = start_fetch(
        UploadPack::ours(&cached_repo.repo),
        &cached_repo.repo,
        &cached_repo.request,
    );
    let seen = read_until(&mut second, b"PACK");
    drop(first.stdout.take());
    assert_eq!(first.wait().unwrap().code(), Some(128));
    assert_eq!(
        finish(second, &seen).sent_objects(&cached_repo.repo),
        cached_repo.repo.objects("main")
    );
    assert_eq!(cached_repo.outcomes().pop().unwrap(), "hit");
}

#[test]
fn a_full_or_unusable_cache_costs_only_speed() {
    let cached_repo = CachedRepo::new();
    assert_eq!(
        cached_repo.fetch_with(UploadPack::ours_after_shell(
            &cached_repo.repo,
            "trap '' XFSZ && ulimit -f 4000"
        )),
        "resumed"
    );
    assert_eq!(cached_repo.entries().len(), 0);
    assert_eq!(
        cached_repo.fetch_with(
            UploadPack::ours(&cached_repo.repo).config("packwire.cacheDir=/dev/null/cache")
        ),
        "none"
    );
    cached_repo
        .repo
        .git("config packwire.cacheDir /dev/null/ignored");
    assert_eq!(cached_repo.fetch(), "miss");
}

#[test]
fn the_cache_is_bounded_in_size_and_age() {
    let cached_repo = CachedRepo::new();
    let bystander = cached_repo.repo.at("cache").write("notes/keep", "");
    let total = || {
        cached_repo
            .entries()
            .iter()
            .map(|path| path.metadata().unwrap().len())
            .sum::<u64>()
    };
    for depth in 2..6 {
        UploadPack::ours(&cached_repo.repo)
            .config("packwire.cacheSize=6m")
            .fetch(&format!("{}\ndeepen {depth}", cached_repo.request))
            .ok();
        assert!((1 << 20..=6 << 20).contains(&total()));
    }
    for expected in ["resumed", "bypass"] {
        assert_eq!(
            cached_repo
                .fetch_with(UploadPack::ours(&cached_repo.repo).config("packwire.cacheSize=1m")),
            expected
        );
        assert!(total() <= 1 << 20);
    }
    for path in cached_repo.entries() {
        File::open(path)
            .unwrap()
            .set_modified(SystemTime::now() - Duration::from_secs(601))
            .unwrap();
    }
    assert_eq!(cached_repo.fetch(), "miss");
    wait_until(|| cached_repo.entries().len() == 2);
    assert!(bystander.exists());
}

#[test]
fn clients_that_do_not_read_cannot_keep_evicted_entries_on_the_disk() {
    let cached_repo = CachedRepo::new();
    cached_repo
        .repo
        .set_global_config("packwire.cacheSize", "4m");
    let [mut first, mut second, newest] =
        ["deepen 1", "deepen 2", "thin-pack\ndeepen 2"].map(|extra| {
            let request = format!("{}\n{extra}", cached_repo.request);
            // This fetch creates its entry, and evicts the previous one.
            fetch(&cached_repo.repo, &request).ok();
            let mut child = start_fetch(
                UploadPack::ours(&cached_repo.repo),
                &cached_repo.repo,
                &request,
            );
            let seen = read_until(&mut child, b"PACK");
            (child, seen)
        });
    for (evicted, _) in [&mut first, &mut second] {
        assert_eq!(eventually(|| evicted.try_wait().unwrap()).code(), Some(128));
    }
    let was_released = |line: &&serde_json::Value| {
        line["reason"]
            .to_string()
            .contains("its room in the pack cache")
    };
    assert_eq!((cached_repo.log)().iter().filter(was_released).count(), 2);
    finish(newest.0, &newest.1).ok();
}

#[test]
fn a_stalled_client_keeps_an_evicted_entry_while_there_is_room() {
    let cached_repo = CachedRepo::new();
    let mut stalled = start_fetch(
        UploadPack::ours(&cached_repo.repo),
        &cached_repo.repo,
        &cached_repo.request,
    );
    let seen = read_until(&mut stalled, b"PACK");
    cached_repo.fetch();
    fs::remove_file(cached_repo.entries().remove(0)).unwrap();
    assert_eq!(cached_repo.fetch(), "miss");
    // The second file records the disk space that the stalled client's evicted entry still takes.
    wait_until(|| cached_repo.entries().len() == 2);
    assert_eq!(
        finish(stalled, &seen).sent_objects(&cached_repo.repo),
        cached_repo.repo.objects("main")
    );
    assert_eq!(cached_repo.entries().len(), 1);
}
