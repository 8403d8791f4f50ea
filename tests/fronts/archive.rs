//! `git-upload-archive`: its output must be git's byte for byte, and no request may cost unbounded
//! time or memory.

use crate::support::{Finished, Repo, Run, UPLOAD_ARCHIVE};

/// Points `main` at a new commit of `files`. Each is a mode, a path and the content, which for a
/// submodule is its commit's id.
pub(super) fn commit(repo: &Repo, files: &[(&str, &str, &[u8])]) {
    let mut script =
        b"commit refs/heads/main\ncommitter test <test@example.com> 1700000000 +0000\ndata 0\n"
            .to_vec();
    for (mode, path, content) in files {
        script.extend(match *mode {
            "160000" => format!("M {mode} {} {path}\n", content.escape_ascii()).into_bytes(),
            _ => [
                format!("M {mode} inline {path}\ndata {}\n", content.len()).as_bytes(),
                content,
                b"\n",
            ]
            .concat(),
        });
    }
    repo.git_with_input("fast-import --quiet --force", &script);
}

/// Runs `git archive --remote WORDS` against our server.
pub(super) fn ours(repo: &Repo, words: &str) -> Finished {
    repo.git_command(&format!(
        "archive --remote=. --exec={UPLOAD_ARCHIVE} {words}"
    ))
    .env("TZ", "XYZ-5:30")
    .run(b"")
}

/// Asserts that our server and git's give the same archive and the same messages.
#[track_caller]
pub(super) fn assert_same(repo: &Repo, words: &str) {
    let ours = ours(repo, words);
    let gits = repo
        .git_command(&format!("archive --remote=. {words}"))
        .env("TZ", "XYZ-5:30")
        .run(b"");
    assert_eq!(
        (ours.code, gits.code),
        (Some(0), Some(0)),
        "{words}: {} {}",
        ours.stderr,
        gits.stderr
    );
    if let Some(offset) =
        (0..=ours.stdout.len()).find(|&offset| ours.stdout.get(offset) != gits.stdout.get(offset))
    {
        let around = |bytes: &[u8]| {
            bytes[offset.saturating_sub(60)..bytes.len().min(offset + 60)]
                .escape_ascii()
                .to_string()
        };
        let advice = "compressed formats match only a git that is built with zlib, not zlib-ng";
        panic!(
            "{words} differs at {offset} ({advice}):\nours {}\ngit's {}",
            around(&ours.stdout),
            around(&gits.stdout)
        );
    }
    assert_eq!(ours.stderr, gits.stderr, "{words}");
}

/// A repository with every kind of tree entry, and paths around the length limits of a tar header.
fn repo_with_varied_files() -> Repo {
    let repo = Repo::new();
    let text: String = (0..40_000)
        .map(|number| format!("line {}\n", number * number % 9973))
        .collect();
    let noise: Vec<u8> = std::iter::repeat_with({
        let mut rng = fastrand::Rng::with_seed(1);
        move || rng.u8(..)
    })
    .take(70_000)
    .collect();
    let long = "n".repeat(101);
    let deep = format!("{0}/{0}/{0}/{0}/f", "d".repeat(77));
    let fits = "f".repeat(100);
    let splits = format!("{}/{}", "p".repeat(154), "q".repeat(100));
    commit(
        &repo,
        &[
            ("644", "text", text.as_bytes()),
            ("644", "noise", &noise),
            ("644", "empty", b""),
            ("644", "naïve", b"x"),
            ("755", "src/run.sh", b"#!/bin/sh\n"),
            ("644", "src/lib/a.c", b"a\n"),
            ("644", "src/lib/b.h", b"b\n"),
            ("644", "src.c", b"c\n"),
            ("644", "app/[id]/page.js", b"d\n"),
            ("644", &long, b"long"),
            ("644", &deep, b"deep"),
            ("644", &fits, b"fits"),
            ("644", &splits, b"splits"),
            ("120000", "link", b"text"),
            ("120000", "far", long.as_bytes()),
            (
                "160000",
                "vendor/module",
                crate::support::UNKNOWN.as_bytes(),
            ),
        ],
    );
    repo.git("tag -a -m note v1 main");
    repo
}

