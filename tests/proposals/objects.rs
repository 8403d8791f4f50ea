//! The object protocol, which transfers one loose object at a time: `git-object-server` and
//! `git-object-client`.

use std::io::Read;

use super::put_under_policy;
use crate::fronts::through_shell;
use crate::support::{Finished, Repo, RepoLayout, Run, UNKNOWN, ZERO, random_repo};

const SERVER: &str = env!("CARGO_BIN_EXE_git-object-server");
const CLIENT: &str = env!("CARGO_BIN_EXE_git-object-client");

/// Runs the server with `input`, and returns its exit code and output.
fn talk(repo: &Repo, input: impl AsRef<[u8]>) -> (Option<i32>, String) {
    let finished = repo
        .program(SERVER, ".")
        .env("PATH", "/nonexistent")
        .run(input.as_ref());
    (finished.code, String::from_utf8(finished.stdout).unwrap())
}

/// Runs the client in `repo` against our server.
fn client(repo: &Repo, words: &str) -> Finished {
    repo.program(CLIENT, &format!("--exec={SERVER} {words}"))
        .run(b"")
}

/// The answer to `send ID`, from the loose file that git wrote.
fn sending(repo: &Repo, id: &str) -> Vec<u8> {
    let loose = std::fs::read(repo.loose_path(id)).unwrap();
    [format!("send {id} {:x}\n", loose.len()).into_bytes(), loose].concat()
}

/// Creates a server with one commit, and a client with one more. Returns the client, the server,
/// the common commit, and the new commit with its tree and blob.
fn one_commit_apart() -> (Repo, Repo, String, [String; 3]) {
    let (client, commits) = Repo::linear(1);
    let server = client.init_sibling("target.git", "");
    server.git("fetch ../server.git main:main");
    let blob = client.write_object("blob", b"new\n");
    let tree = client.git_with_input(
        "mktree",
        format!("{}\n100644 blob {blob}\tnew\n", client.git("ls-tree main")).as_bytes(),
    );
    let commit = client.git(&format!("commit-tree -p main -m next {tree}"));
    client.git(&format!("update-ref refs/heads/main {commit}"));
    (client, server, commits[0].clone(), [commit, tree, blob])
}

#[test]
fn refs_and_objects_are_read_byte_for_byte() {
    let (repo, commits) = Repo::linear(2);
    repo.git("tag v1 main~1");
    let expected = format!(
        "head main {1}\nhead refs/tags/v1 {0}\nhead HEAD {1}\nerror v1 02 not found\nerror ../config 02 not found\n\
         error {UNKNOWN} 02 not found\nerror - 01 unknown command 'get main'\nerror - 01 unknown command 'send 12'\nhead main {1}\n",
        commits[0], commits[1]
    );
    let asked = format!(
        "head main\nhead refs/tags/v1\nhead HEAD\nhead v1\nhead ../config\nsend {UNKNOWN}\nget main\nsend 12\nhead main\n"
    );
    assert_eq!(talk(&repo, asked), (Some(0), expected));

    let blob = repo.id("main:file");
    let answer = repo
        .program(SERVER, ".")
        .run(format!("send {blob}\n").as_bytes())
        .stdout;
    let (line, loose) = answer.split_at(answer.iter().position(|&byte| byte == b'\n').unwrap() + 1);
    assert_eq!(line, format!("send {blob} {:x}\n", loose.len()).as_bytes());
    let mut object = String::new();
    flate2::read::ZlibDecoder::new(loose)
        .read_to_string(&mut object)
        .unwrap();
    assert_eq!(object, "blob 7\0main 1\n");
    assert_eq!(
        talk(&repo, "a".repeat(9000)),
        (
            Some(128),
            "error - 01 a line may have at most 8192 bytes\n".into()
        )
    );
}

#[test]
fn only_what_visible_refs_reach_is_served() {
    let (repo, _) = Repo::linear(1);
    let hidden = repo.add_commits("secret", 1).remove(0);
    let dangling = repo.write_object("blob", b"dangling");
    repo.git("config transfer.hideRefs refs/heads/secret");
    let expected = format!(
        "error secret 02 not found\nerror {hidden} 02 not found\nerror {dangling} 02 not found\n"
    );
    assert_eq!(
        talk(
            &repo,
            format!("head secret\nsend {hidden}\nsend {dangling}\n")
        )
        .1,
        expected
    );
    assert_eq!(
        talk(&repo, format!("head secret {hidden} {ZERO}\n")).1,
        "error secret 07 deny deleting a hidden ref\n"
    );
}

#[test]
fn an_update_asks_only_for_missing_objects_in_nested_requests() {
    let (client, server, old, [commit, tree, blob]) = one_commit_apart();
    let update = format!("head main {old} {commit}\n").into_bytes();
    let more =
        format!("head topic {ZERO} {old}\nhead topic {old} {ZERO}\nhead main\n").into_bytes();
    let input = [
        update,
        sending(&client, &commit),
        sending(&client, &tree),
        sending(&client, &blob),
        more,
    ]
    .concat();
    let expected = format!(
        "send {commit}\nsend {tree}\nsend {blob}\nexists {blob}\nexists {tree}\nexists {commit}\nhead main {commit}\n\
         head topic {old}\nhead topic {ZERO}\nhead main {commit}\n"
    );
    assert_eq!(talk(&server, input), (Some(0), expected));
    assert_eq!(server.refs(), client.refs());
    server.assert_intact();
}

