//! `git-http-backend` as a CGI program, compared with git's.

use std::process::Command;

use crate::support::{
    HTTP_BACKEND, ParsedResponse, ReceivePack, Repo, Run, ServerOutput, ZERO, gzip, v2_request,
};

/// Runs `program` as a web server would. `request` is a method, a URL and any number of
/// `NAME=VALUE` variables, separated by spaces.
fn run_cgi(mut program: Command, repo: &Repo, request: &str, body: &[u8]) -> ParsedResponse {
    let mut words = request.split(' ');
    let method = words.next().unwrap();
    let url = words.next().unwrap();
    let (path, query) = url.split_once('?').unwrap_or((url, ""));
    program.envs([
        ("REQUEST_METHOD", method),
        ("PATH_INFO", path),
        ("QUERY_STRING", query),
        ("SERVER_PROTOCOL", "HTTP/1.1"),
    ]);
    program.env(
        "CONTENT_TYPE",
        format!("application/x-{}-request", path.rsplit('/').next().unwrap()),
    );
    program
        .env("GIT_PROJECT_ROOT", repo.home())
        .env("GIT_USER_AGENT", "same");
    ParsedResponse::parse(
        &program
            .envs(words.map(|word| word.split_once('=').unwrap()))
            .run(body)
            .stdout,
    )
}

/// Runs our program with [`run_cgi`].
fn ours(repo: &Repo, request: &str, body: &[u8]) -> ParsedResponse {
    run_cgi(repo.program(HTTP_BACKEND, ""), repo, request, body)
}

fn exported_repo() -> Repo {
    let (repo, _) = Repo::linear(2);
    repo.write("git-daemon-export-ok", "");
    repo
}

#[test]
fn statuses_headers_and_files_match_gits() {
    let repo = exported_repo();
    repo.git("tag -a -m note v1 main");
    repo.git("repack -ad");
    repo.init_sibling("private.git", "");
    repo.write("objects/info/http-alternates", "/elsewhere\n");
    let blob = repo.write_object("blob", b"loose");
    let pack = repo.files(".pack").remove(0);
    let pack = pack.file_stem().unwrap().display();
    let requests = format!(
        "GET /server.git/info/refs
        GET /server/objects/info/packs
        GET /server.git/objects/info/http-alternates
        GET /server.git/objects/info/alternates
        GET /server.git/objects/{}/{}
        GET /server.git/objects/pack/{pack}.pack
        GET /server.git/objects/pack/{pack}.idx
        GET /server.git/objects/pack/{pack}.rev
        GET /server.git/config
        GET /server.git/refs/heads/main
        GET /server.git/info/refs?service=git-upload-pack
        GET /server.git/info/refs?service=git-receive-pack
        GET /server.git/info/refs?service=git-receive-pack REMOTE_USER=ann
        GET /server.git/info/refs?service=git-shell
        GET /absent.git/info/refs
        GET /private.git/info/refs
        GET /private.git/info/refs GIT_HTTP_EXPORT_ALL=
        GET /private.git/../server.git/info/refs
        GET /server.git/git-upload-pack
        GET /server.git/git-upload-pack SERVER_PROTOCOL=HTTP/1.0
        POST /server.git/info/refs
        POST /server.git/git-upload-pack
        POST /server.git/git-upload-pack CONTENT_TYPE=text/plain
        POST /server.git/git-receive-pack
        POST /server.git/git-receive-pack REMOTE_USER=ann
        POST /server.git/git-upload-archive",
        &blob[..2],
        &blob[2..]
    );
    for settings in [
        "",
        "'http.getanyfile=false' 'http.uploadpack=false' 'http.receivepack=true'",
        "'http.receivepack=false'",
    ] {
        for request in requests.lines().map(str::trim) {
            let [ours, gits] = [
                repo.program(HTTP_BACKEND, ""),
                repo.git_command("http-backend"),
            ]
            .map(|mut program| {
                program.env("GIT_CONFIG_PARAMETERS", settings);
                let mut answer = run_cgi(program, &repo, request, b"0000");
                // git sends no content headers with an error, so they are not compared.
                answer
                    .headers
                    .retain(|header| answer.status == 200 || !header.starts_with("content-"));
                answer
            });
            assert_eq!(ours, gits, "{request} with {settings}");
        }
    }
    assert_eq!(
        ours(&repo, "GET /server.git/HEAD", b"").text(),
        "ref: refs/heads/main\n"
    );
    assert_eq!(ours(&repo, "HEAD /server.git/HEAD", b"").text(), "");
}