#[test]
fn every_format_matches_gits_byte_for_byte() {
    let repo = repo_with_varied_files();
    for format in [
        "tar", "tar.gz", "tgz -1", "tgz -9", "zip", "zip -0", "zip -9",
    ] {
        assert_same(&repo, &format!("--format={format} v1"));
    }
    for words in [
        "--list",
        "-v --prefix=a// HEAD src",
        "--prefix=a- main",
        "--pre b/c/ --no-verbose -- refs/heads/main",
        "--mtime=2020-02-03T04:05:06+0100 v1:src",
    ] {
        assert_same(&repo, words);
    }
    repo.git("config core.bigFileThreshold 5");
    for (umask, format) in [
        ("027", "tar"),
        ("user", "tar"),
        ("0", "zip"),
        ("0", "zip -0"),
    ] {
        repo.git(&format!("config tar.umask {umask}"));
        assert_same(&repo, &format!("--format={format} v1"));
    }
}

#[test]
fn a_zip_holds_more_than_65535_entries() {
    let repo = Repo::new();
    let tree = |mode: &str, id: &str, count| {
        repo.git_with_input(
            "mktree",
            (0..count)
                .map(|name| format!("{mode} {id}\t{name}\n"))
                .collect::<String>()
                .as_bytes(),
        )
    };
    repo.commit_tree(&tree(
        "040000 tree",
        &tree("160000 commit", crate::support::UNKNOWN, 256),
        256,
    ));
    assert_same(&repo, "--format=zip main");
}

#[test]
fn paths_select_as_in_git() {
    let repo = repo_with_varied_files();
    for paths in [
        "src",
        "src/",
        "src/.",
        "src/lib/..",
        "src/..",
        ":!s*/.",
        ".",
        "./src/lib text",
        "*.c",
        "src/*/b.?",
        ":(glob)*.c",
        ":(icase)SRC.C",
        "src :!*.h",
        ":!src",
        "vendor/module",
        ":/link",
        "app/[id]/*.js",
        ":(glob)**/lib/**",
        ":(glob)sr**/a.c",
        ":(glob)src/**/*.[!c]*",
        ":(icase)[R-T]RC/L*",
        "[[:alpha:]][]a-e-]x?",
        ":(literal)src/lib :!src/*/a.c",
    ] {
        assert_same(&repo, &format!("main {paths}"));
    }
    for (paths, reason) in [
        ("text absent", "did not match any files"),
        (":!*", "did not match"),
        (":(glob)/src", "outside"),
        ("sr", "did not match"),
        ("src.c/.", "did not match"),
        ("src.c/x/..", "did not match"),
        ("s*/.", "did not match"),
        ("../text", "outside"),
    ] {
        let refused = ours(&repo, &format!("main {paths}"));
        assert!(refused.stdout.is_empty());
        refused.fails_with(reason);
    }
}

#[test]
fn attributes_exclude_and_convert_files_as_in_git() {
    let repo = Repo::new();
    let rules = "[attr]private export-ignore\n*.key private\nkeep.key -export-ignore\n/tests export-ignore\ndocs/ export-ignore\n\
        *.bat eol=crlf\n*.txt text\n*.auto text=auto eol=crlf\n*.old crlf=input\n*.bin binary\n*.id ident\n*.force diff\n\
        *.16 working-tree-encoding=UTF-16 eol=crlf\n*.le working-tree-encoding=UTF-16LE-BOM\n*.l1 working-tree-encoding=ISO-8859-1\n\
        *.up filter=upper\n*.bad filter=broken\nmodule export-ignore\n";
    let mut files: Vec<(&str, &str, &[u8])> = vec![
        ("644", ".gitattributes", rules.as_bytes()),
        (
            "644",
            "sub/.gitattributes",
            b"b.key !export-ignore\n/local export-ignore\n*.bat -text\n",
        ),
        ("644", "mixed.bat", b"a\r\nb\nc\r"),
        ("644", "mixed.auto", b"a\r\nb\n"),
        ("644", "control.auto", b"a\x01\n"),
        ("644", "zero.force", b"\0"),
        (
            "644",
            "a.id",
            b"$Id$ $Id: old $ $Id: a b c $ $Id:\n$ $Idle$ $Id:$ $Id",
        ),
        ("120000", "link.bat", b"a\nb"),
        ("160000", "deps/module", crate::support::UNKNOWN.as_bytes()),
    ];
    let plain = "a.key keep.key only/a.key sub/a.key sub/b.key sub/local sub/deep/local sub/a.bat sub/tests/a tests/a docs/a sub/docs \
        a.bat a.txt a.auto a.old a.bin a.16 a.le a.l1 it's.up a.bad plain secret";
    files.extend(
        plain
            .split_whitespace()
            .map(|path| ("644", path, "één\ntwo\n".as_bytes())),
    );
    commit(&repo, &files);
    repo.write(
        "info/attributes",
        "secret export-ignore\nkeep.key eol=crlf\n",
    );
    repo.at_home()
        .write(".config/git/attributes", "plain ident\n*.txt -text\n");
    repo.git_command("config filter.upper.smudge")
        .arg("echo %f; tr a-z A-Z")
        .run(b"")
        .ok();
    for setting in [
        "core.eol native",
        "core.eol crlf",
        "core.autocrlf input",
        "core.autocrlf true",
    ] {
        repo.git(&format!("config {setting}"));
        assert_same(&repo, "main");
    }
    for words in [
        "--format=zip main",
        "--worktree-attributes main",
        "--mtime=2020-02-03T04:05:06+0100 main:sub",
    ] {
        assert_same(&repo, words);
    }
    repo.git("config filter.broken.smudge false");
    ours(&repo, "main").ok();
    repo.git("config filter.broken.required true");
    ours(&repo, "main").fails_with("smudge filter 'broken' failed");
}

