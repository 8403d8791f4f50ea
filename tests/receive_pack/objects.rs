//! What a valid push stores: packs, indexes, loose objects and their modes, and the maintenance
//! that follows.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::time::{Duration, SystemTime};

use super::{FORMATS, client_and_server};
use crate::support::{
    RECEIVE_PACK, RawPack, ReceivePack, Repo, RepoLayout, Run, ZERO, random_repo,
};

/// Asserts that each pack of `repo` has the name, index and reverse index that `git index-pack`
/// gives it.
fn assert_indexes_match_gits(repo: &Repo) {
    let packs = repo.files(".pack");
    assert!(!packs.is_empty());
    for (number, pack) in packs.iter().enumerate() {
        let copy = repo
            .at_home()
            .write(format!("copy-{number}.pack"), fs::read(pack).unwrap());
        let name = repo.git(&format!("index-pack {}", copy.display()));
        assert!(pack.ends_with(format!("pack-{name}.pack")));
        for extension in ["idx", "rev"] {
            assert!(
                fs::read(pack.with_extension(extension)).unwrap()
                    == fs::read(copy.with_extension(extension)).unwrap(),
                "{extension}"
            );
        }
    }
}

#[test]
fn stock_git_pushes_random_histories_in_steps_with_no_git_on_the_server() {
    for (seed, layout, settings) in [
        (1, RepoLayout::Bitmap, "receive.unpackLimit=1"),
        (
            2,
            RepoLayout::Loose,
            "receive.unpackLimit=1 repack.useDeltaBaseOffset=false",
        ),
        (3, RepoLayout::Mixed, "receive.unpackLimit=9999"),
        (
            4,
            RepoLayout::Sha256Reftable,
            "receive.unpackLimit=60 transfer.fsckObjects=true",
        ),
    ] {
        let client = random_repo(seed, layout);
        let server = client.init_sibling(
            "target.git",
            if layout == RepoLayout::Sha256Reftable {
                "--object-format=sha256 --ref-format=reftable"
            } else {
                ""
            },
        );
        for setting in settings.split(' ') {
            server.git(&format!("config {}", setting.replace('=', " ")));
        }
        for what in ["tag-20", "tag-30", "tag-70", "--mirror"] {
            let mut push = client.git_command(&format!("push {} {what}", server.path.display()));
            push.arg(format!("--receive-pack=PATH=/nonexistent '{RECEIVE_PACK}'"))
                .run(b"")
                .ok();
            server.assert_intact();
        }
        assert_eq!(server.refs(), client.refs());
        if settings.contains("9999") {
            assert!(server.files(".pack").is_empty());
        } else {
            assert_indexes_match_gits(&server);
        }
    }
}

#[test]
fn a_thin_pack_is_completed_above_and_below_the_unpack_limit() {
    for limit in [1, 100] {
        let server = Repo::new();
        let base = server.write_object("blob", b"0123456789");
        let [middle, top] = ["012345678x", "012345678y"]
            .map(|text| server.git_with_input("hash-object --stdin", text.as_bytes()));
        // The base of the first delta is the second, whose own base is in the repository.
        let pack = RawPack::default()
            .ref_delta(&middle, b"\x0a\x0a\x90\x09\x01y")
            .ref_delta(&base, b"\x0a\x0a\x90\x09\x01x")
            .finish();
        let report = ReceivePack::ours(&server)
            .config(&format!("receive.unpackLimit={limit}"))
            .send(&format!("{ZERO} {top} refs/tags/top"), &pack);
        assert_eq!(report.ref_statuses(), ["ok"]);
        fs::remove_file(server.loose_path(&base)).unwrap();
        assert_eq!(server.git("cat-file blob top"), "012345678y");
        if limit == 1 {
            assert_eq!(
                report.messages,
                "Resolving deltas: 100% (2/2), completed with 1 local object.\n"
            );
            assert_indexes_match_gits(&server);
        }
    }
}

#[test]
fn a_blob_larger_than_the_heap_is_received_loose_and_packed() {
    let client = Repo::new();
    let path = client.at_home().write("zeros", "");
    fs::File::options()
        .write(true)
        .open(&path)
        .unwrap()
        .set_len(160 << 20)
        .unwrap();
    let blob = client.git(&format!(
        "-c core.bigFileThreshold=1m -c pack.compression=1 hash-object -w {}",
        path.display()
    ));
    let pack = client.thin_pack(&blob);
    for limit in [1, 100] {
        let server = client.init_sibling(&format!("target-{limit}.git"), "");
        let push = ReceivePack::ours_after_shell(&server, "ulimit -d 65536")
            .config(&format!("receive.unpackLimit={limit}"));
        assert_eq!(
            push.send(&format!("{ZERO} {blob} refs/tags/big"), &pack)
                .ref_statuses(),
            ["ok"]
        );
        server.assert_intact();
    }
}

