//! `receive.fsckObjects` accepts and rejects the same objects as git, with the same message ids.

use crate::support::{RawPack, ReceivePack, Repo, ZERO, raw_id};

const PERSON: &str = "A <a@example.com> 1700000000 +0000";

/// A server that checks objects, with a valid blob and tree for the test objects to refer to.
struct FsckFixture {
    client: Repo,
    server: Repo,
    blob: String,
    tree: String,
}

impl FsckFixture {
    fn new() -> Self {
        let client = Repo::new();
        let server = client.init_sibling("target.git", "");
        server.git("config receive.fsckObjects true");
        // Declining every push keeps the server unchanged from one case to the next.
        server.write_script("hooks/pre-receive", "exit 1");
        let blob = server.write_object("blob", b"text");
        Self {
            tree: server.write_object("tree", &entry("100644", "file", &blob)),
            client,
            server,
            blob,
        }
    }

    /// Pushes `objects`, each a type and its content, to our server and to git's. Both must decide
    /// alike and report the message id `expected`, which is empty if there must be no message.
    #[track_caller]
    fn assert_message_id(&self, objects: &[(&str, &[u8])], expected: &str) {
        let ids: Vec<_> = objects
            .iter()
            .map(|(kind, data)| self.client.write_object(kind, data))
            .collect();

        let pack = objects
            .iter()
            .fold(RawPack::default(), |pack, (kind, data)| {
                pack.entry(RawPack::type_number(kind), data.len() as u64, b"", data)
            })
            .finish();
        let outcome = |push: ReceivePack<'_>| {
            let report = push
                .config("receive.unpackLimit=1")
                .send(&format!("{ZERO} {} refs/tags/trial", ids[0]), &pack);
            let id = report
                .messages
                .lines()
                .find_map(|line| line.split_once(": object ")?.1.split(": ").nth(1));
            (
                report.lines[0] == "unpack ok",
                id.unwrap_or_default().to_owned(),
            )
        };
        let ours = outcome(ReceivePack::ours(&self.server));
        let context = objects.last().unwrap().1.escape_ascii().to_string();
        assert_eq!(ours.1, expected, "{context}");
        assert_eq!(ours, outcome(ReceivePack::git(&self.server)), "{context}");
    }
}

/// Encodes one entry of a tree.
fn entry(mode: &str, name: &str, id: &str) -> Vec<u8> {
    [format!("{mode} {name}\0").as_bytes(), &raw_id(id)].concat()
}

#[test]
fn commits_and_tags_are_checked_as_in_git() {
    let fixture = FsckFixture::new();
    let commit = |rest: &str, expected| {
        fixture.assert_message_id(
            &[(
                "commit",
                format!("tree {}\n{rest}", fixture.tree).as_bytes(),
            )],
            expected,
        )
    };
    for (author, expected) in [
        (PERSON, ""),
        (" <> 0 -1230", ""),
        ("<a@example.com> 1 +0000", "missingNameBeforeEmail"),
        ("A> <a> 1 +0000", "badName"),
        ("A 1 +0000", "missingEmail"),
        ("A<a> 1 +0000", "missingSpaceBeforeEmail"),
        ("A <a<b> 1 +0000", "badEmail"),
        ("A <a>1 +0000", "missingSpaceBeforeDate"),
        ("A <a> 01 +0000", "zeroPaddedDate"),
        ("A <a> 99999999999999999999 +0000", "badDateOverflow"),
        ("A <a> -1 +0000", "badDate"),
        ("A <a> 1 +000", "badTimezone"),
        ("A <a> 1", "badDate"),
    ] {
        commit(
            &format!("author {author}\ncommitter {PERSON}\n\nmessage"),
            expected,
        );
    }
    commit(&format!("committer {PERSON}\n\n"), "missingAuthor");
    commit(
        &format!("author {PERSON}\nauthor {PERSON}\ncommitter {PERSON}\n\n"),
        "multipleAuthors",
    );
    commit(&format!("author {PERSON}\n\n"), "missingCommitter");
    commit(
        &format!("author {PERSON}\ncommitter {PERSON}\n\na\0b"),
        "nulInCommit",
    );
    commit(
        &format!("author {PERSON}\ncommitter {PERSON}\nx\0\n\n"),
        "nulInHeader",
    );
    commit(
        &format!("author {PERSON}\ncommitter {PERSON}"),
        "unterminatedHeader",
    );

    let tag = |rest: &str, expected| {
        fixture.assert_message_id(
            &[(
                "tag",
                format!("object {}\ntype blob\n{rest}", fixture.blob).as_bytes(),
            )],
            expected,
        )
    };
    tag(&format!("tag v1\ntagger {PERSON}\nextra x\n\n"), "");
    tag(&format!("tag v..1\ntagger {PERSON}\n\n"), "badTagName");
    tag("tag v1\n\nan old tag with no tagger", "missingTaggerEntry");
    tag("tag v1\ntagger A\n\n", "missingEmail");
}