#[test]
fn an_object_that_no_ref_reaches_is_used_but_not_trusted() {
    for is_strict in [false, true] {
        let (client, server, old, [commit, tree, blob]) = one_commit_apart();
        server.git(&format!("config packwire.strictWants {is_strict}"));
        server.write(
            server.loose_path(&tree),
            std::fs::read(client.loose_path(&tree)).unwrap(),
        );
        let sent: Vec<_> = [&commit, &tree, &blob]
            .into_iter()
            .filter(|id| is_strict || **id != tree)
            .collect();
        let input = sent.iter().fold(
            format!("head main {old} {commit}\n").into_bytes(),
            |input, id| [input, sending(&client, id)].concat(),
        );
        let answer = talk(&server, input).1;
        assert_eq!(
            answer
                .lines()
                .filter_map(|line| line.strip_prefix("send "))
                .collect::<Vec<_>>(),
            sent
        );
        assert_eq!(server.id("main"), commit);
    }
}

#[test]
fn each_fault_has_its_code_and_changes_nothing() {
    let (client, server, old, [commit, tree, _]) = one_commit_apart();
    let before = server.files("");
    let update = format!("head main {old} {commit}\n");
    let good = sending(&client, &commit);
    let loose = std::fs::read(client.loose_path(&commit)).unwrap();
    let framed =
        |len: usize, bytes: &[u8]| [format!("send {commit} {len:x}\n").as_bytes(), bytes].concat();
    let other = std::fs::read(client.loose_path(&tree)).unwrap();
    for (answer, fault) in [
        (framed(other.len(), &other), "04 it does not match its id"),
        (
            framed(loose.len() - 9, &loose),
            "04 its length is not the declared one",
        ),
        (
            framed(loose.len() + 1, &[&loose[..], b"\n"].concat()),
            "04 its length is not the declared one",
        ),
        (framed(5, b"hello"), "04 it is not a zlib stream"),
        (
            good[..good.len() - 9].to_vec(),
            "0a the remote end hung up unexpectedly",
        ),
        (Vec::new(), "0a the remote end hung up unexpectedly"),
        (
            format!("send {commit} +1\n").into(),
            &format!("01 bad line 'send {commit} +1'"),
        ),
        (
            sending(&client, &tree),
            &format!("01 unexpected line 'send {tree} {:x}'", other.len()),
        ),
    ] {
        assert_eq!(
            talk(&server, [update.as_bytes(), &answer].concat()),
            (
                Some(128),
                format!("send {commit}\nerror {commit} {fault}\n")
            )
        );
    }
    assert_eq!(
        talk(&server, format!("head main {UNKNOWN} {commit}\n")).1,
        format!("error main 05 it is at {old}\n")
    );
    assert_eq!(
        talk(&server, format!("head main {ZERO} {old}\n")).1,
        format!("error main 05 it is at {old}\n")
    );
    assert_eq!(
        talk(&server, format!("head a..b {ZERO} {old}\n")).1,
        "error a..b 07 funny refname\n"
    );
    assert_eq!(server.files(""), before);

    for (setting, reason) in [
        ("receive.maxInputSize", "receive.maxInputSize is 50"),
        ("packwire.maxObjectSize", "packwire.maxObjectSize is 50"),
    ] {
        server.git(&format!("config {setting} 50"));
        let answer = talk(&server, [update.as_bytes(), &good].concat()).1;
        assert!(
            answer.contains(&format!("error {commit} 08 ")) && answer.contains(reason),
            "{answer}"
        );
        server.git(&format!("config --unset {setting}"));
    }
}

#[test]
fn a_locked_ref_is_named_in_either_format() {
    for (format, lock) in [
        ("files", "refs/heads/new.lock"),
        ("reftable", "reftable/tables.list.lock"),
    ] {
        let repo = Repo::init(&format!("--ref-format={format}"));
        let tip = repo.add_commits("main", 1).remove(0);
        let lock = repo.write(lock, "");
        assert_eq!(
            talk(&repo, format!("head new {ZERO} {tip}\n")).1,
            "error new 06 it is locked\n"
        );
        assert!(lock.exists());
    }
}

