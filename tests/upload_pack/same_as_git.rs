//! On random histories in every storage layout, our server must send git's advertisement and the
//! right set of objects.

use fastrand::Rng;

use crate::support::{Ids, Repo, RepoLayout, UploadPack, fetch, random_repo};

/// How many histories each layout is tested with. Set `PACKWIRE_TEST_SEEDS` for a longer search.
fn seeds() -> u64 {
    std::env::var("PACKWIRE_TEST_SEEDS").map_or(1, |count| count.parse().unwrap())
}

fn check(layout: RepoLayout) {
    for seed in (0..seeds()).map(|number| number * 100 + layout as u64) {
        println!("seed {seed}");
        let repo = random_repo(seed, layout);
        let mut rng = Rng::with_seed(seed);
        same_advertisements(&repo);
        clones_hold_everything(&repo);
        fetches_send_what_is_needed(&repo, &mut rng);
        filters_agree(&repo, &mut rng);
        shallow_boundaries_agree(&repo, &mut rng);
    }
}

macro_rules! layouts {
    ($($name:ident: $layout:ident,)*) => {$(
        #[test]
        fn $name() {
            check(RepoLayout::$layout);
        }
    )*};
}

layouts! {
    loose: Loose,
    old_formats: OldFormats,
    large_offsets: LargeOffsets,
    bitmap: Bitmap,
    mixed: Mixed,
    multi_pack_bitmap: MultiPackBitmap,
    chains: Chains,
    alternate: Alternate,
    sha256_reftable: Sha256Reftable,
}

/// One line `WORD ID` for each of `ids`.
fn lines(word: &str, ids: &[String]) -> String {
    ids.iter().map(|id| format!("{word} {id}\n")).collect()
}

/// Picks between one and `most` commits at random.
fn some_commits(repo: &Repo, rng: &mut Rng, most: usize) -> Vec<String> {
    let count = rng.usize(1..=most);
    rng.choose_multiple(repo.git("rev-list --all").lines().map(str::to_owned), count)
}

fn same_advertisements(repo: &Repo) {
    for version in 0..=2 {
        assert_eq!(
            UploadPack::ours(repo).advertise(version).ok().lines,
            UploadPack::git(repo).advertise(version).ok().lines
        );
    }
    for arguments in [
        "",
        "peel\nsymrefs",
        "peel\nref-prefix refs/tags/t\nref-prefix refs/heads/topic/\nref-prefix HEAD\nref-prefix refs/tags/tag-1",
    ] {
        assert_eq!(
            UploadPack::ours(repo)
                .call_v2("ls-refs", arguments)
                .ok()
                .lines,
            UploadPack::git(repo)
                .call_v2("ls-refs", arguments)
                .ok()
                .lines
        );
    }
}

fn clones_hold_everything(repo: &Repo) {
    let wants = repo.git("for-each-ref --format=want%20%(objectname)");
    for options in ["", "ofs-delta"] {
        let reply = fetch(repo, &format!("{wants}\n{options}"));
        assert_eq!(reply.stderr, "", "every index should be usable");
        assert_eq!(reply.sent_objects(repo), repo.objects("--all"));
    }
    let branch = format!("want {}\ninclude-tag\nofs-delta", repo.id("next"));
    assert_eq!(
        fetch(repo, &branch).sent_objects(repo),
        UploadPack::git(repo).fetch(&branch).sent_objects(repo)
    );
    repo.clone_to("clone.git", "").git("fsck --full");
}

fn fetches_send_what_is_needed(repo: &Repo, rng: &mut Rng) {
    for setting in [
        "",
        "",
        "",
        "pack.useSparse=false",
        "pack.useBitmaps=false",
        "pack.useBitmapBoundaryTraversal=true",
    ] {
        let wants = some_commits(repo, rng, 3);
        let haves = some_commits(repo, rng, 2);
        let wanted = repo.objects(&wants.join(" "));
        let held = repo.objects(&haves.join(" "));
        let request = format!(
            "{}{}thin-pack\n{}",
            lines("want", &wants),
            lines("have", &haves),
            ["", "ofs-delta"][rng.usize(..2)]
        );
        let pack = UploadPack::ours(repo)
            .config(setting)
            .fetch(&request)
            .ok()
            .pack;

        // A client with nothing but `held` must be able to complete the pack.
        let client = Repo::init(&format!(
            "--object-format={}",
            repo.git("rev-parse --show-object-format")
        ));
        repo.git_with_input(
            &format!(
                "pack-objects --revs --window=0 {}/objects/pack/pack",
                client.path.display()
            ),
            (haves.join("\n") + "\n").as_bytes(),
        );
        let sent = client.objects_in_pack(&pack, true);
        assert!(
            sent.is_superset(&(&wanted - &held)) && sent.is_subset(&wanted),
            "{request}"
        );
        let held_commits: Ids = repo
            .git(&format!("rev-list {}", haves.join(" ")))
            .lines()
            .map(str::to_owned)
            .collect();
        assert!(sent.is_disjoint(&held_commits), "{request}");
    }
}

fn filters_agree(repo: &Repo, rng: &mut Rng) {
    let sparse = format!(
        "sparse:oid={}",
        repo.write_object("blob", b"# note\n/a/\n!1.txt\nsrc/**/[23].txt \n!/a/b\n")
    );
    let simple = "blob:none blob:limit=2k tree:0 tree:1 tree:3 object:type=blob object:type=tree object:type=commit object:type=tag";
    for filter in simple
        .split(' ')
        .chain(["combine:tree:3+blob:limit=3000", &sparse])
    {
        let mut wants = some_commits(repo, rng, 2);
        wants.push(repo.id(["nested", "of-blob", "main"][rng.usize(..3)]));
        let request = format!("{}filter {filter}\nofs-delta", lines("want", &wants));
        // In git, the parts of a combined filter affect each other. So git is asked about each part
        // alone, and the results are intersected.
        let from_git = |part: &str| {
            UploadPack::git(repo)
                .config("pack.useBitmaps=false")
                .fetch(&request.replace(filter, part))
                .sent_objects(repo)
        };
        let expected = filter
            .trim_start_matches("combine:")
            .split('+')
            .map(from_git)
            .reduce(|left, right| &left & &right)
            .unwrap();
        let sent = fetch(repo, &request).sent_objects(repo);
        if filter.starts_with("object:type") {
            // git applies the filter to a commit that a wanted tag points at. We count that commit
            // as wanted, so it is left out of the comparison.
            assert_eq!(
                &sent - &Ids::from([repo.id("nested^{}")]),
                &expected - &Ids::from([repo.id("nested^{}")]),
                "{request}"
            );
        } else {
            assert_eq!(sent, expected, "{request}");
        }
    }
}

fn shallow_boundaries_agree(repo: &Repo, rng: &mut Rng) {
    let since = 1_600_000_000 + 100 * rng.usize(20..85);
    for limit in [
        "deepen 1".to_owned(),
        format!("deepen {}", rng.usize(2..9)),
        format!("deepen-since {since}"),
        "deepen-not tag-40".to_owned(),
    ] {
        let request = format!(
            "want {}\n{}{limit}\ninclude-tag",
            repo.id("main"),
            lines("want", &some_commits(repo, rng, 1))
        );
        let mut ours = fetch(repo, &request);
        let mut gits = UploadPack::git(repo).fetch(&request);
        ours.lines.sort();
        gits.lines.sort();
        assert_eq!(ours.lines, gits.lines, "{request}");
        assert_eq!(
            ours.sent_objects(repo),
            gits.sent_objects(repo),
            "{request}"
        );
    }
}