#[test]
fn trees_are_checked_as_in_git() {
    let fixture = FsckFixture::new();
    let file = |name: &str| entry("100644", name, &fixture.blob);
    let directory = |name: &str| entry("40000", name, &fixture.tree);
    let link = |name: &str| entry("120000", name, &fixture.blob);
    for (entries, expected) in [
        (
            vec![
                file("a"),
                file("a.b"),
                directory("a.c"),
                directory("b"),
                file("b0"),
                file("git~2"),
                file("x.git"),
            ],
            "",
        ),
        (vec![file("a.b"), directory("a")], ""),
        (vec![file("b"), file("a")], "treeNotSorted"),
        (vec![directory("a"), file("a.b")], "treeNotSorted"),
        (vec![file("a"), file("a")], "duplicateEntries"),
        (
            vec![file("a"), file("a.1"), file("a.2"), directory("a")],
            "duplicateEntries",
        ),
        (vec![directory(".")], "hasDot"),
        (vec![directory("..")], "hasDotdot"),
        (vec![file("a/b")], "fullPathname"),
        (
            vec![entry("040000", "a", &fixture.tree)],
            "zeroPaddedFilemode",
        ),
        (vec![entry("100664", "a", &fixture.blob)], "badFilemode"),
        (vec![entry("160000", "a", ZERO)], "nullSha1"),
        (vec![file(&"n".repeat(4097))], "largePathname"),
        (vec![link(".gitignore")], "gitignoreSymlink"),
        (vec![link(".MAILMAP")], "mailmapSymlink"),
        (vec![link(".gitattributes")], "gitattributesSymlink"),
        (vec![directory(".gitmodules")], "gitmodulesBlob"),
    ] {
        fixture.assert_message_id(&[("tree", &entries.concat())], expected);
    }
    for name in [
        ".git",
        ".GIT",
        ".git .",
        "GIT~1",
        ".git::$INDEX_ALLOCATION",
        "a\\.git",
        ".g\u{200c}it",
        "\u{feff}.git",
    ] {
        fixture.assert_message_id(&[("tree", &directory(name))], "hasDotgit");
    }
    for name in [
        ".gitmodules",
        ".GitModules .",
        "GITMOD~4",
        "gi7eba~9",
        "gi7e~123",
        "~1000000",
        ".gitmodules:x",
        "a\\.gitmodules",
        ".git\u{202a}modules",
    ] {
        fixture.assert_message_id(&[("tree", &link(name))], "gitmodulesSymlink");
    }
}

#[test]
fn gitmodules_and_gitattributes_are_checked_as_in_git() {
    let fixture = FsckFixture::new();
    let file = |name: &str, text: &str, expected| {
        let tree = entry(
            "100644",
            name,
            &fixture.client.write_object("blob", text.as_bytes()),
        );
        fixture.assert_message_id(&[("tree", &tree), ("blob", text.as_bytes())], expected);
    };
    for (text, expected) in [
        (
            "[submodule \"a\"]\npath = a\nurl = ../a\nupdate = rebase",
            "",
        ),
        ("[submodule \"../a\"]\npath = a", "gitmodulesName"),
        ("[submodule \"a\\\\..\"]\npath = a", "gitmodulesName"),
        ("[submodule \"a\"]\npath = -a", "gitmodulesPath"),
        ("[Submodule \"a\"]\nUpdate = !run", "gitmodulesUpdate"),
        ("[broken", "gitmodulesParse"),
        ("[submodule \"a\"]\npath = -a\n[broken", "gitmodulesPath"),
    ] {
        file(".gitmodules", text, expected);
    }
    let url = |url: &str, expected| {
        file(
            ".gitmodules",
            &format!("[submodule \"a\"]\nurl = {url}\n"),
            expected,
        )
    };
    for good in [
        "https://user@example.com:8443/a.git",
        "git@example.com:a",
        "ssh://example.com/a",
        "./a",
        "../../a",
        "/srv/a",
    ] {
        url(good, "");
    }
    for bad in [
        "-u./x",
        "./a%0a",
        "../../:x",
        "../..//x",
        "https:///a",
        "http::example.com/a",
        "https://example.com/%0a",
        "git://example.com/%0a",
    ] {
        url(bad, "gitmodulesUrl");
    }
    file(".gitattributes", &"a".repeat(2047), "");
    file(
        ".gitattributes",
        &"a".repeat(2048),
        "gitattributesLineLength",
    );
}

#[test]
fn severities_and_the_skip_list_can_let_an_object_through() {
    let FsckFixture {
        client,
        server,
        tree,
        ..
    } = FsckFixture::new();
    let commit = client.write_object(
        "commit",
        format!("tree {tree}\nauthor A\ncommitter {PERSON}\n\n").as_bytes(),
    );
    let pack = RawPack::default().object(&client, &commit).finish();
    let with = |settings: &str| {
        ReceivePack::ours(&server)
            .config(settings)
            .send(&format!("{ZERO} {commit} refs/heads/main"), &pack)
    };
    let passes = ["pre-receive hook declined"];
    with("").assert_unpack_failed("fsck error");
    with("fsck.missingEmail=ignore").assert_unpack_failed("fsck error");
    with("receive.fsck.nulInHeader=warn").assert_unpack_failed("Cannot demote nulinheader to warn");
    with("receive.fsck.skipList=absent")
        .assert_unpack_failed("could not open object name list: absent");
    let warned = with("receive.fsck.missingEmail=warn");
    assert!(
        warned.ref_statuses() == passes
            && warned
                .messages
                .starts_with(&format!("warning: object {commit}: missingEmail: "))
    );
    server.write(
        "skip",
        format!(
            "\u{feff}# known\r\n\r\n  {} # old\r\n",
            commit.to_uppercase()
        ),
    );
    for settings in [
        "receive.fsck.missingEmail=ignore",
        "receive.fsck.skipList=skip",
        "receive.fsckObjects=false transfer.fsckObjects=true",
    ] {
        let report = with(settings);
        assert!(
            report.ref_statuses() == passes && report.messages.is_empty(),
            "{settings}"
        );
    }
}