#[test]
fn a_long_running_filter_serves_every_file() {
    let repo = Repo::new();
    commit(
        &repo,
        &[
            ("644", ".gitattributes", b"*.big filter=store\n"),
            ("644", "a.big", b"1"),
            ("644", "b.big", b"2"),
        ],
    );
    let answer = |text: &str| {
        format!(
            "0013status=success\\n0000{:04x}{text}00000000",
            text.len() + 4
        )
    };
    let handshake = "0016git-filter-server\\n000eversion=2\\n00000016capability=smudge\\n0000";
    let filter = repo.write_script(
        "filter",
        &format!(
            "printf '{handshake}{}{}'; cat >../asked",
            answer("first"),
            answer("second")
        ),
    );
    repo.git(&format!("config filter.store.process {}", filter.display()));
    repo.git("config filter.store.required true");
    assert_same(&repo, "main");
    assert!(ours(&repo, "main").ok().contains("second"));
    assert!(
        std::fs::read_to_string(repo.home().join("asked"))
            .unwrap()
            .contains("command=smudge\n0013pathname=b.big\n")
    );
}

#[test]
fn how_a_long_running_filter_fails_decides_about_later_files() {
    let handshake =
        "printf '0016git-filter-server\\n000eversion=2\\n00000016capability=smudge\\n0000'";
    let status = |word: &str| format!("printf '{:04x}status={word}\\n0000'", word.len() + 12);
    let content = |text: &str| {
        format!(
            "{}; printf '{:04x}{text}0000'",
            status("success"),
            text.len() + 4
        )
    };
    let answer = |text| format!("{}; printf 0000; exec cat >/dev/null", content(text));

    for (failure, expected) in [
        (status("error"), "from the first process"),
        (status("abort"), "unfiltered"),
        (
            format!("{}; {}", content("x"), status("abort")),
            "unfiltered",
        ),
        (status("unknown"), "from a new process"),
        ("grep -aq 'file a'; exit".into(), "from a new process"),
    ] {
        let repo = Repo::new();
        commit(
            &repo,
            &[
                ("644", ".gitattributes", b"*.big filter=store\n"),
                ("644", "a.big", b"file a\n"),
                ("644", "b.big", b"unfiltered"),
            ],
        );
        let script = format!(
            "{handshake}; if test -e ../started; then {}; fi; : >../started; {failure}; {}",
            answer("from a new process"),
            answer("from the first process"),
        );
        let filter = repo.write_script("filter", &script);
        repo.git(&format!("config filter.store.process {}", filter.display()));

        let archive = ours(&repo, "main").ok();
        assert!(archive.contains("file a"), "{failure}");
        assert!(archive.contains(expected), "{failure}");
    }
}

#[test]
fn an_empty_process_setting_turns_the_smudge_command_off() {
    let repo = Repo::new();
    commit(
        &repo,
        &[
            ("644", ".gitattributes", b"file filter=upper\n"),
            ("644", "file", b"unfiltered"),
        ],
    );
    for (key, value) in [
        ("filter.upper.smudge", "tr a-z A-Z"),
        ("filter.upper.process", ""),
    ] {
        repo.git_command("config").args([key, value]).run(b"").ok();
    }
    assert_same(&repo, "main");
    assert!(ours(&repo, "main").ok().contains("unfiltered"));
}