#[test]
fn a_body_is_read_to_its_length_and_inflated() {
    let repo = exported_repo();
    let request = v2_request(&repo, "fetch", &format!("want {}\ndone", repo.id("main")));
    for (body, encoding) in [(request.clone(), "identity"), (gzip(&request), "gzip")] {
        let line = format!(
            "POST /server/git-upload-pack HTTP_GIT_PROTOCOL=version=2 HTTP_CONTENT_ENCODING={encoding} CONTENT_LENGTH={}",
            body.len()
        );
        let answer = ours(&repo, &line, &[&body[..], b"not part of it"].concat());
        assert_eq!(
            repo.objects_in_pack(&ServerOutput::parse(&answer.body).pack, false),
            repo.objects("main")
        );
        assert_eq!(ours(&repo, &line, &body[..body.len() - 9]).status, 400);
    }

    let target = repo.init_sibling("target.git", "");
    target.git("config core.logAllRefUpdates true");
    let push = ReceivePack::ours(&target).request(
        &format!("{ZERO} {} refs/heads/main", repo.id("main")),
        &repo.thin_pack("main"),
    );
    let mut program = target.program(HTTP_BACKEND, "");
    program
        .env_remove("GIT_COMMITTER_NAME")
        .env_remove("GIT_COMMITTER_EMAIL");
    let line = "POST /target/git-receive-pack GIT_HTTP_EXPORT_ALL=1 HTTP_CONTENT_ENCODING=gzip REMOTE_USER=ann REMOTE_ADDR=127.0.0.1";
    assert!(
        run_cgi(program, &target, line, &gzip(&push))
            .text()
            .contains("ok refs/heads/main")
    );
    assert_eq!(
        target.git("log -g --format=%gn:%ge main"),
        "ann:ann@http.127.0.0.1"
    );
}

#[test]
fn bodies_that_are_too_large_are_refused() {
    let repo = exported_repo();
    let post = |variables: &str, body: &[u8]| {
        ours(
            &repo,
            &format!("POST /server/git-upload-pack {variables}"),
            body,
        )
        .status
    };
    assert_eq!(post("GIT_HTTP_MAX_REQUEST_BUFFER=1k", &[b'0'; 1024]), 200);
    assert_eq!(post("GIT_HTTP_MAX_REQUEST_BUFFER=1k", &[b'0'; 1025]), 413);
    assert_eq!(
        post("HTTP_CONTENT_ENCODING=gzip", &gzip(&vec![b'0'; 41 << 20])),
        413
    );
    assert_eq!(post("HTTP_CONTENT_ENCODING=br", b"0000"), 415);
    assert_eq!(post("CONTENT_LENGTH=9223372036854775808", b"0000"), 500);

    let endless = format!("{ZERO} {} refs/heads/x\n", repo.id("main")).repeat(300_000);
    let line = "POST /server/git-receive-pack REMOTE_USER=ann HTTP_CONTENT_ENCODING=gzip GIT_HTTP_MAX_REQUEST_BUFFER=1k";
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::default());
    std::io::Write::write_all(
        &mut encoder,
        &ReceivePack::ours(&repo).request(&endless, b""),
    )
    .unwrap();
    assert_eq!(ours(&repo, line, &encoder.finish().unwrap()).status, 413);
    repo.assert_intact();
}

#[test]
fn words_of_a_query_are_never_taken_for_flags() {
    let repo = exported_repo();
    assert_eq!(
        run_cgi(
            repo.program(HTTP_BACKEND, "--help"),
            &repo,
            "GET /absent/HEAD?--help",
            b""
        )
        .status,
        404
    );
}

#[test]
fn content_length_is_parsed_as_in_git() {
    let repo = exported_repo();
    let request = v2_request(&repo, "ls-refs", "");
    for (length, status) in [
        ("-1", 200),
        ("1k", 200),
        ("0x400", 200),
        ("001024", 200),
        ("many", 500),
    ] {
        let call = format!(
            "POST /server.git/git-upload-pack HTTP_GIT_PROTOCOL=version=2 CONTENT_LENGTH={length}"
        );
        let answer = ours(&repo, &call, &request);
        assert_eq!(
            (answer.status, answer.text().contains("refs/heads/main")),
            (status, status == 200),
            "{length}"
        );
    }
}

#[test]
fn an_anonymous_archive_request_gets_401_only_with_a_user_header_configured() {
    let repo = exported_repo();
    let request = crate::support::pkt_lines("argument main\n0000");
    assert_eq!(
        ours(&repo, "POST /server.git/git-upload-archive", &request).status,
        403
    );
    let status = |flags: &str, user: &str| {
        let headers = [
            "Content-Type: application/x-git-upload-archive-request",
            &format!("X-User: {user}"),
        ];
        crate::support::HttpServer::start(&repo, flags)
            .request("POST /server.git/git-upload-archive", &headers, &request)
            .status
    };
    assert_eq!(
        [
            status("--user-header X-User", ""),
            status("--user-header X-User", "ann"),
            status("", "")
        ],
        [401, 200, 403]
    );
    repo.git("config http.uploadarchive false");
    assert_eq!(status("--user-header X-User", ""), 403);
}
