//! Hidden refs, namespaces, and which objects a client may want.

use crate::support::{Repo, UNKNOWN, UploadPack, fetch};

const HIDE: &str = "uploadpack.hideRefs=refs/heads/secret";

/// Creates two commits on `main`, and two unrelated ones on the branch that [`HIDE`] hides. Returns
/// the repository, the public commits and the secret ones.
fn with_secret() -> (Repo, Vec<String>, Vec<String>) {
    let (repo, public) = Repo::linear(2);
    let secret = repo.add_commits("secret", 2);
    (repo, public, secret)
}

#[test]
fn version_0_serves_exactly_what_the_policy_allows() {
    let (repo, public, secret) = with_secret();
    let loose = repo.write_object("blob", b"no ref reaches this");
    let objects = [
        &public[1],
        &public[0],
        &repo.id("main:file"),
        &secret[1],
        &secret[0],
        &repo.id("secret:file"),
        &loose,
        UNKNOWN,
    ];
    // `allowed` has one letter for each of `objects`: `y` if the object is served.
    for (setting, stateless, allowed) in [
        ("", false, "y-------"),
        ("", true, "yyy-----"),
        ("uploadpack.allowTipSHA1InWant", false, "y--y----"),
        ("uploadpack.allowReachableSHA1InWant", false, "yyyyyy--"),
        ("uploadpack.allowAnySHA1InWant", false, "yyyyyyy-"),
        (
            "uploadpack.allowTipSHA1InWant uploadpack.allowAnySHA1InWant=false",
            false,
            "y-------",
        ),
    ] {
        for (id, verdict) in objects.iter().zip(allowed.chars()) {
            println!("{setting} {stateless} {id}");
            let server = UploadPack::ours(&repo).config(&format!("{HIDE} {setting}"));
            let request = format!("want {id}\n0000\ndone");
            let reply = if stateless {
                server.stateless_v0(&request)
            } else {
                server.stateful_v0(&request)
            };
            match verdict {
                'y' => assert_eq!(reply.sent_objects(&repo), repo.objects(id)),
                _ => reply.assert_refused(&format!("upload-pack: not our ref {id}")),
            }
        }
    }
}

#[test]
fn version_2_serves_any_object_that_exists() {
    let (repo, _, secret) = with_secret();
    assert_eq!(
        UploadPack::ours(&repo)
            .config(HIDE)
            .fetch(&format!("want {}", secret[0]))
            .sent_objects(&repo),
        repo.objects(&secret[0])
    );
    fetch(&repo, &format!("want {UNKNOWN}")).assert_refused("not our ref");
}

#[test]
fn claiming_a_hidden_commit_as_shallow_does_not_get_its_parents() {
    let (repo, public, secret) = with_secret();
    let request = format!(
        "want {}\nshallow {}\ndeepen 2147483647\n0000\ndone",
        public[1], secret[1]
    );
    assert_eq!(
        UploadPack::ours(&repo)
            .config(HIDE)
            .stateful_v0(&request)
            .sent_objects(&repo),
        repo.objects("main")
    );
}

#[test]
fn hidden_refs_cannot_be_named_and_hidden_tags_are_not_included() {
    let (repo, public, _) = with_secret();
    repo.git("tag -a -m embargoed private main");
    let server = || {
        UploadPack::ours(&repo).config(&format!(
            "{HIDE} transfer.hideRefs=refs/tags uploadpack.allowRefInWant uploadpack.allowFilter"
        ))
    };
    let want = format!("want {}", public[1]);
    assert_eq!(
        server()
            .fetch(&format!("{want}\ninclude-tag"))
            .sent_objects(&repo),
        repo.objects("main")
    );
    assert!(
        fetch(&repo, &format!("{want}\ninclude-tag"))
            .sent_objects(&repo)
            .contains(&repo.id("private"))
    );
    server()
        .fetch("want-ref refs/heads/secret")
        .assert_refused("unknown ref refs/heads/secret");
    server()
        .fetch(&format!("{want}\ndeepen-not secret"))
        .assert_refused("is not a ref");
    server()
        .fetch(&format!("{want}\nfilter sparse:oid=secret:file"))
        .assert_refused("unable to access sparse blob");
}

