//! Packs that are truncated, corrupt, or built to exhaust the server. Each must be refused with a
//! clear reason, and leave nothing in the repository.

use std::fs;

use fastrand::Rng;

use super::client_and_server;
use crate::support::{RawPack, ReceivePack, Repo, UNKNOWN, ZERO, raw_id};

/// Asserts that `pack` is refused for `reason` and leaves no file behind, whether it would be kept
/// as a pack or unpacked to loose objects.
#[track_caller]
fn assert_refused(server: &Repo, pack: &[u8], reason: &str) {
    let before = server.files("");
    for limit in [1, 100] {
        let push = ReceivePack::ours_after_shell(server, "ulimit -d 131072")
            .config(&format!("receive.unpackLimit={limit}"));
        push.send(&format!("{ZERO} {UNKNOWN} refs/heads/new"), pack)
            .assert_unpack_failed(reason);
        assert_eq!(server.files(""), before);
    }
}

#[test]
fn a_pack_truncated_or_changed_anywhere_is_refused() {
    let (client, _, server) = client_and_server(3, "");
    let pack = client.thin_pack("main");
    let mut rng = Rng::with_seed(1);
    for len in (0..pack.len()).step_by(37).chain([11, pack.len() - 1]) {
        assert_refused(&server, &pack[..len], "early EOF");
    }
    for _ in 0..40 {
        let mut changed = pack.clone();
        changed[rng.usize(..pack.len())] ^= 1 << rng.u8(..8);
        assert_refused(&server, &changed, "");
    }
    server.assert_intact();
}

#[test]
fn each_fault_is_named() {
    let server = Repo::new();
    let base = server.write_object("blob", b"base");
    let blob = || RawPack::default().entry(RawPack::BLOB, 4, b"", b"text");
    let mut bad_sum = blob().finish();
    *bad_sum.last_mut().unwrap() ^= 1;
    for (pack, reason) in [
        (b"JUNKJUNKJUNKJUNK".to_vec(), "pack signature mismatch"),
        (
            b"PACK\0\0\0\x09\0\0\0\0".to_vec(),
            "pack version unsupported",
        ),
        (b"PACK\0\0\0\x02\x7f\xff\xff\xff".to_vec(), "early EOF"),
        (
            b"PACK\0\0\0\x02\x80\0\0\0".to_vec(),
            "at most 2147483647 objects",
        ),
        (bad_sum, "checksum mismatch"),
        (
            RawPack::default()
                .entry(RawPack::RESERVED, 4, b"", b"text")
                .finish(),
            "bad entry header",
        ),
        (
            RawPack::default()
                .entry(RawPack::BLOB, 3, b"", b"text")
                .finish(),
            "size is not the declared one",
        ),
        (
            RawPack::default()
                .entry(RawPack::BLOB, 1 << 60, b"", b"text")
                .finish(),
            "size is not the declared one",
        ),
        (
            RawPack::default()
                .entry(RawPack::TREE, 1 << 60, b"", b"text")
                .finish(),
            "size is not the declared one",
        ),
        (
            blob()
                .entry(RawPack::OFS_DELTA, 4, b"\0", b"\x04\x01\x01x")
                .finish(),
            "bad entry header",
        ),
        (
            blob()
                .entry(RawPack::OFS_DELTA, 4, b"\x01", b"\x04\x01\x01x")
                .finish(),
            "not that of an entry",
        ),
        (
            blob()
                .entry(RawPack::OFS_DELTA, 4, b"\x7f", b"\x04\x01\x01x")
                .finish(),
            "not that of an entry",
        ),
        (
            RawPack::default()
                .ref_delta(UNKNOWN, b"\x04\x01\x01x")
                .finish(),
            "pack has 1 unresolved delta",
        ),
        (
            RawPack::default()
                .ref_delta(&base, b"\x04\x05\x90\x05")
                .finish(),
            "does not fit its base",
        ),
        (
            RawPack::default()
                .ref_delta(&base, b"\x04\xff\xff\xff\x0f\x01x")
                .finish(),
            "does not fit its base",
        ),
        (
            RawPack::default()
                .ref_delta(&base, b"\x04\xff\xff\xff\xff\xff\x7f\x01x")
                .finish(),
            "deltas expand to 4398046511103 bytes",
        ),
    ] {
        assert_refused(&server, &pack, reason);
    }
}

