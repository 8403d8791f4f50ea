//! Corruption on disk. A corrupt object fails the fetch with a clear message. A corrupt accelerator
//! (multi-pack index, reverse index, bitmap or commit-graph) costs only speed.

use std::fs;
use std::ops::Range;
use std::path::Path;

use fastrand::Rng;

use crate::support::{
    RawPack, ReceivePack, Repo, RepoLayout, Run, UPLOAD_ARCHIVE, UploadPack, ZERO, fetch,
    pkt_lines, random_repo, raw_id, v2_request,
};

/// Flips some bits of the byte at `offset` in the file.
fn flip(repo: &Repo, path: &Path, offset: usize) {
    let mut bytes = fs::read(path).unwrap();
    bytes[offset] ^= 0x55;
    repo.write(path, bytes);
}

/// Fetches `main`. The ref is read from its file, so that git need not open the corrupt repository.
fn clone_main(repo: &Repo) -> crate::support::ServerOutput {
    fetch(
        repo,
        &format!(
            "want {}\nofs-delta",
            fs::read_to_string(repo.path.join("refs/heads/main")).unwrap()
        ),
    )
}

#[test]
fn a_missing_or_corrupt_loose_object_is_named() {
    for (revision, when_missing) in [
        ("main~1", "unable to read"),
        ("main~1^{tree}", "bad tree object"),
        ("main~1:file", "unable to read"),
    ] {
        let (repo, _) = Repo::linear(3);
        let id = repo.id(revision);
        let path = repo.loose_path(&id);
        flip(&repo, &path, fs::read(&path).unwrap().len() - 2);
        clone_main(&repo).assert_aborted(&repo, &format!("loose object {id} is corrupt"));
        repo.write(&path, "");
        clone_main(&repo).assert_aborted(&repo, &format!("loose object {id} is corrupt"));
        fs::remove_file(path).unwrap();
        clone_main(&repo).assert_aborted(&repo, &format!("{when_missing} {id}"));
        repo.at_home()
            .git_with_our_upload_pack("clone", &format!("{} clone", repo.url()))
            .run(b"")
            .fails_with(&format!("remote: fatal: {when_missing} {id}"));
    }
}

#[test]
fn a_corrupt_entry_is_not_passed_on_even_in_a_whole_pack() {
    let (repo, _) = Repo::linear(3);
    repo.git("repack -adb");
    let blob = repo.id("main:file");
    let index = repo.files(".idx").remove(0);
    let entries = repo.git_with_input("show-index", &fs::read(&index).unwrap());
    let offset: usize = entries
        .lines()
        .find(|entry| entry.contains(&blob))
        .unwrap()
        .split(' ')
        .next()
        .unwrap()
        .parse()
        .unwrap();

    // A wrong CRC in the index is no reason to refuse a good entry.
    flip(&repo, &index, 8 + 1024 + 20 * entries.lines().count());
    assert_eq!(clone_main(&repo).sent_objects(&repo), repo.objects("main"));

    flip(&repo, &index.with_extension("pack"), offset + 5);
    clone_main(&repo).assert_aborted(&repo, &format!("packed object {blob} is corrupt"));
    fetch(&repo, &format!("want {}\ndeepen 1", repo.id("main")))
        .assert_aborted(&repo, &format!("packed object {blob} is corrupt"));
}

#[test]
fn without_a_side_band_nothing_but_the_unfinished_pack_goes_to_stdout() {
    let (repo, commits) = Repo::linear(1);
    fs::remove_file(repo.loose_path(&repo.id("main:file"))).unwrap();
    let reply = UploadPack::ours(&repo).stateless_v0(&format!("want {}\n0000\ndone", commits[0]));
    assert_eq!(
        (reply.code, reply.lines, reply.pack),
        (Some(128), vec!["NAK".to_owned()], Vec::new())
    );
    assert!(reply.stderr.contains("unable to read"));
}

/// Splits an accelerator file into its chunks if it has a chunk table, or else into three equal
/// parts.
fn parts_of(file: &[u8]) -> Vec<Range<usize>> {
    let table = match &file[..4] {
        b"MIDX" => 12,
        b"CGPH" => 8,
        _ => {
            return (0..3)
                .map(|part| part * file.len() / 3..(part + 1) * file.len() / 3)
                .collect();
        }
    };
    let start_of = |chunk: usize| {
        u64::from_be_bytes(file[table + 12 * chunk + 4..][..8].try_into().unwrap()) as usize
    };
    let mut bounds = vec![0];
    bounds.extend((0..=usize::from(file[6])).map(start_of));
    bounds.push(file.len());
    bounds
        .windows(2)
        .map(|pair| pair[0]..pair[1])
        .filter(|part| !part.is_empty())
        .collect()
}