#[test]
fn a_ref_name_from_the_client_cannot_escape_the_refs_directory() {
    let (repo, commits) = Repo::linear(1);
    for file in ["ORIG_HEAD", "../outside"] {
        repo.write(file, format!("{}\n", commits[0]));
    }
    for name in [
        "ORIG_HEAD",
        "../outside",
        "refs/../../outside",
        "refs/heads/../heads/main",
        "refs/heads/main\0",
    ] {
        UploadPack::ours(&repo)
            .config("uploadpack.allowRefInWant")
            .fetch(&format!("want-ref {name}"))
            .assert_refused("unknown ref");
    }
    assert_eq!(
        UploadPack::ours(&repo)
            .call_v2("ls-refs", "ref-prefix refs/../../\nref-prefix ../")
            .ok()
            .lines,
        ["0000"]
    );
}

#[test]
fn hiding_rules_and_namespaces_work_as_in_git() {
    let repos = ["files", "reftable"].map(|format| {
        let repo = Repo::init(&format!("--ref-format={format}"));
        let commit = repo.add_commits("main", 1).remove(0);
        let create = |names: &[&str]| {
            for prefix in [
                "",
                "refs/namespaces/one/",
                "refs/namespaces/one/refs/namespaces/two/",
            ] {
                let script: String = names
                    .iter()
                    .map(|name| format!("create {prefix}refs/{name} {commit}\n"))
                    .collect();
                repo.git_with_input("update-ref --stdin", script.as_bytes());
            }
        };
        create(&["heads/a", "pull/1/head", "pull/2/head", "tags/v1"]);
        repo.git("pack-refs --all");
        create(&["heads/ab", "pull/1/merge", "pull/3/head"]);
        repo.git("symbolic-ref refs/namespaces/one/HEAD refs/namespaces/one/refs/heads/a");
        (format, repo)
    });
    // git 2.47 omits visible refs when it skips hidden ones in a reftable, so the expected answer
    // always comes from the repository with ref files.
    for (format, repo) in &repos {
        for rules in [
            "",
            "refs/pull/",
            "refs/heads/a HEAD",
            "refs/pull !refs/pull/1 refs/pull/1/merge",
            "!refs/pull/1 refs",
            "^refs/namespaces/one/refs/tags",
            "^refs/pull",
        ] {
            for namespace in ["", "one", "one/two", "none"] {
                let settings: String = rules
                    .split_whitespace()
                    .map(|rule| format!("transfer.hideRefs={rule} "))
                    .collect();
                let listings = |repo: &Repo, server: fn(&Repo) -> UploadPack<'_>| {
                    let server = || {
                        server(repo)
                            .config(&settings)
                            .env("GIT_NAMESPACE", namespace)
                    };
                    let lines = [
                        server().advertise(0).ok().lines,
                        server().call_v2("ls-refs", "symrefs").ok().lines,
                    ];
                    // git lists a namespace's HEAD twice.
                    lines.map(|lines| {
                        let mut lines: Vec<_> = lines
                            .iter()
                            .map(|line| line.split('\0').next().unwrap().to_owned())
                            .collect();
                        lines.dedup();
                        lines
                    })
                };
                assert_eq!(
                    listings(repo, |repo| UploadPack::ours(repo)),
                    listings(&repos[0].1, |repo| UploadPack::git(repo)),
                    "{format} {rules:?} {namespace:?}"
                );
            }
        }
    }
}

#[test]
fn a_rule_hides_whole_components_only() {
    let (repo, commits) = Repo::linear(1);
    for name in ["pull/1", "pull-request", "pull0"] {
        repo.git(&format!("update-ref refs/{name} main"));
    }
    repo.git("pack-refs --all");
    let listed = UploadPack::ours(&repo)
        .config("transfer.hideRefs=refs/pull")
        .call_v2("ls-refs", "ref-prefix refs/p")
        .lines;
    assert_eq!(
        listed,
        [
            format!("{} refs/pull-request", commits[0]),
            format!("{} refs/pull0", commits[0]),
            "0000".into()
        ]
    );
}

#[test]
fn a_bad_namespace_is_refused() {
    let reply = UploadPack::ours(&Repo::new())
        .env("GIT_NAMESPACE", "../..")
        .advertise(0);
    assert!(reply.code == Some(128) && reply.stderr.contains("bad git namespace path"));
}