#[test]
fn only_formats_enabled_for_remote_use_are_run() {
    let repo = repo_with_varied_files();
    for (key, value) in [
        ("tar.swap.command", "sh -c 'echo \"$0\" >&2; tr ab ba'"),
        ("tar.swap.remote", "true"),
        ("tar.own.command", "cat"),
        ("tar.tgz.remote", "false"),
    ] {
        repo.git_command("config").args([key, value]).run(b"").ok();
    }
    assert_same(&repo, "--list");
    assert_same(&repo, "--format=swap -19 main");
    ours(&repo, "--format=own main").fails_with("Unknown archive format 'own'");
    repo.git("config tar.swap.command false");
    ours(&repo, "--format=swap main").fails_with("the archive filter failed");
}

#[test]
fn only_a_tree_that_a_ref_names_can_be_archived() {
    let (repo, commits) = Repo::linear(2);
    let refusals = [
        (commits[1].clone(), "no such ref"),
        ("main~1".into(), "no such ref"),
        ("main^{tree}".into(), "no such ref"),
        ("main:file".into(), "not a tree object"),
        ("main:absent".into(), "not a valid object name"),
        (
            "--add-file=/etc/passwd main".into(),
            "cannot be used together",
        ),
        ("--format=tar -9 main".into(), "Argument not supported"),
        ("--list main".into(), "extra command line parameter"),
        ("--nonsense main".into(), "unknown option"),
        ("main ".repeat(70), "Too many options"),
    ];
    for (words, reason) in refusals {
        ours(&repo, &words).fails_with(reason);
    }
    commit(&repo, &[("160000", "module", commits[0].as_bytes())]);
    ours(&repo, "main:module").fails_with("not a valid object name");
    repo.git("config uploadArchive.allowUnreachable true");
    assert_same(&repo, &format!("{}~1", &commits[1][..10]));

    let tree = repo.write_object(
        "tree",
        &[
            b"100644 ..\0",
            &crate::support::raw_id(&repo.write_object("blob", b"x"))[..],
        ]
        .concat(),
    );
    repo.commit_tree(&tree);
    ours(&repo, "main").fails_with("invalid path '..'");
}

#[test]
fn a_tree_with_exponentially_many_paths_is_refused() {
    let repo = Repo::new();
    let level = |below: String, _| {
        let entries: String = (0..16)
            .map(|name| format!("040000 tree {below}\t{name}\n"))
            .collect();
        repo.git_with_input("mktree", entries.as_bytes())
    };
    let leaf = repo.git_with_input(
        "mktree",
        format!("100644 blob {}\tfile\n", repo.write_object("blob", b"x")).as_bytes(),
    );
    let small = (0..2).fold(leaf, level);
    repo.commit_tree(&small);
    assert_same(&repo, "main");
    repo.commit_tree(&(0..20).fold(small, level));
    for words in ["main", "main */absent"] {
        ours(&repo, words).fails_with("the tree has more than 16777216 paths");
    }
}

#[test]
fn working_tree_encodings_match_gits_byte_for_byte() {
    let repo = Repo::new();
    let encodings = "CP1252 Windows-1251 windows-1250 ISO-8859-2 ISO_8859-15 latin-1 latin5 US-ASCII KOI8-R KOI8-U SHIFT-JIS \
        CP932 EUC-JP ISO-2022-JP EUC-KR GBK GB18030 BIG5 CP437 IBM850 cp866 MACINTOSH IBM037 UCS-2LE UTF-7 UTF-16-LE no-such";
    let long = "日本\n".repeat(9000);
    let texts = [
        "plain \\~\n",
        "café\n",
        "€ \u{81}\n",
        "да\n",
        "日本",
        "¥‾〜\n",
        &long,
    ]
    .map(str::as_bytes);
    let mut rules = String::new();
    let mut contents = Vec::new();
    for encoding in encodings.split_whitespace() {
        rules += &format!("{encoding}/* working-tree-encoding={encoding} eol=crlf\n");
        for (number, text) in texts
            .into_iter()
            .chain([&b"\xff is not UTF-8"[..]])
            .enumerate()
        {
            contents.push((format!("{encoding}/{number}"), text));
        }
    }
    let mut files: Vec<_> = contents
        .iter()
        .map(|(path, text)| ("644", path.as_str(), *text))
        .collect();
    files.push(("644", ".gitattributes", rules.as_bytes()));
    commit(&repo, &files);
    assert_same(&repo, "main");
    assert!(
        ours(&repo, "main CP1252")
            .stdout
            .windows(6)
            .any(|bytes| bytes == b"caf\xe9\r\n")
    );
}

