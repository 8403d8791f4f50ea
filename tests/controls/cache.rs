//! `packwire.cacheDir`.

use std::fs::{self, File};
use std::path::PathBuf;
use std::time::{Duration, SystemTime};

use super::{finish, read_until, start_fetch};
use crate::support::{Layout, Repo, Server, eventually, fetch, random_repo};

struct Site {
    repo: Repo,
    log: Box<dyn Fn() -> Vec<serde_json::Value>>,
    request: String,
}

impl Site {
    /// Its pack has small, large and loose objects, and deltas, in a few megabytes.
    fn new() -> Self {
        let repo = random_repo(3, Layout::Busy);
        repo.add_noise(40, 30_000);
        repo.add_noise(2, 700_000);
        repo.set_globally("packwire.cacheDir", repo.home().join("cache"));
        Self {
            log: Box::new(repo.audit()),
            request: format!("ofs-delta\nwant {}", repo.id("main")),
            repo,
        }
    }

    fn entries(&self) -> Vec<PathBuf> {
        self.repo.at("cache").files("")
    }

    fn outcomes(&self) -> Vec<String> {
        (self.log)()
            .iter()
            .map(|line| line["cache"].as_str().unwrap_or("none").to_owned())
            .collect()
    }

    /// Fetches a whole, sound pack, and returns what the cache did.
    #[track_caller]
    fn fetch_with(&self, server: Server<'_>) -> String {
        assert_eq!(
            server.fetch(&self.request).ids(&self.repo),
            self.repo.objects("main")
        );
        self.outcomes().pop().unwrap()
    }

    #[track_caller]
    fn fetch(&self) -> String {
        self.fetch_with(Server::ours(&self.repo))
    }
}

#[test]
fn identical_fetches_share_one_pack_however_slow_the_first() {
    let site = Site::new();
    let mut stalled = start_fetch(Server::ours(&site.repo), &site.repo, &site.request);
    let seen = read_until(&mut stalled, b"PACK");
    let others: Vec<_> = (0..4)
        .map(|_| start_fetch(Server::ours(&site.repo), &site.repo, &site.request))
        .collect();
    let packs: Vec<_> = others
        .into_iter()
        .map(|child| finish(child, b"").ok().pack)
        .collect();
    assert_eq!(site.outcomes(), ["hit"; 4]);
    let first = finish(stalled, &seen).ok().pack;
    assert!(packs.iter().all(|pack| *pack == first));
    assert_eq!(site.repo.ids_in(&first, false), site.repo.objects("main"));
    assert_eq!(
        (site.outcomes().pop().unwrap(), site.entries().len()),
        ("miss".into(), 1)
    );
}

#[test]
fn the_key_covers_all_that_shapes_the_pack() {
    let site = Site::new();
    let repo = &site.repo;
    let base = site.repo.id("main~5");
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
            let request = format!("{}\n{extra}", site.request);
            let cached = fetch(repo, &request).ok();
            assert_eq!(site.outcomes().pop().unwrap(), expected, "{extra}");
            let direct = Server::ours(repo)
                .config("packwire.cacheDir=")
                .fetch(&request)
                .ok();
            assert_eq!(
                (repo.ids_in(&cached.pack, true), cached.lines),
                (repo.ids_in(&direct.pack, true), direct.lines)
            );
        }
    }
    assert_eq!(
        site.fetch_with(Server::ours(repo).config("pack.compression=1")),
        "miss"
    );
    repo.git("tag -a -m new new main");
    assert!(
        fetch(repo, &format!("{}\ninclude-tag", site.request))
            .ids(repo)
            .contains(&repo.id("new"))
    );
}

#[test]
fn authorization_comes_before_the_cache() {
    let site = Site::new();
    site.fetch();
    fetch(&site.repo.sibling("other.git", ""), &site.request).refused("not our ref");
    let hiding = Server::ours(&site.repo).config(
        "packwire.strictWants=true uploadpack.hideRefs=refs/heads/main uploadpack.hideRefs=HEAD",
    );
    hiding.fetch(&site.request).refused("not our ref");
}

#[test]
fn an_entry_that_is_damaged_or_cut_short_anywhere_fails_nobody() {
    let site = Site::new();
    let mut outcomes = Vec::new();
    for (percent, is_cut) in [0, 3, 20, 40, 60, 85, 100]
        .into_iter()
        .flat_map(|percent| [(percent, true), (percent, false)])
    {
        site.fetch();
        let path = site.entries().remove(0);
        let mut bytes = fs::read(&path).unwrap();
        let place = (bytes.len() - 1) * percent / 100;
        // A maker that is killed leaves its entry cut short and unlocked.
        if is_cut {
            bytes.truncate(place)
        } else {
            bytes[place] ^= 1
        }
        fs::write(&path, bytes).unwrap();
        outcomes.push(site.fetch());
    }
    assert_eq!((&outcomes[0][..], &outcomes[13][..]), ("miss", "resumed"));
    assert!(!outcomes.contains(&"hit".to_owned()));
}

