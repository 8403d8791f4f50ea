//! Inputs that stand in for a server.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::{LazyLock, Mutex};

use bstr::ByteSlice;
use packwire_core::Repository;
use packwire_proposals::{draft_http, objects};
use packwire_transport::{Context, Route};

use crate::fixture::{TABLE, answer_with};

/// A server that says what is in this file, whatever it is asked.
fn canned_program(file: &str) -> Vec<u8> {
    format!("cat ~/{file}; exec >&-; exec cat >/dev/null #").into()
}

pub(crate) fn canned_route(file: &str) -> Route {
    let mut route = Route::default();
    route.url = b"/nowhere".to_vec();
    route.program = Some(canned_program(file));
    route
}

fn mirror(repository: &Repository, route: &Route) {
    let mut options = packwire_send_pack::Options::default();
    options.scope = packwire_send_pack::Scope::Mirror;
    let _ = packwire_send_pack::push(repository, route, &options);
}

/// All that a server says to either client.
pub fn server_reply(input: &[u8]) {
    answer_with(input);
    let repository = TABLE.open(0).unwrap();
    let route = canned_route("reply");
    if input.contains_str("report-status") {
        mirror(&repository, &route);
    } else {
        let mut options = packwire_fetch_pack::Options::default();
        options.all = true;
        options.accept_shallow = true;
        options.deepen.depth = u32::from(input.contains_str("shallow "));
        let _ = packwire_fetch_pack::fetch(&repository, &route, &options);
    }
    TABLE.restore();
}

/// All that a server of the object protocol says. It is pushed to if it asks for an object at the end.
pub fn object_reply(input: &[u8]) {
    answer_with(input);
    let repository = TABLE.open(0).unwrap();
    let mut client = objects::Client::connect(
        Context::of(&repository),
        b"/nowhere",
        Some(&canned_program("reply")),
    )
    .unwrap();
    if input.contains_str("exists") {
        let _ = client.push(
            &repository,
            repository.resolve_revision(b"main").unwrap().unwrap(),
            b"main",
            true,
        );
    } else {
        let _ = client.fetch(&repository, b"main");
    }
    TABLE.restore();
}

/// The body of the first answer over HTTP, after a line with the capabilities of the draft protocol
/// or an empty one. The other headers are fixed, so that no input can lead a client off this machine.
pub fn http_reply(input: &[u8]) {
    let repository = TABLE.open(0).unwrap();
    match input.split_once_str("\n") {
        Some((b"", body)) => fetch_over_http(&repository, Some(body)),
        Some((capabilities, body)) if !capabilities.iter().any(u8::is_ascii_control) => {
            let dialect = draft_http::DIALECT;
            let header = draft_http::DIALECT.capabilities_header();
            let start = format!(
                "200 OK\r\nContent-Type: {}\r\n{header}: ",
                dialect.media_types()[0]
            );
            let mut route = http_route(&[start.as_bytes(), capabilities].concat(), body);
            route.dialect = Some(dialect);
            mirror(&repository, &route);
        }
        _ => {}
    }
    TABLE.restore();
}

/// Without a body the server asks for a password.
pub(crate) fn fetch_over_http(repository: &Repository, body: Option<&[u8]>) {
    let route = match body {
        Some(body) => http_route(
            b"200 OK\r\nContent-Type: application/x-git-upload-pack-advertisement",
            body,
        ),
        None => http_route(b"401 Unauthorized", b""),
    };
    let mut options = packwire_fetch_pack::Options::default();
    options.all = true;
    let _ = packwire_fetch_pack::fetch(repository, &route, &options);
}

/// Every request on this route gets the same answer. `start` is its status and headers.
fn http_route(start: &[u8], body: &[u8]) -> Route {
    static ANSWER: Mutex<Vec<u8>> = Mutex::new(Vec::new());
    static SERVER: LazyLock<SocketAddr> = LazyLock::new(|| {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let address = listener.local_addr().unwrap();
        std::thread::spawn(move || {
            for client in listener.incoming().flatten() {
                answer(client, &ANSWER);
            }
        });
        address
    });
    let end = format!(
        "\r\nContent-Length: {}\r\nConnection: close\r\n\r\n",
        body.len()
    );
    *ANSWER.lock().unwrap() = [b"HTTP/1.1 ", start, end.as_bytes(), body].concat();
    let mut route = Route::default();
    route.url = format!("http://{}/project", *SERVER).into();
    route
}

fn answer(client: TcpStream, answer: &Mutex<Vec<u8>>) {
    let mut request = BufReader::new(&client);
    request
        .by_ref()
        .lines()
        .map_while(Result::ok)
        .find(String::is_empty);
    let _ = (&client)
        .write_all(&answer.lock().unwrap())
        .and_then(|()| client.shutdown(std::net::Shutdown::Write));
    let _ = std::io::copy(&mut request, &mut std::io::sink());
}