/// Corrupt copies of a file, each with a description: one is truncated, and the others have one bit
/// flipped, three times for each part.
fn damaged_forms(intact: &[u8], rng: &mut Rng) -> Vec<(String, Vec<u8>)> {
    let len = rng.usize(..intact.len());
    let mut forms = vec![(format!("truncated at {len}"), intact[..len].to_vec())];
    for part in parts_of(intact) {
        // Flipping a low bit leaves a number plausible, and the first numbers of a part are used
        // most.
        let low_byte = |number: usize| (part.start + 4 * number + 3).min(part.end - 1);
        for (byte_offset, bit) in [
            (low_byte(1), 0),
            (low_byte(rng.usize(..=part.len() / 4)), rng.u8(..2)),
            (rng.usize(part.clone()), rng.u8(..8)),
        ] {
            let mut flipped = intact.to_vec();
            flipped[byte_offset] ^= 1 << bit;
            forms.push((format!("bit {bit} of byte {byte_offset}"), flipped));
        }
    }
    forms
}

/// Corrupts each file whose name has one of `endings` in turn, and asserts that every kind of
/// request that may use the file still gets the right answer.
fn assert_damage_changes_nothing(layout: RepoLayout, endings: &[&str]) {
    let mut rng = Rng::with_seed(1);
    let repo = random_repo(5, layout);
    let scratch = repo.init_sibling("scratch.git", "");
    let [tip, old, blob] =
        ["main", "tag-30^{}", "light-10:1.txt"].map(|revision| repo.id(revision));
    let hidden = repo.write_object("blob", b"no ref reaches this");
    let all = repo.objects("main");
    let new = &all - &repo.objects(&old);
    let request =
        |arguments: String| v2_request(&repo, "fetch", &format!("{arguments}\nofs-delta\ndone"));
    let clone = request(format!("want {tip}\nwant {blob}"));
    let update = request(format!("want {tip}\nhave {old}"));
    let forbidden = request(format!("want {hidden}"));
    let ask = |request: &[u8]| {
        UploadPack::ours(&repo)
            .config("packwire.strictWants=true")
            .send_raw(2, "--stateless-rpc", request)
    };
    let archive = || {
        repo.program(UPLOAD_ARCHIVE, ".")
            .run(&pkt_lines("argument main\n0000"))
            .ok()
    };
    let intact_archive = archive();
    // Most corruption does not change the pack, so git checks each distinct pack only once.
    let mut checked = std::collections::HashMap::new();
    let mut objects_in_pack = |pack: Vec<u8>| {
        checked
            .entry(pack)
            .or_insert_with_key(|pack| scratch.objects_in_pack(pack, false))
            .clone()
    };

    for path in endings.iter().flat_map(|ending| repo.files(ending)) {
        let intact = fs::read(&path).unwrap();
        for (number, (damage, content)) in damaged_forms(&intact, &mut rng).into_iter().enumerate()
        {
            println!("{}: {damage}", path.display());
            repo.write(&path, content);
            assert_eq!(objects_in_pack(ask(&clone).ok().pack), all);
            let sent = objects_in_pack(ask(&update).ok().pack);
            assert!(sent.is_superset(&new) && sent.is_subset(&all));
            if number % 3 == 1 {
                ask(&forbidden).assert_refused("not our ref");
                assert!(archive() == intact_archive);
                let push = ReceivePack::ours(&repo)
                    .config("packwire.strictWants=true receive.autogc=false");
                let commands =
                    format!("{ZERO} {old} refs/heads/pushed\n{ZERO} {hidden} refs/tags/pushed");
                assert_eq!(
                    push.send(&commands, &RawPack::empty()).ref_statuses(),
                    ["ok", "missing necessary objects"]
                );
                fs::remove_file(repo.path.join("refs/heads/pushed")).unwrap();
            }
        }
        repo.write(&path, &intact);
    }
}

#[test]
fn damage_anywhere_in_the_accelerators_of_a_pack_changes_nothing() {
    assert_damage_changes_nothing(RepoLayout::Bitmap, &[".bitmap", ".rev", "commit-graph"]);
}

#[test]
fn damage_anywhere_in_a_multi_pack_index_or_its_bitmap_changes_nothing() {
    assert_damage_changes_nothing(
        RepoLayout::MultiPackBitmap,
        &["multi-pack-index", ".bitmap", ".rev"],
    );
}

#[test]
fn damage_anywhere_in_a_chain_of_accelerators_changes_nothing() {
    assert_damage_changes_nothing(
        RepoLayout::Chains,
        &["-chain", ".graph", ".midx", ".bitmap"],
    );
}

