//! Inputs that stand in for a file on the server.

use std::path::Path;

use packwire_access::{Action, Policy};
use packwire_upload_pack::Mode;

use crate::fixture::{FILES, Fixture, TABLE, home, packet, replace, with_checksum};

fn serve_everything(fixture: &Fixture) {
    let ls_refs = packet("command=ls-refs") + "0001" + &packet("peel") + &packet("symrefs") + "0000";
    let fetch = |lines: &[&str]| {
        let lines = ["want-ref refs/heads/main", "include-tag", "ofs-delta"].iter().chain(lines).chain(&["done"]);
        packet("command=fetch") + "0001" + &lines.map(|line| packet(line)).collect::<String>() + "0000"
    };
    for request in [ls_refs, fetch(&[]), fetch(&["deepen-not refs/tags/old"]), fetch(&["filter blob:none"])] {
        if let Ok(repository) = fixture.open(2) {
            let _ = packwire_upload_pack::serve(&repository, Mode::Stateless, &mut request.as_bytes(), &mut Vec::new());
        }
    }
}

/// `is_kind` gets each file's path and content.
fn in_place_of(is_kind: impl Fn(&Path, &[u8]) -> bool, content: &[u8]) {
    for fixture in [&*FILES, &*TABLE] {
        for (path, original) in fixture.files.iter().filter(|(path, original)| is_kind(path, original)) {
            replace(path, content);
            serve_everything(fixture);
            replace(path, original);
        }
    }
}

/// A pack, index, reverse index, bitmap, multi-pack index or commit-graph, by its signature.
pub fn index_file(input: &[u8]) {
    let Some((body, _)) = input.split_last_chunk::<20>() else { return };
    let is_kind =
        |path: &Path, original: &[u8]| path.iter().any(|step| step == "objects") && original.get(..4) == body.get(..4);
    // Most changes would otherwise stop at the checksum.
    in_place_of(is_kind, &with_checksum(body));
}

/// A reftable, or else `packed-refs`, a loose ref and `shallow`.
pub fn ref_file(input: &[u8]) {
    if input.starts_with(b"REFT") {
        in_place_of(|_, original| original.starts_with(b"REFT"), input);
    } else {
        in_place_of(
            |path, _| ["packed-refs", "refs/heads/loose", "shallow"].iter().any(|name| path.ends_with(name)),
            input,
        );
    }
}

pub fn config_file(input: &[u8]) {
    in_place_of(|path, _| path.ends_with("files.git/config"), input);
}

pub fn policy_file(input: &[u8]) {
    let path = home().join("policy");
    replace(&path, input);
    let Ok(policy) = Policy::read(&path) else { return };
    for user in [None, Some(&b"alice"[..])] {
        policy.decide(user, Action::parse(b"write", false).unwrap(), b"team/project", None);
        policy.decide(user, Action::parse(b"force", true).unwrap(), b"project", Some(b"refs/heads/main"));
        policy.creatable(user);
    }
}