#[test]
fn deltas_too_large_or_too_late_for_the_first_pass_are_resolved() {
    let client = Repo::new();
    let mut rng = fastrand::Rng::with_seed(1);
    let mut script = String::new();
    let text: String = (0..5 << 20)
        .map(|_| {
            if rng.u8(..) == 0 {
                rng.alphanumeric()
            } else {
                'x'
            }
        })
        .collect();
    for version in 0..3 {
        script += &format!(
            "commit refs/heads/main\ncommitter test <test@example.com> 1700000000 +0000\ndata 0\nM 644 inline big\ndata <<.\n{text}{version}\n.\n"
        );
    }
    client.git_with_input(
        "-c fastimport.unpackLimit=0 fast-import --quiet",
        script.as_bytes(),
    );
    let server = client.init_sibling("target.git", "");
    let report = ReceivePack::ours(&server)
        .config("receive.unpackLimit=1")
        .send(
            &format!("{ZERO} {} refs/heads/main", client.id("main")),
            &client.thin_pack("main"),
        );
    assert!(
        report.ref_statuses() == ["ok"] && report.messages.contains("(2/2)"),
        "{}",
        report.messages
    );
    assert_indexes_match_gits(&server);
}

#[test]
fn an_existing_loose_object_is_freshened() {
    let (client, commits, server) = client_and_server(1, "");
    let path = server.loose_path(&server.write_object("blob", b"main 0\n"));
    let long_ago = SystemTime::UNIX_EPOCH + Duration::from_secs(1_000_000);
    fs::File::open(&path)
        .unwrap()
        .set_modified(long_ago)
        .unwrap();
    assert_eq!(
        ReceivePack::ours(&server)
            .send(
                &format!("{ZERO} {} refs/heads/main", commits[0]),
                &client.thin_pack("main")
            )
            .ref_statuses(),
        ["ok"]
    );
    assert_ne!(path.metadata().unwrap().modified().unwrap(), long_ago);
}

#[test]
fn shared_repository_decides_every_mode() {
    for format in FORMATS {
        for (setting, read_only, writable, directory) in [
            ("group", 0o440, 0o660, 0o2770),
            ("all", 0o444, 0o664, 0o2775),
            ("0640", 0o440, 0o640, 0o2750),
            ("umask", 0o400, 0o600, 0o700),
        ] {
            let (client, commits, server) = client_and_server(2, format);
            let before = server.files("");
            let settings = format!(
                "core.sharedRepository={setting} core.logAllRefUpdates=always receive.updateServerInfo"
            );
            for (limit, revisions, name, tip) in [
                (1, "main~1", "a/b", &commits[0]),
                (100, "main ^main~1", "c/d", &commits[1]),
            ] {
                let push = ReceivePack::ours_after_shell(&server, "umask 077")
                    .config(&format!("{settings} receive.unpackLimit={limit}"));
                assert_eq!(
                    push.send(
                        &format!("{ZERO} {tip} refs/heads/{name}"),
                        &client.thin_pack(revisions)
                    )
                    .ref_statuses(),
                    ["ok"]
                );
            }
            let mode =
                |path: &std::path::Path| path.metadata().unwrap().permissions().mode() & 0o7777;
            for path in server
                .files("")
                .iter()
                .filter(|path| !before.contains(path))
            {
                let is_object =
                    path.starts_with(server.path.join("objects")) && !path.ends_with("info/packs");
                assert_eq!(
                    mode(path),
                    if is_object { read_only } else { writable },
                    "{setting} {}",
                    path.display()
                );
            }
            assert_eq!(
                mode(server.loose_path(&commits[1]).parent().unwrap()),
                directory
            );
        }
    }
}

#[test]
fn server_info_matches_gits() {
    let (client, _, server) = client_and_server(40, "");
    client.git("tag -a -m tag v1 main");
    server.git("config receive.updateServerInfo true");
    client.push_to(&server, "--mirror").run(b"").ok();
    let read = || {
        ["info/refs", "objects/info/packs"]
            .map(|name| fs::read_to_string(server.path.join(name)).unwrap())
    };
    let ours = read();
    server.git("update-server-info --force");
    assert!(ours == read() && ours[0].contains("v1^{}") && ours[1].starts_with("P pack-"));
}

#[test]
fn maintenance_runs_when_due_unless_turned_off() {
    for (auto_gc, packs) in [(false, 3), (true, 1)] {
        let (client, _, server) = client_and_server(3, "");
        for setting in [
            &format!("receive.autogc {auto_gc}"),
            "receive.unpackLimit 1",
            "gc.auto 9999",
            "gc.autoPackLimit 2",
            "gc.autoDetach false",
            "maintenance.auto true",
            "maintenance.strategy gc",
        ] {
            server.git(&format!("config {setting}"));
        }
        for step in ["main~2", "main~1", "main"] {
            client
                .push_to(&server, &format!("{step}:refs/heads/main"))
                .run(b"")
                .ok();
        }
        assert_eq!(server.files(".pack").len(), packs);
    }
}

#[test]
fn maintenance_has_started_when_the_push_ends() {
    let (client, commits, server) = client_and_server(1, "");
    let older_git = r#"case $* in *--detach) echo usage >&2; exit 129; esac"#;
    for (number, (start, flags)) in [("", "--quiet --detach"), (older_git, "--quiet")]
        .into_iter()
        .enumerate()
    {
        let git = server.write_script(
            "programs/git",
            &format!("{start}\nsleep 0.2; echo \"$*\" >&2"),
        );
        let push = ReceivePack::ours_after_shell(
            &server,
            &format!("PATH={}:$PATH", git.parent().unwrap().display()),
        );
        let push = push.config("receive.autogc=true maintenance.auto=true");
        let report = push.send(
            &format!("{ZERO} {} refs/heads/{number}", commits[0]),
            &client.thin_pack("main"),
        );
        assert_eq!(report.messages, format!("maintenance run --auto {flags}\n"));
    }
}
