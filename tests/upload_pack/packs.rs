//! The form of a pack: deltas, reuse, framing, progress, and the settings that shape them.

use std::fs;

use crate::support::{RawPack, Repo, RepoLayout, ServerOutput, UploadPack, fetch, random_repo};

/// The arguments of a fetch of every ref.
fn want_all(repo: &Repo) -> String {
    repo.git("for-each-ref --format=want%20%(objectname)") + "\nofs-delta"
}

/// The length of the longest delta chain in `pack`.
fn deepest_chain(repo: &Repo, pack: &[u8]) -> u32 {
    repo.at_home().write("chains.pack", pack);
    let _ = fs::remove_file(repo.home().join("chains.idx"));
    let report = repo.git("index-pack --no-rev-index ../chains.pack")
        + &repo.git("verify-pack -s ../chains.idx");
    report
        .lines()
        .filter_map(|line| {
            line.strip_prefix("chain length = ")?
                .split(':')
                .next()?
                .parse()
                .ok()
        })
        .max()
        .unwrap_or(0)
}

#[test]
fn packs_are_at_most_five_percent_larger_than_gits() {
    for layout in [
        RepoLayout::Loose,
        RepoLayout::Bitmap,
        RepoLayout::Mixed,
        RepoLayout::MultiPackBitmap,
    ] {
        let repo = random_repo(11, layout);
        let tip = repo.id("main");
        let old = repo.id("tag-60");
        for request in [
            want_all(&repo),
            format!("want {tip}\nofs-delta\ndeepen 1"),
            format!("want {tip}\nhave {old}\nofs-delta\nthin-pack"),
        ] {
            // One thread keeps git's size steady. The benchmark compares sizes on all cores.
            let [ours, gits] = [UploadPack::ours(&repo), UploadPack::git(&repo)].map(|server| {
                server
                    .config("pack.threads=1")
                    .fetch(&request)
                    .ok()
                    .pack
                    .len()
            });
            assert!(
                ours * 100 <= gits * 105,
                "{layout:?}: {ours} bytes against git's {gits} for {request}"
            );
        }
    }
}

#[test]
fn a_stored_pack_that_is_wanted_whole_is_sent_byte_for_byte() {
    let repo = random_repo(12, RepoLayout::Loose);
    repo.git("repack -adb");
    let reply = fetch(&repo, &want_all(&repo)).ok();
    assert!(reply.pack == fs::read(&repo.files(".pack")[0]).unwrap());
    assert_eq!(
        reply.pack_statistic("pack-reused"),
        reply.pack_statistic("Total")
    );
    let reply = UploadPack::ours(&repo)
        .config("pack.allowPackReuse=false")
        .fetch(&want_all(&repo))
        .ok();
    assert_eq!(
        (
            reply.pack_statistic("pack-reused"),
            reply.pack_statistic("reused")
        ),
        (0, reply.pack_statistic("Total"))
    );
}

#[test]
fn a_bitmap_spares_reading_the_history() {
    let (repo, _) = Repo::linear(5);
    repo.git("repack -adb");
    let request = format!("want {}", repo.id("main"));
    let lowest_limit = |setting: &str| {
        UploadPack::ours(&repo)
            .config(&format!("core.maxTreeDepth=0 {setting}"))
            .fetch(&request)
    };
    assert_eq!(lowest_limit("").sent_objects(&repo), repo.objects("main"));
    lowest_limit("pack.useBitmaps=false").assert_aborted(&repo, "tree depth");
}

#[test]
fn a_thin_pack_is_sent_only_on_request() {
    let repo = random_repo(13, RepoLayout::Loose);
    let request = format!("want {}\nhave {}", repo.id("main"), repo.id("tag-70"));
    let full = fetch(&repo, &request).ok();
    let thin = fetch(&repo, &format!("{request}\nthin-pack")).ok();
    assert!(
        thin.pack.len() < full.pack.len() * 3 / 4,
        "{} {}",
        thin.pack.len(),
        full.pack.len()
    );
    assert_eq!(
        repo.objects_in_pack(&thin.pack, true),
        full.sent_objects(&repo)
    );
}