#[test]
fn followers_outlive_a_maker_that_dies_or_stalls() {
    let site = Site::new();
    for dies in [true, false] {
        site.fetch();
        // The test plays a maker that has written half of its entry.
        let maker = File::options()
            .write(true)
            .open(site.entries().remove(0))
            .unwrap();
        maker
            .lock()
            .and_then(|()| maker.set_len(maker.metadata()?.len() / 2))
            .unwrap();
        let mut follower = start_fetch(Server::ours(&site.repo), &site.repo, &site.request);
        let seen = read_until(&mut follower, b"PACK");
        if dies {
            maker.unlock()
        } else {
            maker.set_modified(SystemTime::now() - Duration::from_secs(60))
        }
        .unwrap();
        assert_eq!(
            finish(follower, &seen).ids(&site.repo),
            site.repo.objects("main")
        );
        assert_eq!(site.outcomes().pop().unwrap(), "resumed");
    }
}

#[test]
fn a_first_client_that_hangs_up_still_fills_the_entry_for_another() {
    let site = Site::new();
    let mut first = start_fetch(Server::ours(&site.repo), &site.repo, &site.request);
    read_until(&mut first, b"PACK");
    let mut second = start_fetch(Server::ours(&site.repo), &site.repo, &site.request);
    let seen = read_until(&mut second, b"PACK");
    drop(first.stdout.take());
    assert_eq!(first.wait().unwrap().code(), Some(128));
    assert_eq!(
        finish(second, &seen).ids(&site.repo),
        site.repo.objects("main")
    );
    assert_eq!(site.outcomes().pop().unwrap(), "hit");
}

#[test]
fn a_full_or_unusable_cache_costs_only_speed() {
    let site = Site::new();
    assert_eq!(
        site.fetch_with(Server::ours_limited(
            &site.repo,
            "trap '' XFSZ && ulimit -f 4000"
        )),
        "resumed"
    );
    assert_eq!(site.entries().len(), 0);
    assert_eq!(
        site.fetch_with(Server::ours(&site.repo).config("packwire.cacheDir=/dev/null/cache")),
        "none"
    );
    site.repo.git("config packwire.cacheDir /dev/null/ignored");
    assert_eq!(site.fetch(), "miss");
}

#[test]
fn it_is_bounded_in_size_and_age() {
    let site = Site::new();
    let bystander = site.repo.at("cache").write("notes/keep", "");
    let total = || {
        site.entries()
            .iter()
            .map(|path| path.metadata().unwrap().len())
            .sum::<u64>()
    };
    for depth in 2..6 {
        Server::ours(&site.repo)
            .config("packwire.cacheSize=6m")
            .fetch(&format!("{}\ndeepen {depth}", site.request))
            .ok();
        assert!((1 << 20..=6 << 20).contains(&total()));
    }
    for expected in ["resumed", "bypass"] {
        assert_eq!(
            site.fetch_with(Server::ours(&site.repo).config("packwire.cacheSize=1m")),
            expected
        );
        assert!(total() <= 1 << 20);
    }
    for path in site.entries() {
        File::open(path)
            .unwrap()
            .set_modified(SystemTime::now() - Duration::from_secs(601))
            .unwrap();
    }
    assert_eq!(site.fetch(), "miss");
    eventually(|| (site.entries().len() == 2).then_some(()));
    assert!(bystander.exists());
}

#[test]
fn clients_that_do_not_read_cannot_keep_evicted_entries_on_the_disk() {
    let site = Site::new();
    site.repo.set_globally("packwire.cacheSize", "4m");
    let [mut first, mut second, newest] =
        ["deepen 1", "deepen 2", "thin-pack\ndeepen 2"].map(|extra| {
            let request = format!("{}\n{extra}", site.request);
            // This makes the entry, and evicts the one before.
            fetch(&site.repo, &request).ok();
            let mut child = start_fetch(Server::ours(&site.repo), &site.repo, &request);
            let seen = read_until(&mut child, b"PACK");
            (child, seen)
        });
    for (evicted, _) in [&mut first, &mut second] {
        assert_eq!(eventually(|| evicted.try_wait().unwrap()).code(), Some(128));
    }
    let gave_way = |line: &&serde_json::Value| {
        line["reason"]
            .to_string()
            .contains("its room in the pack cache")
    };
    assert_eq!((site.log)().iter().filter(gave_way).count(), 2);
    finish(newest.0, &newest.1).ok();
}

#[test]
fn a_stalled_client_keeps_an_evicted_entry_while_there_is_room() {
    let site = Site::new();
    let mut stalled = start_fetch(Server::ours(&site.repo), &site.repo, &site.request);
    let seen = read_until(&mut stalled, b"PACK");
    site.fetch();
    fs::remove_file(site.entries().remove(0)).unwrap();
    assert_eq!(site.fetch(), "miss");
    // The second file is its note of the room that it takes.
    eventually(|| (site.entries().len() == 2).then_some(()));
    assert_eq!(
        finish(stalled, &seen).ids(&site.repo),
        site.repo.objects("main")
    );
    assert_eq!(site.entries().len(), 1);
}