/// A small delta with a large result: `blocks` copies of the first 64 KiB of its base, followed by
/// the byte `last`.
fn expanding_delta(base_size: usize, blocks: usize, last: u8) -> Vec<u8> {
    // With no offset or size bytes, a copy instruction copies 64 KiB from offset 0.
    const COPY_FIRST_BLOCK: u8 = 0x80;
    const INSERT_ONE_BYTE: u8 = 1;

    let mut delta = Vec::new();
    for size in [base_size, (blocks << 16) + 1] {
        // Each size takes five bytes of seven bits. All but the last have the continuation bit.
        for shift in [0, 7, 14, 21] {
            delta.push((size >> shift) as u8 | 0x80);
        }
        delta.push((size >> 28) as u8 & 0x7f);
    }
    delta.extend(vec![COPY_FIRST_BLOCK; blocks]);
    delta.extend([INSERT_ONE_BYTE, last]);
    delta
}

#[test]
fn a_small_pack_cannot_use_much_memory() {
    let server = Repo::new();
    let zeros = |blocks: usize, last: u8| [vec![0; blocks << 16], vec![last]].concat();
    let id = |blocks, last| server.git_with_input("hash-object --stdin", &zeros(blocks, last));
    let seed = server.write_object("blob", &zeros(1, 0));
    let seed_size = (1 << 16) + 1;
    let of_blocks =
        |blocks| RawPack::default().ref_delta(&seed, &expanding_delta(seed_size, blocks, 0));
    assert_refused(
        &server,
        &of_blocks(6000).finish(),
        "entry 1 of the pack expands to 393216001 bytes",
    );

    // Each base in this chain has a second delta, which is resolved only after the rest of the
    // chain. All the bases would therefore have to be in memory at once.
    let branching_chain = (0..60).fold(of_blocks(48), |pack, level| {
        let base = id(48, level);
        let size = (48 << 16) + 1;
        pack.ref_delta(&base, &expanding_delta(size, 1, level + 1))
            .ref_delta(&base, &expanding_delta(size, 48, level + 1))
    });
    let push = |settings: &str, pack: RawPack, id: &str| {
        let settings = format!("receive.unpackLimit=1 {settings}");
        ReceivePack::ours(&server)
            .config(&settings)
            .send(&format!("{ZERO} {id} refs/tags/big"), &pack.finish())
    };
    push("", branching_chain, &seed).assert_unpack_failed("of bases at once");

    push("packwire.maxObjectSize=1m", of_blocks(1000), &seed)
        .assert_unpack_failed("65536001 bytes, but packwire.maxObjectSize is 1048576");
    assert_eq!(push("", of_blocks(700), &id(700, 0)).ref_statuses(), ["ok"]);
    server.git("tag -d big");
    push("", of_blocks(1000), &seed).assert_unpack_failed("packwire.extraDeltaRoom raises it");
    assert_eq!(
        push("packwire.extraDeltaRoom=20m", of_blocks(1000), &id(1000, 0)).ref_statuses(),
        ["ok"]
    );
    server.git("tag -d big");
    push("packwire.extraDeltaRoom=9g", of_blocks(1 << 16), &seed)
        .assert_unpack_failed("4294967297 bytes can only be sent as a blob");
}

#[test]
fn a_small_pack_cannot_use_much_time() {
    let server = Repo::new();
    let seed = server.write_object("blob", &[0; 1 << 16]);
    let deltas = |count| {
        (0..count).fold(RawPack::default(), |pack, last| {
            pack.ref_delta(&seed, &expanding_delta(1 << 16, 640, last))
        })
    };
    assert_refused(
        &server,
        &deltas(250).finish(),
        "the pack's deltas expand to 10485760250 bytes",
    );
}

