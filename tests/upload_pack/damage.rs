//! Damaged objects fail clearly, and damaged indexes cost only speed.

use std::fs;
use std::path::Path;

use fastrand::Rng;

use crate::support::{Layout, Repo, Run, Server, fetch, random_repo, raw_id, v2};

fn flip(repo: &Repo, path: &Path, place: usize) {
    let mut bytes = fs::read(path).unwrap();
    bytes[place] ^= 0x55;
    repo.write(path, bytes);
}

fn clone_main(repo: &Repo) -> crate::support::Reply {
    fetch(repo, &format!("want {}\nofs-delta", fs::read_to_string(repo.path.join("refs/heads/main")).unwrap()))
}

#[test]
fn a_missing_or_corrupt_loose_object_is_named() {
    for (revision, when_missing) in
        [("main~1", "unable to read"), ("main~1^{tree}", "bad tree object"), ("main~1:file", "unable to read")]
    {
        let (repo, _) = Repo::linear(3);
        let id = repo.id(revision);
        let path = repo.loose_path(&id);
        flip(&repo, &path, fs::read(&path).unwrap().len() - 2);
        clone_main(&repo).aborted(&repo, &format!("loose object {id} is corrupt"));
        repo.write(&path, "");
        clone_main(&repo).aborted(&repo, &format!("loose object {id} is corrupt"));
        fs::remove_file(path).unwrap();
        clone_main(&repo).aborted(&repo, &format!("{when_missing} {id}"));
        repo.at("")
            .through_us("clone", &format!("{} clone", repo.url()))
            .run(b"")
            .fails_with(&format!("remote: fatal: {when_missing} {id}"));
    }
}

#[test]
fn a_corrupt_entry_is_not_passed_on_even_in_a_whole_pack() {
    let (repo, _) = Repo::linear(3);
    repo.git("repack -adb");
    let (blob, index) = (repo.id("main:file"), repo.files(".idx").remove(0));
    let rows = repo.feed("show-index", &fs::read(&index).unwrap());
    let offset: usize =
        rows.lines().find(|row| row.contains(&blob)).unwrap().split(' ').next().unwrap().parse().unwrap();

    // A wrong CRC in the index is no reason to refuse a good entry.
    flip(&repo, &index, 8 + 1024 + 20 * rows.lines().count());
    assert_eq!(clone_main(&repo).ids(&repo), repo.objects("main"));

    flip(&repo, &index.with_extension("pack"), offset + 5);
    clone_main(&repo).aborted(&repo, &format!("packed object {blob} is corrupt"));
    fetch(&repo, &format!("want {}\ndeepen 1", repo.id("main")))
        .aborted(&repo, &format!("packed object {blob} is corrupt"));
}

#[test]
fn without_a_side_band_nothing_but_the_unfinished_pack_goes_to_stdout() {
    let (repo, commits) = Repo::linear(1);
    fs::remove_file(repo.loose_path(&repo.id("main:file"))).unwrap();
    let reply = Server::ours(&repo).stateless_v0(&format!("want {}\n0000\ndone", commits[0]));
    assert_eq!((reply.code, reply.lines, reply.pack), (Some(128), vec!["NAK".to_owned()], Vec::new()));
    assert!(reply.stderr.contains("unable to read"));
}

#[test]
fn damage_anywhere_in_an_accelerator_changes_nothing() {
    let mut rng = Rng::with_seed(1);
    for (layout, endings) in [
        (Layout::Bitmap, &[".bitmap", ".rev", "commit-graph"][..]),
        (Layout::MultiPackBitmap, &["multi-pack-index"]),
        (Layout::Chains, &["-chain", ".graph", ".midx"]),
    ] {
        let repo = random_repo(5, layout);
        let expected = repo.objects("main");
        let request = v2(&repo, "fetch", &format!("want {}\nofs-delta\ndone", repo.id("main")));
        for path in endings.iter().flat_map(|ending| repo.files(ending)) {
            let intact = fs::read(&path).unwrap();
            for trial in 0..if layout == Layout::MultiPackBitmap { 60 } else { 6 } {
                let place = rng.usize(..intact.len());
                println!("{} at {place}", path.display());
                repo.write(&path, &intact[..if trial == 0 { place } else { intact.len() }]);
                if trial > 0 {
                    flip(&repo, &path, place);
                }
                let pack = Server::ours(&repo).ask(2, "--stateless-rpc", &request).ok().pack;
                repo.write(&path, &intact);
                assert_eq!(repo.ids_in(&pack, false), expected);
            }
        }
    }
}

#[test]
fn a_bitmap_of_another_pack_and_an_index_of_a_vanished_pack_are_ignored() {
    let (repo, _) = Repo::linear(3);
    repo.git("repack -adb");
    repo.git("multi-pack-index write");
    let (bitmap, multi) =
        (fs::read(&repo.files(".bitmap")[0]).unwrap(), fs::read(&repo.files("multi-pack-index")[0]).unwrap());
    repo.extend("main", 3);
    repo.git("repack -adb");
    let expected = repo.objects("main");
    repo.write(&repo.files(".bitmap")[0], bitmap);
    repo.write("objects/pack/multi-pack-index", multi);
    let reply = clone_main(&repo);
    assert!(reply.stderr.contains("it belongs to another pack"));
    assert_eq!(reply.ids(&repo), expected);
}

#[test]
fn damage_anywhere_in_a_pack_or_its_index_never_panics() {
    let mut rng = Rng::with_seed(2);
    for layout in [Layout::Ancient, Layout::LargeOffsets] {
        let repo = random_repo(6, layout);
        let request = v2(
            &repo,
            "fetch",
            &format!("want {}\nhave {}\nthin-pack\nofs-delta\ndone", repo.id("main"), repo.id("tag-30")),
        );
        for path in [repo.files(".pack").remove(0), repo.files(".idx").remove(0)] {
            let intact = fs::read(&path).unwrap();
            for _ in 0..60 {
                repo.write(&path, &intact);
                (0..4).for_each(|_| flip(&repo, &path, rng.usize(..intact.len())));
                let reply = Server::ours_limited(&repo, "ulimit -d 262144").ask(2, "--stateless-rpc", &request);
                assert!(matches!(reply.code, Some(0 | 128)), "{}", reply.stderr);
            }
            repo.write(&path, &intact);
        }
    }
}

#[test]
fn deltas_that_rest_on_each_other_are_refused() {
    let repo = Repo::new();
    let blobs = ["a", "b"].map(|end| repo.store("blob", ("shared text ".repeat(50) + end).as_bytes()));
    let tree = repo.feed("mktree", format!("100644 blob {}\ta\n100644 blob {}\tb\n", blobs[0], blobs[1]).as_bytes());
    repo.commit_tree(&tree);
    repo.git("-c pack.indexVersion=1 -c repack.useDeltaBaseOffset=false repack -adb");
    // Make the one delta name itself as its base.
    let path = repo.files(".pack").remove(0);
    let mut pack = fs::read(&path).unwrap();
    let find = |blob: &String| pack.windows(20).rposition(|window| window == raw_id(blob));
    let (place, base) = (0..2).filter_map(|number| Some((find(&blobs[number])?, number))).max().unwrap();
    pack[place..place + 20].copy_from_slice(&raw_id(&blobs[1 - base]));
    repo.write(path, pack);
    Server::ours(&repo).fetch(&format!("want {}", repo.id("main"))).aborted(&repo, "its deltas form a cycle");
}