#[test]
fn every_changed_file_becomes_a_thin_delta_even_with_several_threads() {
    let repo = Repo::new();
    for version in 0..2 {
        let mut script =
            "commit refs/heads/main\ncommitter test <test@example.com> 1700000000 +0000\ndata 0\n"
                .to_owned();
        script += if version > 0 {
            "from refs/heads/main^0\n"
        } else {
            ""
        };
        for file in 0..200 {
            let mut rng = fastrand::Rng::with_seed(file);
            let text: String = (0..20_000).map(|_| rng.alphanumeric()).collect();
            script += &format!(
                "M 644 inline {:x}\ndata <<.\n{text}{version}\n.\n",
                rng.u64(..)
            );
        }
        repo.git_with_input(
            "-c fastimport.unpackLimit=999 fast-import --quiet",
            script.as_bytes(),
        );
    }
    let request = format!(
        "want {}\nhave {}\nthin-pack",
        repo.id("main"),
        repo.id("main~1")
    );
    assert!(
        UploadPack::ours(&repo)
            .config("pack.threads=4")
            .fetch(&request)
            .ok()
            .pack_statistic("(delta")
            >= 200
    );
}

#[test]
fn ofs_deltas_are_sent_only_on_request() {
    let repo = random_repo(14, RepoLayout::Bitmap);
    let pack = fetch(&repo, &format!("want {}", repo.id("main"))).ok().pack;
    repo.at_home().write("sent.pack", &pack);
    repo.git("index-pack ../sent.pack");
    let entries = repo.git_with_input(
        "show-index",
        &fs::read(repo.home().join("sent.idx")).unwrap(),
    );
    let types: Vec<_> = entries
        .lines()
        .map(|entry| pack[entry.split(' ').next().unwrap().parse::<usize>().unwrap()] >> 4 & 7)
        .collect();
    assert!(types.contains(&RawPack::REF_DELTA) && !types.contains(&RawPack::OFS_DELTA));
}

#[test]
fn pack_settings_take_effect() {
    let repo = random_repo(15, RepoLayout::Loose);
    let with = |settings: &str| -> ServerOutput {
        UploadPack::ours(&repo)
            .config(settings)
            .fetch(&want_all(&repo))
            .ok()
    };
    let usual = with("");
    assert!(deepest_chain(&repo, &usual.pack) > 2);
    assert_eq!(deepest_chain(&repo, &with("pack.depth=2").pack), 2);
    for no_deltas in ["pack.window=0", "pack.depth=0", "core.bigFileThreshold=10"] {
        assert_eq!(with(no_deltas).pack_statistic("(delta"), 0, "{no_deltas}");
    }
    for larger in [
        "pack.compression=0",
        "core.compression=0",
        "pack.windowMemory=1",
    ] {
        assert!(
            with(larger).pack.len() > usual.pack.len() * 21 / 20,
            "{larger}"
        );
    }
    for threads in ["pack.threads=1", "pack.threads=7"] {
        assert_eq!(with(threads).sent_objects(&repo), repo.objects("--all"));
    }
    UploadPack::ours(&repo)
        .config("pack.compression=10")
        .fetch(&want_all(&repo))
        .assert_aborted(&repo, "bad compression level");
}

#[test]
fn each_side_band_keeps_to_its_size_and_progress_can_be_turned_off() {
    let repo = random_repo(16, RepoLayout::Loose);
    let ask = |capabilities: &str| {
        UploadPack::ours(&repo)
            .config("pack.window=0")
            .stateless_v0(&format!(
                "want {} {capabilities}\n0000\ndone",
                repo.id("main")
            ))
            .ok()
    };
    for (capability, longest) in [("side-band", 1000), ("side-band-64k", 65520)] {
        let reply = ask(capability);
        assert_eq!((reply.longest_packet, reply.stderr.as_str()), (longest, ""));
        assert!(reply.progress.contains(&format!(
            "Enumerating objects: {}, done.\n",
            reply.pack_statistic("Total")
        )));
        assert_eq!(reply.sent_objects(&repo), repo.objects("main"));
    }
    let bare = ask("");
    assert!(bare.lines == ["NAK"] && bare.stderr.contains("Total "));
    assert_eq!(bare.sent_objects(&repo), repo.objects("main"));
    assert_eq!(ask("side-band-64k no-progress").progress, "");
}
