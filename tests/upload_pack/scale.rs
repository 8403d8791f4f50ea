//! Histories and objects of extreme size or shape, and fetches during git's maintenance.

use std::io::{self, Read, Write};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::support::{Repo, RepoLayout, UploadPack, fetch, random_repo, raw_id, v2_request};

/// The `git fast-import` command for an empty commit on `main` with the mark `number`.
fn commit_line(number: usize) -> String {
    format!(
        "commit refs/heads/main\nmark :{number}\ncommitter test <test@example.com> 1700000000 +0000\ndata <<.\n{number}\n.\n"
    )
}

#[test]
fn a_very_deep_history_needs_little_stack() {
    let repo = Repo::new();
    repo.git_with_input(
        "fast-import --quiet",
        (1..=50_000).map(commit_line).collect::<String>().as_bytes(),
    );
    let tip = repo.id("main");
    let root = repo.id("main~49999");
    let server = || UploadPack::ours_after_shell(&repo, "ulimit -s 256");
    assert_eq!(
        server()
            .fetch(&format!("want {tip}"))
            .ok()
            .pack_statistic("Total"),
        50_001
    );
    assert_eq!(
        server()
            .call_v2("fetch", &format!("want {tip}\nhave {root}"))
            .ok()
            .pack_statistic("Total"),
        49_999
    );
    assert_eq!(
        server()
            .fetch(&format!("want {tip}\ndeepen 40000"))
            .ok()
            .pack_statistic("Total"),
        40_001
    );
    assert_eq!(
        server()
            .stateless_v0(&format!("want {root} side-band\n0000\ndone"))
            .ok()
            .pack_statistic("Total"),
        2
    );
}

#[test]
fn a_ladder_of_merges_is_walked_once() {
    let repo = Repo::new();
    let rung = |number: usize| {
        commit_line(number)
            + &if number > 2 {
                format!("merge :{}\n", number - 2)
            } else {
                String::new()
            }
    };
    repo.git_with_input(
        "fast-import --quiet",
        (1..=300).map(rung).collect::<String>().as_bytes(),
    );
    let unrelated = repo.add_commits("unrelated", 1).remove(0);
    let request = format!("want {}\nhave {unrelated}\ndeepen 1000", repo.id("main"));
    assert!(
        !UploadPack::ours(&repo)
            .call_v2("fetch", &request)
            .ok()
            .lines
            .contains(&"ready".to_owned())
    );
    assert_eq!(
        fetch(&repo, &request).sent_objects(&repo),
        repo.objects("main")
    );
}

/// A commit whose tree holds the tree below it `width` times, `depth` levels down.
fn nested_trees(repo: &Repo, width: usize, depth: usize) -> String {
    let mut entry = format!("100644 blob {}", repo.write_object("blob", b"leaf"));
    for _ in 0..depth {
        entry = format!(
            "040000 tree {}",
            repo.git_with_input(
                "mktree",
                (0..width)
                    .map(|name| format!("{entry}\t{name}\n"))
                    .collect::<String>()
                    .as_bytes()
            )
        );
    }
    repo.commit_tree(entry.rsplit(' ').next().unwrap())
}

#[test]
fn each_tree_is_visited_once_and_depth_is_limited() {
    let repo = Repo::new();
    let want = format!("want {}", nested_trees(&repo, 10, 20));
    assert_eq!(fetch(&repo, &want).ok().pack_statistic("Total"), 22);
    assert_eq!(
        UploadPack::ours(&repo)
            .config("core.maxTreeDepth=19")
            .fetch(&want)
            .ok()
            .pack_statistic("Total"),
        22
    );
    UploadPack::ours(&repo)
        .config("core.maxTreeDepth=18")
        .fetch(&want)
        .assert_aborted(&repo, "exceeded maximum allowed tree depth");
    let sparse = format!(
        "{want}\nfilter sparse:oid={}",
        repo.write_object("blob", b"/nothing\n")
    );
    let reply = UploadPack::ours_after_shell(&repo, "ulimit -d 262144")
        .config("uploadpack.allowFilter")
        .fetch(&sparse);
    // The request is at fault, so the client gets the real reason, not a warning of corruption.
    assert!(
        reply.fatal.contains("takes too much work"),
        "{}",
        reply.fatal
    );
    assert!(reply.pack.is_empty());
    assert_eq!(reply.code, Some(128));
}

#[test]
fn objects_that_fsck_would_reject_are_served_byte_for_byte() {
    let (repo, _) = Repo::linear(1);
    let raw = |revision: &str| raw_id(&repo.id(revision));
    let entries = [
        &b"040000 z\0"[..],
        &raw("main:directory"),
        b"100664 a\0",
        &raw("main:file"),
        b"160000 module\0",
        &[7; 20],
    ];
    let tree = repo.write_object("tree", &entries.concat());
    let root = repo.write_object(
        "commit",
        b"tree 4b825dc642cb6eb9a060e54bf8d69288fbee4904\nauthor nobody\ncommitter nobody <> never\n\n",
    );
    let tip = repo.write_object(
        "commit",
        format!("tree {tree}\nparent {root}\n\n").as_bytes(),
    );
    let sent = fetch(&repo, &format!("want {tip}")).sent_objects(&repo);
    assert_eq!(sent, repo.objects(&tip));
    assert_eq!(sent.len(), 7);
}

