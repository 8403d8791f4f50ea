//! Inputs that stand in for a file on the server.

use std::io::{Read, Write};
use std::path::{Path, PathBuf};

use bstr::ByteSlice;
use flate2::read::ZlibDecoder;
use flate2::write::ZlibEncoder;
use packwire_access::{Action, Policy};
use packwire_core::Repository;
use packwire_upload_pack::Mode;

use crate::fixture::{
    FILES, Fixture, TABLE, home, packet, replace, with_checksum, with_footer_checksum,
};

pub(crate) const ARCHIVE_REQUEST: &str = "0019argument --format=tar0012argument loose0000";

fn call(repository: &Repository, command: &str, lines: &[&str]) {
    let request = packet(command)
        + "0001"
        + &lines.iter().map(|line| packet(line)).collect::<String>()
        + "0000";
    let _ = packwire_upload_pack::serve(
        repository,
        Mode::Stateless,
        &mut request.as_bytes(),
        &mut Vec::new(),
    );
}

pub(crate) fn fetch_from(repository: &Repository, lines: &[&str]) {
    call(
        repository,
        "command=fetch",
        &[
            &["want-ref refs/heads/main", "include-tag", "ofs-delta"],
            lines,
            &["done"],
        ]
        .concat(),
    );
}

fn fetch(fixture: &Fixture, lines: &[&str]) {
    if let Ok(repository) = fixture.open(2) {
        fetch_from(&repository, lines);
    }
}

pub(crate) fn serve_everything(fixture: &Fixture) {
    if let Ok(repository) = fixture.open(2) {
        call(&repository, "command=ls-refs", &["peel", "symrefs"]);
    }
    fetch(fixture, &[]);
    fetch(fixture, &["deepen-not refs/tags/old"]);
    fetch(fixture, &["filter blob:none"]);
}

/// Serves each repository with `content` in place of each file that `is_kind` accepts, one file
/// at a time. `is_kind` gets the file's path and original content.
fn in_place_of(is_kind: impl Fn(&Path, &[u8]) -> bool, content: &[u8]) {
    for fixture in [&*FILES, &*TABLE] {
        for (path, original) in fixture
            .files
            .iter()
            .filter(|(path, original)| is_kind(path, original))
        {
            replace(path, content);
            serve_everything(fixture);
            replace(path, original);
        }
    }
}

/// A pack, index, reverse index, bitmap, multi-pack index or commit-graph, by its signature.
pub fn index_file(input: &[u8]) {
    let Some((body, _)) = input.split_last_chunk::<20>() else {
        return;
    };
    let is_kind = |path: &Path, original: &[u8]| {
        path.iter().any(|step| step == "objects") && original.get(..4) == body.get(..4)
    };
    // Most changes would otherwise stop at the checksum.
    in_place_of(is_kind, &with_checksum(body));
}

/// A reftable, or else `packed-refs`, a loose ref and `shallow`.
pub fn ref_file(input: &[u8]) {
    if input.starts_with(b"REFT") {
        in_place_of(
            |_, original| original.starts_with(b"REFT"),
            &with_footer_checksum(input),
        );
    } else {
        in_place_of(
            |path, _| {
                ["packed-refs", "refs/heads/loose", "shallow"]
                    .iter()
                    .any(|name| path.ends_with(name))
            },
            input,
        );
    }
}

/// A repository's config file.
pub fn config_file(input: &[u8]) {
    in_place_of(|path, _| path.ends_with("files.git/config"), input);
}

/// A policy file. If it can be read, it is asked for some decisions.
pub fn policy_file(input: &[u8]) {
    let path = home().join("policy");
    replace(&path, input);
    let Ok(policy) = Policy::read(&path) else {
        return;
    };
    for user in [None, Some(&b"alice"[..])] {
        policy.decide(
            user,
            Action::parse(b"write", false).unwrap(),
            b"team/project",
            None,
        );
        policy.decide(
            user,
            Action::parse(b"force", true).unwrap(),
            b"project",
            Some(b"refs/heads/main"),
        );
        policy.creatable(user);
    }
}

fn archive() {
    let _ = packwire_upload_archive::serve_confined(
        &FILES.open(0).unwrap(),
        &mut ARCHIVE_REQUEST.as_bytes(),
        &mut Vec::new(),
    );
}

/// The files of the loose objects whose kind starts with `kind`, in the order of their ids.
fn loose_files(kind: &[u8]) -> impl Iterator<Item = (&'static PathBuf, &'static Vec<u8>)> {
    FILES.files.iter().filter(move |(_, file)| {
        let mut start = vec![0; kind.len()];
        ZlibDecoder::new(&file[..])
            .read_exact(&mut start)
            .is_ok_and(|()| start == kind)
    })
}

pub(crate) fn compressed(header: &str, content: &[u8]) -> Vec<u8> {
    let mut encoder = ZlibEncoder::new(Vec::new(), flate2::Compression::none());
    encoder
        .write_all(&[header.as_bytes(), content].concat())
        .and_then(|()| encoder.finish())
        .unwrap()
}

/// A loose commit, tree or tag. It gets a true header if its first word is followed by `@`.
pub fn loose_object(input: &[u8]) {
    let file = match input
        .split_once_str("@")
        .filter(|(kind, _)| kind.len() <= "commit".len())
    {
        Some((kind, content)) => {
            compressed(&format!("{} {}\0", kind.as_bstr(), content.len()), content)
        }
        None => compressed("", input),
    };
    for (path, original) in input.get(..2).into_iter().flat_map(loose_files).take(1) {
        replace(path, &file);
        fetch(
            &FILES,
            &["want-ref refs/tags/loose-tag", "filter blob:limit=20"],
        );
        archive();
        replace(path, original);
    }
}

/// Attributes, a file with placeholders, a mailmap and sparse patterns, with `@@` between them.
pub fn tree_files(input: &[u8]) {
    let repository = FILES.open(0).unwrap();
    for (name, content) in [".gitattributes", "subst", ".mailmap", "sparse"]
        .iter()
        .zip(input.split_str("@@").chain([&b""[..]; 3]))
    {
        let id = repository
            .resolve_revision(format!("loose:{name}").as_bytes())
            .unwrap()
            .unwrap()
            .to_string();
        let path = FILES.path.join("objects").join(&id[..2]).join(&id[2..]);
        replace(
            &path,
            &compressed(&format!("blob {}\0", content.len()), content),
        );
    }
    archive();
    if input.split_str("@@").count() > 3 {
        fetch(
            &FILES,
            &[
                "want-ref refs/heads/loose",
                "filter sparse:oid=loose:sparse",
            ],
        );
    }
}