/// Like [`ours`], with limits on the server's memory and processor time.
fn ours_with_ulimits(repo: &Repo, words: &str) -> Finished {
    let script = format!("ulimit -d 524288 && ulimit -t 60 && exec {UPLOAD_ARCHIVE} \"$@\"");
    let program = repo.write_script("limited", &script);
    repo.git_command(&format!(
        "archive --remote=. --exec={} {words}",
        program.display()
    ))
    .run(b"")
}

#[test]
fn many_stars_are_matched_without_exponential_backtracking() {
    let repo = Repo::new();
    let stars = "**/".repeat(100);
    let rules = format!("{stars}x? export-ignore\n{stars}s?cret export-ignore\n");
    let [kept, secret] = ["kept", "secret"].map(|name| "a/".repeat(20) + name);
    commit(
        &repo,
        &[
            ("644", ".gitattributes", rules.as_bytes()),
            ("644", &kept, b""),
            ("644", &secret, b""),
        ],
    );
    ours_with_ulimits(&repo, &format!("main :(glob){stars}x?"))
        .fails_with("did not match any files");
    let archive = ours_with_ulimits(&repo, &format!("main :(glob){stars}*e*")).ok();
    assert!(archive.contains(&kept) && !archive.contains(&secret));
}

#[test]
fn matching_many_rules_against_many_paths_is_bounded() {
    let repo = Repo::new();
    let names: Vec<_> = (0..1000).map(|number| format!("file-{number}")).collect();
    let with_rules = |rules: String| {
        let mut files: Vec<_> = names
            .iter()
            .map(|name| ("644", name.as_str(), &b""[..]))
            .collect();
        files.push(("644", ".gitattributes", rules.as_bytes()));
        commit(&repo, &files);
        ours_with_ulimits(&repo, "main file-*")
    };
    let archive = with_rules(
        (1..60_000)
            .map(|number| format!("/file-{number} export-ignore\n"))
            .collect(),
    )
    .ok();
    assert!(archive.contains("file-0") && !archive.contains("file-1"));

    let chain: String = (0..50_000)
        .map(|number| format!("[attr]m{number} m{}\n", number + 1))
        .collect();
    let archive = with_rules(format!("{chain}[attr]m50000 export-ignore\nfile-0 m0\n")).ok();
    assert!(!archive.contains("file-0") && archive.contains("file-1"));

    with_rules("*[xy]* text\n".repeat(100_000)).fails_with("takes too much work");
    with_rules(format!("a{}\n", " b".repeat(1000)).repeat(1100)).fails_with("too many rules");
    // git ignores an attributes line of 2,048 bytes or more.
    for (len, is_sent) in [(2047, false), (2048, true)] {
        assert_eq!(
            with_rules(format!("{:len$}\n", "file-0 export-ignore"))
                .ok()
                .contains("file-0"),
            is_sent
        );
    }
}

#[test]
fn thousands_of_usual_rules_are_served() {
    let repo = Repo::new();
    let lines = |number| {
        format!("/backend/service-{number}/gen/** export-ignore\n*.[xX]{number} export-ignore\n")
    };
    let rules: String = (0..5000).map(lines).collect();
    let mut names: Vec<_> = (0..3000)
        .map(|number| format!("backend/service-{}/{number}.java", number % 50))
        .collect();
    names.extend([
        "backend/service-4321/gen/secret".into(),
        "backend/secret.X4321".into(),
    ]);
    let mut files: Vec<_> = names
        .iter()
        .map(|name| ("644", name.as_str(), &b""[..]))
        .collect();
    files.push(("644", ".gitattributes", rules.as_bytes()));
    commit(&repo, &files);
    let archive = ours_with_ulimits(&repo, "main backend").ok();
    assert!(archive.contains("service-49/2999.java") && !archive.contains("secret"));
}

#[test]
fn long_names_cannot_fill_the_memory() {
    let repo = Repo::new();
    let tree = |mode: &str, id: &str| {
        let lines: String = (0..100)
            .map(|name| format!("{mode} {id}\t{name:020000}\n"))
            .collect();
        repo.git_with_input("mktree", lines.as_bytes())
    };
    repo.commit_tree(&tree(
        "040000 tree",
        &tree("160000 commit", crate::support::UNKNOWN),
    ));
    ours_with_ulimits(&repo, "--format=zip --output=/dev/null main")
        .fails_with("too many paths for a ZIP");
    ours_with_ulimits(&repo, &format!("--prefix={} main", "p".repeat(4097)))
        .fails_with("at most 4096 bytes");
}
