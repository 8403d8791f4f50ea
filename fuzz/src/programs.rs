//! Inputs that stand in for what the operator's own programs answer.

use bstr::ByteSlice;
use packwire_core::protocol::Mode;

use crate::files::{ARCHIVE_REQUEST, fetch_from};
use crate::fixture::{FILES, answer_with, packet};
use crate::servers::{canned_route, fetch_over_http};

/// A letter that chooses the program, and then its output.
pub fn program_reply(input: &[u8]) {
    let Some((letter, reply)) = input.split_first() else {
        return;
    };
    answer_with(reply);
    match letter {
        b'a' => push("core.alternateRefsCommand=~/answer", &command()),
        b'c' => fetch_over_http(&open("credential.helper=!~/answer"), None),
        b'f' => {
            let repository = open("core.attributesFile=~/attributes");
            let _ = packwire_upload_archive::serve_confined(
                &repository,
                &mut ARCHIVE_REQUEST.as_bytes(),
                &mut Vec::new(),
            );
        }
        b'g' => push("gpg.program=~/answer", &certificate("PGP")),
        b'k' => push(
            "gpg.ssh.program=~/answer gpg.ssh.allowedSignersFile=~/signers",
            &certificate("SSH"),
        ),
        b'o' => fetch_from(
            &open("uploadpack.packObjectsHook=~/answer uploadpack.blobPackfileUri=x"),
            &["sideband-all", "packfile-uris https"],
        ),
        b'p' => push("receive.procReceiveRefs=refs/for", &command()),
        b's' => {
            let mut options = packwire_send_pack::Options::default();
            options.refspecs = vec![b"main".to_vec()];
            options.signing = Some(packwire_send_pack::Signing::Always);
            let _ = packwire_send_pack::push(
                &open("gpg.program=~/answer"),
                &canned_route("listing"),
                &options,
            );
        }
        _ => {}
    }
}

fn open(settings: &str) -> packwire_core::Repository {
    FILES
        .open_with(2, &format!("core.hooksPath=~/hooks {settings}"))
        .unwrap()
}

fn update() -> String {
    format!(
        "{} {} refs/for/main",
        "0".repeat(40),
        open("").resolve_revision(b"main").unwrap().unwrap()
    )
}

fn command() -> String {
    packet(&format!("{}\0report-status-v2", update()))
}

fn certificate(kind: &str) -> String {
    let text = format!(
        "certificate version 0.1\n\n{}\n-----BEGIN {kind} SIGNATURE-----\npush-cert-end\n",
        update()
    );
    let lines = text
        .as_bytes()
        .lines_with_terminator()
        .map(|line| packet(line.to_str().unwrap()));
    packet("push-cert\0report-status\n") + &lines.collect::<String>()
}

/// The push brings no objects.
fn push(settings: &str, commands: &str) {
    let request = [
        commands.as_bytes(),
        b"0000",
        &crate::fixture::with_checksum(b"PACK\0\0\0\x02\0\0\0\0"),
    ]
    .concat();
    crate::fixture::replace(
        &FILES.path.join("objects/info/alternates"),
        b"../../table.git/objects\n",
    );
    let options = packwire_receive_pack::Options::new(Mode::Stateful, b"fuzz");
    let _ = packwire_receive_pack::serve(
        &open(settings),
        &options,
        &mut &request[..],
        &mut Vec::new(),
    );
    FILES.restore();
}
