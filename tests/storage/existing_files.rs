//! Receiving an object or a pack whose file already exists. A corrupt file is replaced, and an
//! intact one is kept.

use std::fs;
use std::os::unix::fs::MetadataExt;

use crate::support::{FETCH_PACK, ReceivePack, Repo, Run, UPLOAD_PACK, ZERO};

/// Corrupt copies of a file: empty, truncated, extended, and with a bit flipped at three offsets.
fn damaged_forms(intact: &[u8]) -> Vec<Vec<u8>> {
    let mut forms = vec![
        Vec::new(),
        intact[..intact.len() / 2].to_vec(),
        [intact, b"more"].concat(),
    ];
    for offset in [14, intact.len() / 2, intact.len() - 1] {
        let mut flipped = intact.to_vec();
        flipped[offset] ^= 4;
        forms.push(flipped);
    }
    forms
}

/// Corrupts each object file of `target` in turn, and asserts that `receive` restores it. `receive`
/// must bring in the same objects each time; `main` is deleted before it is called again.
fn assert_every_file_is_repaired(target: &Repo, receive: impl Fn()) {
    receive();
    let files = target.at("target.git/objects").files("");
    assert!(files.len() >= 3);
    for path in files {
        let intact = fs::read(&path).unwrap();
        for damaged in damaged_forms(&intact) {
            let _ = fs::remove_file(target.path.join("refs/heads/main"));
            target.write(&path, damaged);
            receive();
            assert!(
                fs::read(&path).unwrap() == intact,
                "{} stays damaged",
                path.display()
            );
        }
    }
    target.assert_intact();
}

#[test]
fn a_push_replaces_damaged_files_of_the_same_name() {
    for limit in [1, 100] {
        let (source, commits) = Repo::linear(1);
        let target = source.init_sibling("target.git", "");
        let pack = source.thin_pack("main");
        assert_every_file_is_repaired(&target, || {
            let push = ReceivePack::ours(&target)
                .config(&format!("receive.unpackLimit={limit} receive.autogc=false"));
            assert_eq!(
                push.send(&format!("{ZERO} {} refs/heads/main", commits[0]), &pack)
                    .ref_statuses(),
                ["ok"]
            );
        });
    }
}

#[test]
fn a_fetch_replaces_damaged_files_of_the_same_name() {
    for flags in ["--keep", ""] {
        let (source, _) = Repo::linear(1);
        let target = source.init_sibling("target.git", "");
        let words = format!(
            "{flags} --refetch --upload-pack={UPLOAD_PACK} {} refs/heads/main",
            source.path.display()
        );
        assert_every_file_is_repaired(&target, || {
            target.program(FETCH_PACK, &words).run(b"").ok();
            for keep in target.files(".keep") {
                fs::remove_file(keep).unwrap();
            }
        });
    }
}

#[test]
fn a_different_but_undamaged_pack_of_the_same_name_is_not_replaced() {
    let (source, commits) = Repo::linear(2);
    let target = source.init_sibling("target.git", "");
    let pack = source.thin_pack("main");
    let checksum: String = pack[pack.len() - 20..]
        .iter()
        .map(|byte| format!("{byte:02x}"))
        .collect();
    let other = source.thin_pack("main~1");
    let path = target.write(format!("objects/pack/pack-{checksum}.pack"), &other);
    let push = ReceivePack::ours(&target).config("receive.unpackLimit=1");
    let request = push.request(&format!("{ZERO} {} refs/heads/main", commits[1]), &pack);
    let report = push.send_raw("--stateless-rpc", &request).pack;
    assert!(
        String::from_utf8_lossy(&report).contains("ng refs/heads/main unable to migrate objects")
    );
    assert_eq!(target.refs(), "");
    assert_eq!(fs::read(path).unwrap(), other);
}

#[test]
fn a_push_is_refused_if_a_damaged_copy_in_another_pack_would_hide_its_object() {
    let (source, commits) = Repo::linear(2);
    let target = source.init_sibling("target.git", "");
    target.git_with_input("index-pack --stdin", &source.thin_pack("main~1"));
    let path = target.files(".pack").remove(0);
    let mut damaged = fs::read(&path).unwrap();
    // The first entry is the commit.
    damaged[30] ^= 1;
    target.write(&path, damaged);
    for limit in [1, 100] {
        let push = ReceivePack::ours(&target).config(&format!("receive.unpackLimit={limit}"));
        let report = push.send(
            &format!("{ZERO} {} refs/heads/main", commits[1]),
            &source.thin_pack("main"),
        );
        report.assert_unpack_failed(&format!("packed object {} is corrupt", commits[0]));
    }

    let push = ReceivePack::ours(&target);
    let request = push.request(
        &format!("{ZERO} {} refs/heads/main", commits[1]),
        &source.thin_pack("main"),
    );
    let reply = push.send_raw("--stateless-rpc", &request);
    let name = path.file_name().unwrap().to_str().unwrap();
    assert!(reply.stderr.contains(name), "{}", reply.stderr);
    assert!(!reply.progress.contains(name) && !String::from_utf8_lossy(&reply.pack).contains(name));
}

#[test]
fn a_pack_whose_damage_reads_as_other_objects_is_replaced() {
    let (source, commits) = Repo::linear(1);
    let target = source.init_sibling("target.git", "");
    let pack = source.thin_pack("main");
    target.git_with_input("index-pack --stdin", &pack);
    let count = source.objects("main").len();
    for ending in [".pack", ".idx"] {
        let path = target.files(ending).remove(0);
        let intact = fs::read(&path).unwrap();
        let mut damaged = intact.clone();
        if ending == ".pack" {
            // The first entry turns from a commit into a blob.
            damaged[12] ^= 0x20;
        } else {
            let offsets = 8 + 1024 + 24 * count;
            damaged.copy_within(offsets + 4..offsets + 8, offsets);
        }
        target.write(&path, damaged);
        let push = ReceivePack::ours(&target).config("receive.unpackLimit=1 receive.autogc=false");
        assert_eq!(
            push.send(
                &format!("{ZERO} {} refs/heads/a{ending}", commits[0]),
                &pack
            )
            .ref_statuses(),
            ["ok"]
        );
        assert!(fs::read(&path).unwrap() == intact);
    }
}

#[test]
fn an_intact_loose_object_is_kept_however_it_is_compressed() {
    let (repo, commits) = Repo::linear(1);
    let inode = || repo.loose_path(&commits[0]).metadata().unwrap().ino();
    let before = inode();
    let report = ReceivePack::ours(&repo).send(
        &format!("{ZERO} {} refs/heads/copy", commits[0]),
        &repo.thin_pack("main"),
    );
    assert_eq!(report.ref_statuses(), ["ok"]);
    assert_eq!(inode(), before);
}