#[test]
fn histories_go_both_ways_and_scripts_need_no_repository() {
    for (layout, options) in [
        (RepoLayout::Mixed, ""),
        (RepoLayout::Sha256Reftable, "--object-format=sha256"),
    ] {
        let source = random_repo(2, layout);
        let server = source.init_sibling("target.git", options);
        let copy = source.init_sibling("copy.git", options);
        for (revision, name) in [
            ("main~9", "main"),
            ("main", "main"),
            ("nested", "refs/tags/nested"),
        ] {
            assert_eq!(
                client(&source, &format!("../target.git push {revision} {name}")).ok(),
                source.id(revision)
            );
            copy.git(&format!(
                "update-ref refs/fetched {}",
                client(&copy, &format!("../target.git fetch {name}")).ok()
            ));
            assert_eq!(copy.objects("refs/fetched"), source.objects(revision));
        }
        client(&source, "../target.git push main~1 main").fails_with("not be a fast-forward");
        client(&source, "../target.git push --force main~1 main").ok();
        server.assert_intact();
        copy.assert_intact();

        let home = source.at_home();
        let [old, new] = ["main~1", "main~2"].map(|revision| source.id(revision));
        assert_eq!(client(&home, "target.git head main").ok(), old);
        assert_eq!(
            client(&home, &format!("target.git get {old}")).ok(),
            source.git("cat-file commit main~1")
        );
        client(&home, &format!("target.git head main {new} {old}")).fails_with("error 05 for main");
        client(&home, &format!("target.git head main {old} {new}")).ok();
        assert_eq!(server.id("main"), new);
        client(&home, "target.git fetch main").fails_with("not a git repository");
    }
}

#[test]
fn a_deep_history_and_a_large_blob_need_little_stack() {
    let source = Repo::new();
    let commits: String = (0..5000)
        .map(|number| format!("commit refs/heads/main\ncommitter t <t> {number} +0000\ndata 0\n"))
        .collect();
    source.git_with_input("fast-import --quiet", commits.as_bytes());
    let tip = source.add_random_files(1, 17 << 20);
    let server = source.init_sibling("target.git", "");
    source
        .program(CLIENT, "")
        .arg(format!("--exec=ulimit -s 256; {SERVER}"))
        .args(["../target.git", "push", "main", "main"])
        .run(b"")
        .ok();
    assert_eq!(server.id("main"), tip);
    server.assert_intact();
}

#[test]
fn a_lying_server_gets_nothing_and_leaves_nothing() {
    let (repo, _) = Repo::linear(1);
    let secret = repo.write_object("blob", b"secret");
    let empty = repo.init_sibling("empty.git", "");
    let lying = |repo: &Repo, script: &[u8], words: &str| {
        let exec = format!(
            "--exec=cat {}; cat >~/heard; :",
            repo.at_home().write("script", script).display()
        );
        repo.program(CLIENT, "")
            .arg(exec)
            .args(words.split(' '))
            .run(b"")
    };
    lying(
        &repo,
        format!("error main 02 not found\nsend {secret}\n").as_bytes(),
        ". push main main",
    )
    .fails_with("not part of what is pushed");
    assert!(
        std::fs::read_to_string(repo.home().join("heard"))
            .unwrap()
            .ends_with(&format!("error {secret} 02 the client does not have it\n"))
    );

    let wrong = [
        format!("head main {UNKNOWN}\nsend {UNKNOWN}").as_bytes(),
        &sending(&repo, &secret)[45..],
    ]
    .concat();
    lying(&empty, &wrong, ". fetch main").fails_with("it does not match its id");
    assert_eq!(empty.files("").len(), 2, "only HEAD and config");
}

#[test]
fn the_shell_offers_the_protocol_only_when_enabled_and_under_the_policy() {
    let (source, server, old, [commit, ..]) = one_commit_apart();
    put_under_policy(&source);
    let log = source.enable_audit_log();
    let over_ssh = |flags: &str, words: &str| {
        let stand_in = through_shell(&source, flags, "");
        source
            .program(CLIENT, &format!("host:target {words}"))
            .envs(
                stand_in
                    .get_envs()
                    .map(|(name, value)| (name, value.unwrap())),
            )
            .run(b"")
    };
    over_ssh("--user ann", "head main").fails_with("unrecognized command");
    source.set_global_config("packwire.objectProtocol", "true");
    assert_eq!(over_ssh("--user bob", "head main").ok(), old);
    over_ssh("--user eve", "head main").fails_with("error 02");
    over_ssh("--user bob", "push main main")
        .fails_with("error 03 for main: bob may not write 'target'");
    over_ssh("--user ann --fetch-only", "push main main")
        .fails_with("error 03 for main: this key or account may only fetch");
    over_ssh("--user ann", "push main refs/tags/a")
        .fails_with("error 07 for refs/tags/a: ann may not create 'refs/tags/a'");

    let hook = server.write_script("hooks/pre-receive", "echo not today; exit 1");
    let before = server.files("");
    let declined = over_ssh("--user ann", "push main main");
    assert!(declined.stderr.contains("not today"));
    declined.fails_with("error 07 for main: pre-receive hook declined");
    assert_eq!(server.files(""), before);
    std::fs::remove_file(hook).unwrap();
    over_ssh("--user ann", "push main main").ok();
    let line = log().pop().unwrap();
    assert_eq!(
        [&line["service"], &line["user"], &line["refs"][0]["new"]],
        ["object-update", "ann", &commit]
    );
    server.assert_intact();
}
