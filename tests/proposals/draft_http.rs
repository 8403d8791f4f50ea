//! The draft HTTP protocol: `packwire.draftHttp` on the server, and `git-send-pack --draft-http`.

use super::{put_under_policy, scripted_server};
use crate::support::{
    HTTP_BACKEND, HttpServer, ParsedResponse, Repo, RepoLayout, Run, SEND_PACK, ZERO, pkt_lines,
    random_repo,
};

/// Runs our `git-http-backend` as a CGI program for the user ann.
fn cgi(repo: &Repo, method: &str, query: &str, body: &[u8]) -> ParsedResponse {
    let mut program = repo.program(HTTP_BACKEND, "");
    program.envs([
        ("REQUEST_METHOD", method),
        ("QUERY_STRING", query),
        ("GIT_HTTP_EXPORT_ALL", "1"),
        ("REMOTE_USER", "ann"),
    ]);
    program
        .env("CONTENT_TYPE", "x-application/git-receive-pack")
        .env("PATH_TRANSLATED", &repo.path);
    ParsedResponse::parse(&program.run(body).stdout)
}

#[test]
fn the_cgi_answers_as_the_draft_shows_once_it_is_turned_on() {
    let (source, commits) = Repo::linear(2);
    let server = source.init_sibling("target.git", "");
    assert_eq!(cgi(&server, "GET", "show-ref", b"").status, 404);
    source.set_global_config("packwire.draftHttp", "true");
    assert_eq!(cgi(&server, "GET", "show-ref", b"").text(), "0000");

    let commands = format!(
        "{ZERO} {} refs/heads/maint\0report-status\n{ZERO} {} refs/hidden/a",
        commits[0], commits[1]
    );
    server.git("config receive.hideRefs refs/hidden");
    let push = [
        pkt_lines(&format!("{commands}\n0000")),
        source.thin_pack("main"),
    ]
    .concat();
    let truncated = cgi(&server, "POST", "receive-pack", &push[..push.len() - 30]);
    assert!(
        truncated.text().contains("unpack early EOF") && server.refs().is_empty(),
        "{}",
        truncated.text()
    );
    let status = cgi(&server, "POST", "receive-pack", &push);
    assert!(
        status
            .headers
            .contains(&"content-type: x-application/git-status".into())
    );
    assert_eq!(
        status.text(),
        "000eunpack ok\n0018ok refs/heads/maint\n0030ng refs/hidden/a deny updating a hidden ref\n0000"
    );

    let refs = cgi(&server, "GET", "show-ref", b"");
    assert!(
        refs.headers
            .contains(&"content-type: x-application/git-refs".into())
    );
    assert_eq!(
        refs.text(),
        format!("003e{} refs/heads/maint\n0000", commits[0])
    );
    assert!(
        cgi(&server, "POST", "receive-pack", b"zzzz")
            .text()
            .contains("ERR protocol error: bad line length")
    );
    assert_eq!(
        [
            cgi(&server, "POST", "show-ref", b"").status,
            cgi(&server, "GET", "upload-pack", b"").status
        ],
        [400, 404]
    );
    server.assert_intact();
}

#[test]
fn a_mirror_is_pushed_in_chunks() {
    for (layout, options) in [
        (RepoLayout::Mixed, ""),
        (RepoLayout::Sha256Reftable, "--object-format=sha256"),
    ] {
        let source = random_repo(6, layout);
        source.add_random_files(2, 1 << 20);
        source.set_global_config("packwire.draftHttp", "true");
        let server = source.init_sibling("target.git", options);
        let http = HttpServer::start(&source, "--export-all --anonymous-push");
        for _ in 0..2 {
            source
                .program(
                    SEND_PACK,
                    &format!("--draft-http --mirror {}", http.url("target.git")),
                )
                .run(b"")
                .ok();
            assert_eq!(server.refs(), source.refs());
            source.git("update-ref -d refs/heads/topic/a");
        }
        let listing = http
            .process
            .exchange(b"GET /target.git?show-ref HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n");
        assert!(
            ParsedResponse::parse(&listing)
                .headers
                .contains(&"transfer-encoding: chunked".into())
        );
        server.assert_intact();
    }
}

#[test]
fn any_other_answer_is_reported_as_a_dumb_server() {
    let (source, _) = Repo::linear(1);
    let push = |url: String| {
        source
            .program(SEND_PACK, &format!("--draft-http {url} main"))
            .run(b"")
    };
    let http = HttpServer::start(&source, "--export-all --anonymous-push");
    push(http.url("server.git"))
        .fails_with("it answers ?show-ref by 404 with text/plain, so it is a dumb server");
    let (port, server) =
        scripted_server("HTTP/1.1 200 OK\r\nContent-Type: text/html\r\nContent-Length: 0\r\n\r\n");
    push(format!("http://127.0.0.1:{port}/a.git"))
        .fails_with("200 with text/html, so it is a dumb server");
    assert!(
        server
            .join()
            .unwrap()
            .starts_with("GET /a.git?show-ref HTTP/1.1\r\n")
    );
}

#[test]
fn the_policy_hooks_and_audit_log_apply() {
    let (source, _) = Repo::linear(1);
    let server = source.init_sibling("target.git", "");
    let log = source.enable_audit_log();
    source.set_global_config("packwire.draftHttp", "true");
    assert_eq!(
        HttpServer::start(&source, "--export-all")
            .get("/target.git?show-ref")
            .status,
        403
    );
    put_under_policy(&source);
    let http = HttpServer::start(&source, "--export-all --user-header X-User");
    let push = |user: &str| {
        source.git(&format!("config http.extraHeader X-User:{user}"));
        source
            .program(
                SEND_PACK,
                &format!("--draft-http {} main", http.url("target.git")),
            )
            .run(b"")
    };
    push("bob").fails_with("remote: bob may not write 'target'");
    let hook = server.write_script("hooks/pre-receive", "echo not today; exit 1");
    push("ann").fails_with("remote: not today");
    assert_eq!(server.refs(), "");
    std::fs::remove_file(hook).unwrap();
    push("ann").ok();
    assert_eq!(server.refs(), source.refs());
    crate::support::eventually(|| {
        log()
            .into_iter()
            .find(|line| line["refs"][0]["result"] == "ok" && line["user"] == "ann")
    });
}
