//! Shallow clients and shallow servers: deepening, unshallowing, and the shallow boundary that is
//! sent.

use crate::support::{FETCH_PACK, Repo, Run, UNKNOWN, UploadPack, fetch};

#[test]
fn stock_git_moves_its_boundary_in_every_way() {
    for version in [0, 2] {
        let (repo, commits) = Repo::linear(12);
        repo.git(&format!("tag old {}", commits[2]));
        let client = repo.clone_to(
            "client.git",
            &format!("--depth=2 -c protocol.version={version}"),
        );
        let length = || client.git("rev-list --count main");
        assert_eq!(length(), "2");
        let steps = [
            ("--depth=3", "3"),
            ("--deepen=2", "5"),
            ("--shallow-since=1700000005", "7"),
            ("--shallow-exclude=old", "9"),
            ("--depth=4", "4"),
            ("--unshallow", "12"),
        ];
        for (option, expected) in steps {
            client
                .git_with_our_upload_pack("fetch", &format!("{option} origin main:main"))
                .run(b"")
                .ok();
            assert_eq!(length(), expected, "{option}");
            client.git("fsck --connectivity-only");
        }
    }
}

#[test]
fn a_shallow_server_passes_on_its_boundary() {
    let (repo, commits) = Repo::linear(6);
    let middle = repo.clone_to("middle.git", "--depth=3");
    for (number, options) in [
        "-c protocol.version=0",
        "",
        "--depth=5",
        "--shallow-since=1600000000",
    ]
    .iter()
    .enumerate()
    {
        let client = middle.clone_to(&format!("client-{number}.git"), options);
        assert_eq!(
            std::fs::read_to_string(client.path.join("shallow"))
                .unwrap()
                .trim(),
            commits[3],
            "{options}"
        );
    }
    assert_eq!(
        UploadPack::ours(&middle).advertise(0).lines,
        UploadPack::git(&middle).advertise(0).lines
    );
}

#[test]
fn a_stateless_server_repeats_the_shallow_list_in_every_response() {
    let (repo, commits) = Repo::linear(3);
    let wants = format!("want {} multi_ack_detailed\ndeepen 2\n0000\n", commits[2]);
    let list = [format!("shallow {}", commits[1]), "0000".into()];
    assert_eq!(
        UploadPack::ours(&repo).stateless_v0(&wants).ok().lines,
        list
    );
    for rest in [format!("have {UNKNOWN}\n0000"), "done".into()] {
        assert_eq!(
            UploadPack::ours(&repo)
                .stateless_v0(&(wants.clone() + &rest))
                .ok()
                .lines,
            [&list[..], &["NAK".into()]].concat()
        );
    }
}

#[test]
fn shallow_lines_without_deepen_get_no_shallow_list_but_limit_the_pack() {
    let (repo, commits) = Repo::linear(4);
    let reply = UploadPack::ours(&repo).stateless_v0(&format!(
        "want {}\nshallow {}\nshallow {UNKNOWN}\n0000\ndone",
        commits[3], commits[2]
    ));
    assert_eq!(reply.lines, ["NAK"]);
    assert_eq!(
        reply.sent_objects(&repo),
        repo.objects("--no-walk main main~1")
    );
}

#[test]
fn impossible_boundaries_are_refused() {
    let (repo, commits) = Repo::linear(2);
    repo.git("branch twice main");
    repo.git("tag twice main");
    let tree = format!("shallow {}", repo.id("main^{tree}"));
    for (lines, reason) in [
        ("deepen 0", "Invalid deepen"),
        ("deepen -1", "Invalid deepen"),
        ("deepen-since soon", "Invalid deepen-since"),
        ("deepen 1\ndeepen-since 5", "cannot be used together"),
        ("deepen-since 1900000000", "no commits selected"),
        ("deepen-not nowhere", "deepen-not is not a ref"),
        ("deepen-not twice", "ambiguous deepen-not"),
        (&tree, "invalid shallow object"),
    ] {
        fetch(&repo, &format!("want {}\n{lines}", commits[1])).assert_refused(reason);
    }
}

#[test]
fn a_shallow_server_keeps_the_boundary_of_a_client_that_does_not_deepen() {
    let (repo, commits) = Repo::linear(8);
    let middle = repo.clone_to("middle.git", "--depth=5");
    let client = middle.clone_to("client.git", "--depth=2");
    let new = middle.add_commits("main", 1).remove(0);
    let reply = fetch(
        &middle,
        &format!("want {new}\nshallow {}\nhave {}", commits[6], commits[7]),
    )
    .ok();
    assert!(
        !reply.lines.iter().any(|line| line.contains("shallow ")),
        "{:?}",
        reply.lines
    );

    client
        .git_with_our_upload_pack("fetch", "origin main:main")
        .run(b"")
        .ok();
    assert_eq!(client.git("rev-list --count main"), "3");
    let newer = middle.add_commits("main", 1).remove(0);
    client
        .program(FETCH_PACK, "../middle.git refs/heads/main")
        .run(b"")
        .ok();
    assert_eq!(client.git(&format!("rev-list --count {newer}")), "4");
}

#[test]
fn many_shallow_branches_are_negotiated_in_few_rounds() {
    let repo = Repo::new();
    let commit_on_each = |date: usize, from: &dyn Fn(usize) -> String| {
        let commit = |number| {
            let committer = format!("committer test <test@example.com> {} +0000", date + number);
            format!(
                "commit refs/heads/{number}\n{committer}\ndata 0\n{}",
                from(number)
            )
        };
        repo.git_with_input(
            "fast-import --quiet",
            (0..300).map(commit).collect::<String>().as_bytes(),
        );
    };
    commit_on_each(1000, &|_| String::new());
    let client = repo.clone_to("client.git", "--depth=1 --no-single-branch");
    commit_on_each(2000, &|number| format!("from refs/heads/{number}^0\n"));
    let finished = client
        .program(FETCH_PACK, &format!("--all {}", repo.url()))
        .env("GIT_TRACE_PACKET", "1")
        .run(b"");
    assert_eq!(
        finished.stderr.matches("fetch-pack> command=fetch").count(),
        2
    );
    assert_eq!(
        finished
            .ok()
            .lines()
            .filter(|line| line.contains("refs/heads/"))
            .count(),
        300
    );
}