#[test]
fn a_small_fetch_skips_the_checksums_of_large_accelerators_and_is_still_right() {
    let repo = Repo::new();
    let mut script =
        "commit refs/heads/main\ncommitter test <test@example.com> 1600000000 +0000\ndata 0\n"
            .to_owned();
    for number in 0..32_000 {
        script += &format!(
            "M 644 inline many/{}/{number}\ndata <<.\none of many {number}\n.\n",
            number % 200
        );
    }
    repo.git_with_input("fast-import --quiet", script.as_bytes());
    let commits = repo.add_commits("main", 3);
    repo.git("repack -ad --window=0 --write-midx --write-bitmap-index");
    let expected = repo.objects("main~1..main");
    let request = v2_request(
        &repo,
        "fetch",
        &format!("want {}\nhave {}\ndone", commits[2], commits[1]),
    );
    let scratch = repo.init_sibling("scratch.git", "");
    let small_fetch = || {
        let reply = UploadPack::ours(&repo)
            .send_raw(2, "--stateless-rpc", &request)
            .ok();
        assert_eq!(scratch.objects_in_pack(&reply.pack, false), expected);
        reply.stderr
    };

    // Only verifying a whole file's checksum would notice these changes, and that would print a
    // warning.
    let [multi, bitmap, reverse] =
        ["multi-pack-index", ".bitmap", ".rev"].map(|ending| repo.files(ending).remove(0));
    for (path, from_end) in [(&multi, 21), (&bitmap, 1), (&reverse, 1)] {
        flip(&repo, path, fs::read(path).unwrap().len() - from_end);
    }
    assert_eq!(small_fetch(), "");
    assert!(
        clone_main(&repo)
            .ok()
            .stderr
            .contains("the checksum of its multi-pack-index is wrong")
    );

    // The newest commits and trees are first in the pack.
    let intact = fs::read(&reverse).unwrap();
    for position in 0..12 {
        for byte in [0, 3] {
            repo.write(&reverse, &intact);
            flip(&repo, &reverse, 12 + 4 * position + byte);
            small_fetch();
        }
    }
}

#[test]
fn a_bitmap_of_another_pack_and_an_index_of_a_vanished_pack_are_ignored() {
    let (repo, _) = Repo::linear(3);
    repo.git("repack -adb");
    repo.git("multi-pack-index write");
    let bitmap = fs::read(&repo.files(".bitmap")[0]).unwrap();
    let multi = fs::read(&repo.files("multi-pack-index")[0]).unwrap();
    repo.add_commits("main", 3);
    repo.git("repack -adb");
    let expected = repo.objects("main");
    repo.write(&repo.files(".bitmap")[0], bitmap);
    repo.write("objects/pack/multi-pack-index", multi);
    let reply = clone_main(&repo);
    assert!(reply.stderr.contains("it belongs to another pack"));
    assert_eq!(reply.sent_objects(&repo), expected);
}

#[test]
fn damage_anywhere_in_a_pack_or_its_index_never_panics() {
    let mut rng = Rng::with_seed(2);
    for layout in [RepoLayout::OldFormats, RepoLayout::LargeOffsets] {
        let repo = random_repo(6, layout);
        let request = v2_request(
            &repo,
            "fetch",
            &format!(
                "want {}\nhave {}\nthin-pack\nofs-delta\ndone",
                repo.id("main"),
                repo.id("tag-30")
            ),
        );
        for path in [repo.files(".pack").remove(0), repo.files(".idx").remove(0)] {
            let intact = fs::read(&path).unwrap();
            for _ in 0..60 {
                repo.write(&path, &intact);
                for _ in 0..4 {
                    flip(&repo, &path, rng.usize(..intact.len()));
                }
                let reply = UploadPack::ours_after_shell(&repo, "ulimit -d 262144").send_raw(
                    2,
                    "--stateless-rpc",
                    &request,
                );
                assert!(matches!(reply.code, Some(0 | 128)), "{}", reply.stderr);
            }
            repo.write(&path, &intact);
        }
    }
}

#[test]
fn a_delta_cycle_is_refused() {
    let repo = Repo::new();
    let blobs = ["a", "b"]
        .map(|end| repo.write_object("blob", ("shared text ".repeat(50) + end).as_bytes()));
    let tree = repo.git_with_input(
        "mktree",
        format!("100644 blob {}\ta\n100644 blob {}\tb\n", blobs[0], blobs[1]).as_bytes(),
    );
    repo.commit_tree(&tree);
    repo.git("-c pack.indexVersion=1 -c repack.useDeltaBaseOffset=false repack -adb");
    // Make the one delta name itself as its base.
    let path = repo.files(".pack").remove(0);
    let mut pack = fs::read(&path).unwrap();
    let find = |blob: &String| pack.windows(20).rposition(|window| window == raw_id(blob));
    let (byte_offset, base) = (0..2)
        .filter_map(|number| Some((find(&blobs[number])?, number)))
        .max()
        .unwrap();
    pack[byte_offset..byte_offset + 20].copy_from_slice(&raw_id(&blobs[1 - base]));
    repo.write(path, pack);
    UploadPack::ours(&repo)
        .fetch(&format!("want {}", repo.id("main")))
        .assert_aborted(&repo, "its deltas form a cycle");
}
