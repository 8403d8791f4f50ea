//! The optional features of protocol version 2, and object filters as partial clones use them.

use crate::support::{Ids, Repo, Run, UNKNOWN, UploadPack, pkt_lines};

#[test]
fn optional_capabilities_are_advertised_as_in_git() {
    let (repo, _) = Repo::linear(1);
    let settings = "uploadpack.allowFilter uploadpack.allowRefInWant uploadpack.allowSidebandAll uploadpack.blobPackfileUri=x \
        uploadpack.allowAnySHA1InWant transfer.advertiseObjectInfo uploadpack.advertiseBundleURIs lsrefs.unborn=allow";
    for version in [0, 2] {
        assert_eq!(
            UploadPack::ours(&repo)
                .config(settings)
                .advertise(version)
                .lines,
            UploadPack::git(&repo)
                .config(settings)
                .advertise(version)
                .lines
        );
        let with_id = UploadPack::ours(&repo)
            .config("transfer.advertiseSID")
            .advertise(version)
            .lines
            .concat();
        assert!(with_id.contains("session-id=2"), "{with_id}");
    }
}

#[test]
fn one_connection_serves_several_commands() {
    let (repo, commits) = Repo::linear(2);
    let request = "command=ls-refs\nserver-option=any\n0001\nref-prefix HEAD\n0000\ncommand=fetch\n0001\nwant-ref refs/heads/main\ndeepen 1\ndone\n0000\n0000";
    let reply = UploadPack::ours(&repo)
        .config("uploadpack.allowRefInWant")
        .send_raw(2, "", &pkt_lines(request))
        .ok();
    let tip = &commits[1];
    let expected = format!(
        "{tip} HEAD|0000|shallow-info|shallow {tip}|0001|wanted-refs|{tip} refs/heads/main|0001|packfile|0000"
    );
    assert!(
        reply.lines.join("|").ends_with(&expected),
        "{:?}",
        reply.lines
    );
}

#[test]
fn object_info_gives_sizes() {
    let (repo, _) = Repo::linear(1);
    let blob = repo.id("main:file");
    let reply = UploadPack::ours(&repo)
        .config("transfer.advertiseObjectInfo")
        .call_v2("object-info", &format!("size\noid {blob}\noid {UNKNOWN}"));
    assert_eq!(
        reply.ok().lines,
        ["size", &format!("{blob} 7"), &format!("{UNKNOWN} "), "0000"]
    );
}

#[test]
fn stock_git_understands_sideband_all() {
    let (repo, _) = Repo::linear(3);
    repo.git("config uploadpack.allowSidebandAll true");
    assert_eq!(
        repo.clone_to("clone.git", "--depth=2")
            .git("rev-list --count main"),
        "2"
    );
    let reply = UploadPack::ours(&repo).fetch(&format!("sideband-all\nwant {UNKNOWN}"));
    assert_eq!(
        (reply.fatal, reply.lines.len()),
        (format!("upload-pack: not our ref {UNKNOWN}"), 0)
    );
}

#[test]
fn blobs_with_a_packfile_uri_are_left_out_of_the_pack() {
    let (repo, commits) = Repo::linear(1);
    let blob = repo.id("main:file");
    let line = format!("{UNKNOWN} https://example.com/one.pack");
    repo.git_command("config uploadpack.blobPackfileUri")
        .arg(format!("{blob} {line}"))
        .run(b"")
        .ok();
    let ask = |protocols: &str| {
        UploadPack::ours(&repo).fetch(&format!("want {}\npackfile-uris {protocols}", commits[0]))
    };
    let reply = ask("http,https");
    assert_eq!(
        reply.lines,
        ["packfile-uris", &line, "0001", "packfile", "0000"]
    );
    assert_eq!(
        reply.sent_objects(&repo),
        &repo.objects("main") - &Ids::from([blob])
    );
    assert_eq!(ask("http").sent_objects(&repo), repo.objects("main"));
}

#[test]
fn missing_objects_are_omitted_for_a_client_that_accepts_our_promisor_remote() {
    let (origin, commits) = Repo::linear(1);
    origin.git("config uploadpack.allowFilter true");
    let partial = origin.clone_to("partial.git", "--filter=blob:none");
    let server = || {
        UploadPack::ours(&partial).config(
            "promisor.advertise promisor.sendFields=PartialCloneFilter remote.origin.url=https://example.com/a;b",
        )
    };
    assert!(server().advertise(2).lines.contains(
        &"promisor-remote=name=origin,url=https://example.com/a%3Bb,partialCloneFilter=blob:none".to_owned()
    ));
    let ask = |name: &str| {
        server().send_raw(
            2,
            "--stateless-rpc",
            &pkt_lines(&format!(
                "command=fetch\npromisor-remote={name}\n0001\nwant {}\ndone\n0000",
                commits[0]
            )),
        )
    };
    assert_eq!(
        ask("other;origin").sent_objects(&origin),
        origin.objects("--filter=blob:none main")
    );
    assert_eq!(ask("other").code, Some(128));
}

#[test]
fn a_partial_clone_gets_its_blobs_and_trees_later() {
    for filter in ["blob:none", "tree:0", "sparse:oid=main~1:file"] {
        let (repo, _) = Repo::linear(3);
        repo.git("config uploadpack.allowFilter true");
        repo.git("repack -adb");
        let client = repo.clone_to("client.git", &format!("--filter={filter}"));
        client
            .git_command("config remote.origin.uploadPack")
            .arg(crate::support::UPLOAD_PACK)
            .run(b"")
            .ok();
        assert!(
            client
                .git("rev-list --objects --missing=print main")
                .contains('?')
        );
        assert_eq!(client.git("cat-file blob main~1:directory/main"), "1");
    }
}

#[test]
fn a_tree_asked_for_by_id_passes_the_filter_and_its_entries_count_as_roots() {
    let (repo, _) = Repo::linear(1);
    for filter in ["tree:0", "tree:1", "tree:2", "blob:none"] {
        let ask = |server: UploadPack<'_>| {
            server
                .config("uploadpack.allowFilter")
                .fetch(&format!("want {}\nfilter {filter}", repo.id("main^{tree}")))
                .sent_objects(&repo)
        };
        assert_eq!(
            ask(UploadPack::ours(&repo)),
            ask(UploadPack::git(&repo)),
            "{filter}"
        );
    }
}

#[test]
fn the_filter_policy_is_enforced() {
    let (repo, commits) = Repo::linear(1);
    let ask = |settings: &str, filter: &str| {
        UploadPack::ours(&repo)
            .config(&format!("uploadpack.allowFilter {settings}"))
            .fetch(&format!("want {}\nfilter {filter}", commits[0]))
    };
    let only_trees = "uploadpackfilter.allow=false uploadpackfilter.tree.maxDepth=1";
    assert_eq!(
        ask(only_trees, "tree:1").sent_objects(&repo),
        repo.objects("--filter=tree:1 main")
    );
    ask(only_trees, "tree:2").assert_refused("tree filter allows max depth 1, but got 2");
    ask(only_trees, "combine:tree:1").assert_refused("filter 'combine' not supported");
    ask(
        "uploadpackfilter.tree.allow=false uploadpackfilter.tree.maxDepth=1",
        "tree:0",
    )
    .assert_refused("filter 'tree' not supported");
    ask(
        "uploadpackfilter.blob:none.allow=false",
        "combine:tree:1+blob:none",
    )
    .assert_refused("filter 'blob:none' not supported");
    ask("", "blob:none\nfilter tree:0").assert_refused("multiple filter-specs");
    ask("", "sparse:oid=main").assert_refused("unable to parse sparse filter data");
}