#[test]
fn a_blob_larger_than_the_heap_streams_from_a_file_and_from_a_pack() {
    let repo = Repo::new();
    let path = repo.at_home().write("zeros", "");
    std::fs::File::options()
        .write(true)
        .open(&path)
        .unwrap()
        .set_len(160 << 20)
        .unwrap();
    let blob = repo.git(&format!("hash-object -w {}", path.display()));
    let commit = repo.commit_tree(
        &repo.git_with_input("mktree", format!("100644 blob {blob}\tzeros\n").as_bytes()),
    );
    for step in [
        "count-objects",
        "-c pack.compression=0 -c core.bigFileThreshold=1m repack -ad",
    ] {
        repo.git(step);
        assert_eq!(
            UploadPack::ours_after_shell(&repo, "ulimit -d 65536")
                .fetch(&format!("want {commit}"))
                .sent_objects(&repo),
            repo.objects("main")
        );
    }
}

#[test]
fn there_may_be_more_packs_than_descriptors() {
    let repo = Repo::new();
    let script: String = (1..=60)
        .map(|number| commit_line(number) + "checkpoint\n")
        .collect();
    repo.git_with_input(
        "-c fastimport.unpackLimit=0 fast-import --quiet",
        script.as_bytes(),
    );
    // Some objects are in two packs.
    repo.git_with_input(
        "pack-objects objects/pack/pack",
        repo.git("rev-list -2 main~30").as_bytes(),
    );
    assert_eq!(repo.files(".pack").len(), 61);
    assert_eq!(
        UploadPack::ours_after_shell(&repo, "ulimit -n 16")
            .fetch(&format!("want {}", repo.id("main")))
            .sent_objects(&repo),
        repo.objects("main")
    );
}

#[test]
fn clones_survive_repacks_and_ref_packing() {
    for layout in [RepoLayout::Loose, RepoLayout::Sha256Reftable] {
        let repo = random_repo(9, layout);
        let expected = repo.objects("main");
        let tags = repo.git("tag").lines().count();
        let want = format!("want {}", repo.id("main"));
        let finished = AtomicBool::new(false);
        let packs = std::thread::scope(|scope| {
            let cloner = scope.spawn(|| {
                let mut packs = std::collections::BTreeSet::new();
                while !finished.load(Ordering::Relaxed) || packs.is_empty() {
                    assert_eq!(
                        UploadPack::ours(&repo)
                            .call_v2("ls-refs", "ref-prefix refs/tags/")
                            .ok()
                            .lines
                            .len(),
                        tags + 1
                    );
                    packs.insert(fetch(&repo, &want).ok().pack);
                }
                packs
            });
            let maintenance = std::panic::catch_unwind(|| {
                for step in [
                    "repack -d",
                    "pack-refs --all",
                    "repack -adb",
                    "multi-pack-index write --bitmap",
                    "gc",
                ]
                .repeat(2)
                {
                    repo.add_commits("other", 1);
                    repo.git(step);
                }
            });
            finished.store(true, Ordering::Relaxed);
            maintenance.unwrap();
            cloner.join().unwrap()
        });
        for pack in &packs {
            assert_eq!(repo.objects_in_pack(pack, false), expected);
        }
    }
}

#[test]
fn a_large_stored_entry_does_not_stay_resident() {
    let repo = Repo::new();
    let tip = repo.add_random_files(1, 96 << 20);
    let blob = repo.id("main:noise/0");
    // The first want gets the stored pack as it is, and the second gets a newly written pack.
    for want in [tip, blob] {
        let mut command = UploadPack::ours(&repo).into_command(2, "");
        let mut server = command
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        let mut input = server.stdin.take().unwrap();
        input
            .write_all(&v2_request(
                &repo,
                "fetch",
                &format!("ofs-delta\nwant {want}\ndone"),
            ))
            .unwrap();
        let mut output = server.stdout.take().unwrap();
        assert_eq!(
            io::copy(&mut (&mut output).take(96 << 20), &mut io::sink()).unwrap(),
            96 << 20
        );
        let status = std::fs::read_to_string(format!("/proc/{}/status", server.id())).unwrap();
        let peak_kib: u64 = status
            .split("VmHWM:")
            .nth(1)
            .unwrap()
            .split_whitespace()
            .next()
            .unwrap()
            .parse()
            .unwrap();
        drop(input);
        io::copy(&mut output, &mut io::sink()).unwrap();
        assert!(
            server.wait().unwrap().success() && peak_kib < 72 << 10,
            "{peak_kib} KiB"
        );
    }
}
