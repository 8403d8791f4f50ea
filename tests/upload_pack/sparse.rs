//! A `sparse:oid` filter must match as in git, within fixed limits on memory and processor time.

use crate::support::{Repo, ServerOutput, UploadPack};

/// Writes a tree in which each of `names` points at the same object. `mode` is a mode and an object
/// type, as `git mktree` takes them.
fn tree(repo: &Repo, mode: &str, id: &str, names: impl IntoIterator<Item = String>) -> String {
    let lines: String = names
        .into_iter()
        .map(|name| format!("{mode} {id}\t{name}\n"))
        .collect();
    repo.git_with_input("mktree", lines.as_bytes())
}

/// Fetches `main` with `filter`, with the pack cache on and limits on the server's resources.
fn fetch(repo: &Repo, filter: &str) -> ServerOutput {
    repo.set_global_config("packwire.cacheDir", repo.home().join("cache"));
    let server = UploadPack::ours_after_shell(repo, "ulimit -d 262144 && ulimit -t 30")
        .config("uploadpack.allowFilter=true");
    server.fetch(&format!("want {}\nfilter {filter}", repo.id("main")))
}

/// Stores `patterns` as a blob, and returns the filter spec that names it.
fn sparse(repo: &Repo, patterns: &str) -> String {
    format!(
        "sparse:oid={}",
        repo.write_object("blob", patterns.as_bytes())
    )
}

/// The filter spec that combines `parts`.
fn combine(parts: impl IntoIterator<Item = String>) -> String {
    format!("combine:{}", Vec::from_iter(parts).join("+"))
}

#[test]
fn a_repeated_blob_is_held_once() {
    let (repo, _) = Repo::linear(2);
    let part = sparse(&repo, &format!("/directory\n#{}", "x".repeat(1_000_000)));
    let expected = repo.objects(&format!("--filter={part} main"));
    assert_eq!(
        fetch(&repo, &combine(vec![part; 1000])).sent_objects(&repo),
        expected
    );
}

#[test]
fn different_blobs_are_limited_in_number_and_size() {
    let (repo, _) = Repo::linear(2);
    let parts = |count, len| {
        combine((0..count).map(|number| sparse(&repo, &format!("*\n#{number}{}", "x".repeat(len)))))
    };
    assert_eq!(
        fetch(&repo, &parts(8, 0)).sent_objects(&repo),
        repo.objects("main")
    );
    fetch(&repo, &parts(9, 0)).assert_refused("at most 8 different sparse:oid filters");
    fetch(&repo, &parts(3, 1_000_000)).assert_refused("at most 2 MiB of sparse patterns");
}

#[test]
fn many_stars_are_matched_without_exponential_backtracking() {
    let repo = Repo::new();
    let blob = repo.write_object("blob", b"content");
    let leaf = tree(&repo, "100644 blob", &blob, ["file".into()]);
    repo.commit_tree(&(0..20).fold(leaf, |below, _| {
        tree(&repo, "040000 tree", &below, ["a".into()])
    }));
    for (ending, is_sent) in [("x?", false), ("f?le", true)] {
        let sent = fetch(&repo, &sparse(&repo, &("**/".repeat(100) + ending))).sent_objects(&repo);
        assert_eq!(sent.contains(&blob), is_sent);
    }
}

#[test]
fn matching_many_patterns_against_many_paths_is_bounded() {
    let repo = Repo::new();
    let blob = repo.write_object("blob", b"content");
    repo.commit_tree(&tree(
        &repo,
        "100644 blob",
        &blob,
        (0..5000).map(|number| format!("file-{number}")),
    ));
    let names: String = (4999..60_000)
        .map(|number| format!("/file-{number}\n"))
        .collect();
    assert!(
        fetch(&repo, &sparse(&repo, &names))
            .sent_objects(&repo)
            .contains(&blob)
    );
    let reply = fetch(&repo, &sparse(&repo, &"*[xy]*\n".repeat(140_000)));
    assert!(
        reply.stderr.contains("takes too much work"),
        "{}",
        reply.stderr
    );
}

#[test]
fn peeling_a_tag_to_itself_does_not_read_it_again() {
    let (repo, commits) = Repo::linear(1);
    let header = format!(
        "object {}\ntype commit\ntag v1\ntagger a <a@example.com> 1 +0000\n\n",
        commits[0]
    );
    let tag = repo.write_object("tag", (header + &"x".repeat(32 << 20)).as_bytes());
    let filter = format!("sparse:oid={tag}{}:file", "^{tag}^{object}".repeat(4000));
    assert_eq!(
        fetch(&repo, &filter).sent_objects(&repo),
        repo.objects("--filter=blob:none main")
    );
}

#[test]
fn walking_a_tree_with_very_many_paths_is_bounded() {
    let repo = Repo::new();
    let names = |count| (0..count).map(|number: u32| number.to_string());
    let wide = tree(
        &repo,
        "100644 blob",
        &repo.write_object("blob", b"content"),
        names(20_000),
    );
    repo.commit_tree(&(0..2).fold(wide, |below, _| {
        tree(&repo, "040000 tree", &below, names(500))
    }));
    let reply = fetch(&repo, &sparse(&repo, "absent"));
    assert!(
        reply.stderr.contains("takes too much work"),
        "{}",
        reply.stderr
    );
}

#[test]
fn long_paths_to_one_tree_cannot_fill_the_memory() {
    let repo = Repo::new();
    let names = || (0..100).map(|number| format!("{number:02000}"));
    let leaf = tree(
        &repo,
        "100644 blob",
        &repo.write_object("blob", b"content"),
        ["file".into()],
    );
    repo.commit_tree(&(0..3).fold(leaf, |below, _| tree(&repo, "040000 tree", &below, names())));
    let reply = fetch(&repo, &sparse(&repo, "absent"));
    assert!(reply.stderr.contains("too many paths"), "{}", reply.stderr);
}

#[test]
fn thousands_of_usual_patterns_are_served() {
    let repo = Repo::new();
    let [wanted, other] =
        ["wanted", "other"].map(|content| repo.write_object("blob", content.as_bytes()));
    let files = tree(
        &repo,
        "100644 blob",
        &other,
        (0..10_000).map(|number| format!("handler-{number}.java")),
    );
    let last = tree(&repo, "100644 blob", &wanted, ["file".into()]);
    let services = format!("040000 tree {files}\tservice-x\n040000 tree {last}\tservice-0\n");
    repo.commit_tree(&tree(
        &repo,
        "040000 tree",
        &repo.git_with_input("mktree", services.as_bytes()),
        ["backend".into()],
    ));
    let lines =
        |number| format!("/backend/service-{number}/*\n**/module-{number}/**\n*.{number}.java\n");
    let sent = fetch(
        &repo,
        &sparse(&repo, &(0..5000).map(lines).collect::<String>()),
    )
    .sent_objects(&repo);
    assert!(sent.contains(&wanted) && !sent.contains(&other));
}

#[test]
fn the_root_is_a_directory_with_an_empty_name() {
    let (repo, _) = Repo::linear(2);
    for patterns in [
        "*/",
        "**/",
        "/",
        "/*/",
        "?*/",
        "*/\n!directory",
        "*/\n!*/",
        "*/\n!/*/",
    ] {
        let filter = sparse(&repo, &format!("{patterns}\n"));
        assert_eq!(
            fetch(&repo, &filter).sent_objects(&repo),
            repo.objects(&format!("--filter={filter} main")),
            "{patterns}"
        );
    }
}
