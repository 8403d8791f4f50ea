//! The `export-subst` attribute in archives: placeholders expand as in git, or the request is
//! refused.

use super::archive::{assert_same, commit, ours};
use crate::support::{Repo, RepoLayout, random_repo};

/// Points the branch `release` at a new commit with `parents`. Its file `version` holds `template`
/// and has the attribute `export-subst`.
fn release(repo: &Repo, parents: &str, template: &str) {
    let files = [
        (".gitattributes", "version export-subst\n"),
        ("version", template),
        (
            ".mailmap",
            "Proper <proper@example.com> <AUTHOR@example.com>\n",
        ),
    ];
    let lines = files.map(|(name, text)| {
        format!(
            "100644 blob {}\t{name}\n",
            repo.write_object("blob", text.as_bytes())
        )
    });
    let tree = repo.git_with_input("mktree", lines.concat().as_bytes());
    let parents: String = parents
        .split_whitespace()
        .map(|parent| format!("parent {}\n", repo.id(parent)))
        .collect();
    let people = "author an author <author@example.com> 1900000000 -0330\ncommitter test <test@example.com> 1900003600 +0000";
    let text =
        format!("tree {tree}\n{parents}{people}\n\n\n[Fix] one..two  \nthings.\n\n\nBody\n\nend\n");
    repo.git(&format!(
        "update-ref refs/heads/release {}",
        repo.write_object("commit", text.as_bytes())
    ));
}

#[test]
fn placeholders_are_filled_in_as_by_git() {
    let (repo, _) = Repo::linear(2);
    let placeholders = "H h T t P p an aN ae aE al aL ad aD at ai aI as cn cN ce cd cD ct ci cI cs d D e s f b B n % m x41 xZ z gd \
        Cred C(bold) +s +e -e -z +% (decorate) (decorate:prefix=[,suffix=%x29,separator=%x2C,tag=,pointer=>) (describe) (describe) (other)";
    let template: String = placeholders
        .split_whitespace()
        .map(|name| format!("$Format:\n%{name}|$\n"))
        .collect();
    release(
        &repo,
        "main main~1",
        &format!("{template}$Format:a% s% e%$ $Format:open"),
    );
    for words in [
        "tag -a -m note v1 main~1",
        "tag light release",
        "update-ref refs/pull/1/head release",
        "update-ref refs/remotes/a/b release",
    ] {
        repo.git(words);
    }
    for words in [
        "branch other release",
        "symbolic-ref HEAD refs/heads/release",
        "tag -a -m note v2 release",
        "config core.abbrev 12",
    ] {
        repo.git(words);
        assert_same(&repo, "release");
    }
    assert_same(&repo, "--mtime=2020-02-03T04:05:06+0100 release:");
}

#[test]
fn describe_finds_gits_tag_in_tangled_histories() {
    for seed in 0..3 {
        let repo = random_repo(seed, RepoLayout::Bitmap);
        for (number, id) in repo
            .git("rev-list --all")
            .lines()
            .step_by(11)
            .enumerate()
            .skip(1)
        {
            repo.git(&format!("tag light-{number} {id}"));
        }
        for (parents, options) in [
            ("main", ""),
            ("next topic/a", ":tags"),
            ("topic/b~3", ":tags=true,match=light*,abbrev=9"),
            ("main~9", ":exclude=*0,abbrev=0"),
            ("main", ":match=none"),
        ] {
            release(&repo, parents, &format!("$Format:%(describe{options})$"));
            assert_same(&repo, "release");
        }
    }
}

#[test]
fn unsupported_placeholders_and_encodings_are_refused() {
    let repo = Repo::new();
    for placeholder in ["%ar", "%G?", "%w(20)", "%<(9)", "%(trailers)", "%N"] {
        release(&repo, "", &format!("$Format:{placeholder}$"));
        ours(&repo, "release").fails_with("is not supported");
    }
    commit(
        &repo,
        &[
            (
                "644",
                ".gitattributes",
                b"a working-tree-encoding=CP1252//TRANSLIT\n",
            ),
            ("644", "a", b"a"),
        ],
    );
    ours(&repo, "main").fails_with("the encoding 'CP1252//TRANSLIT' is not supported");
}

#[test]
fn the_expansion_of_a_template_is_bounded() {
    let repo = Repo::new();
    release(&repo, "", &format!("$Format:{}$", "%B".repeat(100)));
    let long = repo.git_with_input("commit-tree release:", &vec![b'x'; 1 << 20]);
    repo.git(&format!("update-ref refs/heads/release {long}"));
    ours(&repo, "release").fails_with("may add at most 64 MiB");
    // Each `%-e` takes away the line ends that `%B` has just added.
    release(&repo, "", &format!("$Format:{}$", "%B%-e".repeat(100)));
    let blank = repo.git_with_input("commit-tree release:", &vec![b'\n'; 1 << 20]);
    repo.git(&format!("update-ref refs/heads/release {blank}"));
    ours(&repo, "release").fails_with("may add at most 64 MiB");

    let styles = |count: usize| {
        (0..40)
            .map(|n| format!("$Format:%(decorate:tag={})$", n % count))
            .collect::<String>()
    };
    release(&repo, "", &styles(16));
    assert_same(&repo, "release");
    release(&repo, "", &styles(17));
    ours(&repo, "release").fails_with("at most 16 styles");

    let of_len = |len: usize| {
        format!(
            "$Format:%(decorate:tag={})$",
            "x".repeat(len - "(decorate:tag=)".len())
        )
    };
    release(&repo, "", &of_len(1024));
    assert_same(&repo, "release");
    release(&repo, "", &of_len(1025));
    ours(&repo, "release").fails_with("at most 1024 bytes");
}

#[test]
fn a_commit_in_another_encoding_is_shown_as_by_git() {
    let repo = Repo::new();
    release(
        &repo,
        "",
        "$Format:%h$ $Format:%an|%e|%s|%B$ é $Format:%H%n$ $Format:%s$ é",
    );
    let tree = repo.id("release:");
    for (encoding, text) in [
        ("latin-1", &b"caf\xe9"[..]),
        ("windows-1251", b"\xe4\xe0"),
        ("CP1252", b"no such byte \x81"),
        ("Shift_JIS", b"\x93\xfa\x96\x7b \\"),
        ("ISO-2022-JP", b"\x1b$BF|K\\\x1b(B"),
        ("no-such", b"\xe9"),
    ] {
        let rest = format!(
            " <a@example.com> 1 +0000\ncommitter b <b@example.com> 1 +0000\nencoding {encoding}\n\n"
        );
        let commit = [
            format!("tree {tree}\nauthor ").as_bytes(),
            text,
            rest.as_bytes(),
            text,
            b"\n",
        ]
        .concat();
        repo.git(&format!(
            "update-ref refs/heads/release {}",
            repo.write_object("commit", &commit)
        ));
        assert_same(&repo, "release");
    }
}