#[test]
fn deltas_that_would_be_stored_as_a_cycle_are_refused() {
    let server = Repo::new();
    let first = server.write_object("blob", b"a");
    let second = server.git_with_input("hash-object --stdin", b"b");
    assert_refused(
        &server,
        &RawPack::default()
            .ref_delta(&first, b"\x01\x01\x01a")
            .finish(),
        "cycle",
    );
    assert_refused(
        &server,
        &RawPack::default()
            .ref_delta(&first, b"\x01\x01\x01b")
            .ref_delta(&second, b"\x01\x01\x01a")
            .finish(),
        "cycle",
    );
    assert_refused(
        &server,
        &RawPack::default()
            .entry(RawPack::BLOB, 1, b"", b"b")
            .ref_delta(&second, b"\x01\x01\x01b")
            .finish(),
        "appears twice",
    );
}

#[test]
fn a_loose_file_with_the_wrong_object_is_corruption_and_not_a_collision() {
    let server = Repo::new();
    let id = server.write_object("blob", b"theirs");
    let other = server.write_object("blob", b"ours");
    server.write(
        server.loose_path(&id),
        fs::read(server.loose_path(&other)).unwrap(),
    );
    let pack = RawPack::default()
        .entry(RawPack::BLOB, 6, b"", b"theirs")
        .finish();
    assert_eq!(
        ReceivePack::ours(&server)
            .send(&format!("{ZERO} {id} refs/tags/blob"), &pack)
            .ref_statuses(),
        ["ok"]
    );
    assert_eq!(server.git("cat-file blob refs/tags/blob"), "theirs");
}

#[test]
fn the_size_limit_stops_the_reading() {
    let (client, commits, server) = client_and_server(2, "");
    let pack = client.thin_pack("main");
    let command = format!("{ZERO} {} refs/heads/main", commits[1]);
    let with_limit = |limit: usize| {
        ReceivePack::ours(&server)
            .config(&format!("receive.maxInputSize={limit}"))
            .send(&command, &pack)
    };
    with_limit(pack.len() - 1).assert_unpack_failed("pack exceeds maximum allowed size");
    assert_eq!(with_limit(pack.len()).ref_statuses(), ["ok"]);
}

#[test]
fn an_object_over_the_limit_is_never_held_in_memory() {
    const SIZE: usize = 40 << 20;
    let server = Repo::new();
    let push = |pack: RawPack| {
        let push = ReceivePack::ours_after_shell(&server, "ulimit -d 32768")
            .config("packwire.maxObjectSize=1m");
        push.send(&format!("{ZERO} {UNKNOWN} refs/tags/big"), &pack.finish())
    };
    let over = |fact: String| format!("{fact} bytes, but packwire.maxObjectSize is 1048576");
    let zeros = vec![0; SIZE + 1];
    let id_as = |kind: &str| {
        server.git_with_input(
            &format!("hash-object --literally -t {kind} --stdin"),
            &zeros,
        )
    };
    let small = || RawPack::default().entry(RawPack::BLOB, 1, b"", b"x");
    for (number, kind) in [
        (RawPack::COMMIT, "commit"),
        (RawPack::TREE, "tree"),
        (RawPack::TAG, "tag"),
    ] {
        push(small().entry(number, zeros.len() as u64, b"", &zeros))
            .assert_unpack_failed(&over(format!("{kind} {} has {}", id_as(kind), zeros.len())));
        push(small().entry(number, 1 << 30, b"", b""))
            .assert_unpack_failed(&over("entry 2 of the pack expands to 1073741824".into()));
    }

    let base = server.write_object("blob", &[0; 1 << 16]);
    push(small().ref_delta(&base, &expanding_delta(1 << 16, SIZE >> 16, 0)))
        .assert_unpack_failed(&over(format!("blob {} has {}", id_as("blob"), zeros.len())));
    push(small().entry(RawPack::REF_DELTA, SIZE as u64, &raw_id(&base), b""))
        .assert_unpack_failed(&over(format!("entry 2 of the pack is a delta of {SIZE}")));
}
