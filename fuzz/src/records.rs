//! Inputs that stand in for the small files which a repository or its cache keeps about itself.

use std::fs;

use bstr::ByteSlice;

use crate::files::{compressed, fetch_from, serve_everything};
use crate::fixture::{FILES, TABLE, home, replace, with_footer_checksum};
use crate::servers::canned_route;

/// Records, each a kind's digit and a stretch of pack, with `@@` between them. A `#` starts a record's ids.
///
/// They get their checksums here. An input that starts with a space is the entry as it is.
pub fn cache_entry(input: &[u8]) {
    let fetch = || {
        fetch_from(
            &FILES.open_with(2, "packwire.cacheDir=~/cache").unwrap(),
            &["deepen 1"],
        )
    };
    let _ = fs::remove_dir_all(home().join("cache"));
    fetch();
    let only_child = |directory| {
        fs::read_dir(directory)
            .unwrap()
            .next()
            .unwrap()
            .unwrap()
            .path()
    };
    let path = only_child(only_child(home().join("cache")));
    let key = const_hex::decode(path.file_name().unwrap().as_encoded_bytes()).unwrap();
    let mut entry = Vec::new();
    for (digit, rest) in input.split_str("@@").filter_map(<[u8]>::split_first) {
        let (pack, ids) = rest.rsplit_once_str("#").unwrap_or((rest, b""));
        let fields =
            [u32::from(digit & 3), pack.len() as u32, ids.len() as u32].map(u32::to_be_bytes);
        let record = [fields.as_flattened(), pack, ids].concat();
        entry.extend(
            crc32fast::hash(&[&key[..], &(entry.len() as u64).to_be_bytes(), &record].concat())
                .to_be_bytes(),
        );
        entry.extend(record);
    }
    replace(&path, input.strip_prefix(b" ").unwrap_or(&entry));
    fetch();
}

/// A branch's log file, and the content of a reftable's log block. A push with a lease reads them.
pub fn reflog(input: &[u8]) {
    let header = [
        &b"REFT\x01\0\x10\0"[..],
        &99u64.to_be_bytes(),
        &99u64.to_be_bytes(),
    ]
    .concat();
    let block_start =
        (u32::from(b'g') << 24 | (header.len() + 4 + input.len()) as u32).to_be_bytes();
    let table = [
        &header[..],
        &block_start,
        &compressed("", input),
        &header,
        &[0; 44],
    ]
    .concat();
    let list = TABLE.path.join("reftable/tables.list");
    replace(
        &list.with_file_name("log.ref"),
        &with_footer_checksum(&table),
    );
    replace(&list, &[&TABLE.files[&list][..], b"log.ref\n"].concat());
    replace(&FILES.path.join("logs/refs/heads/main"), input);

    let mut options = packwire_send_pack::Options::default();
    options.refspecs = vec![b"main".to_vec()];
    options.leases = vec![packwire_send_pack::Lease::default()];
    options.remote = Some(b"origin".to_vec());
    options.force_if_includes = true;
    options.dry_run = true;
    let fixture = if input.contains(&0) { &TABLE } else { &FILES };
    let repository = fixture
        .open_with(0, "remote.origin.fetch=refs/heads/*:refs/remotes/origin/*")
        .unwrap();
    let _ = packwire_send_pack::push(&repository, &canned_route("listing"), &options);
}

/// A digit that chooses a file which names other files, refs or objects, and then its content.
/// Nothing is written where a path in it leads.
pub fn layout_file(input: &[u8]) {
    const FILES_BY_DIGIT: [&str; 10] = [
        "objects/info/alternates",
        "objects/info/commit-graphs/commit-graph-chain",
        "objects/pack/multi-pack-index.d/multi-pack-index-chain",
        "reftable/tables.list",
        "HEAD",
        "commondir",
        ".git",
        "worktrees/one/gitdir",
        "worktrees/one/BISECT_START",
        "skipped",
    ];
    let Some((digit, content)) = input.split_first() else {
        return;
    };
    let Some(name) = FILES_BY_DIGIT.get(usize::from(digit.wrapping_sub(b'0'))) else {
        return;
    };
    // A chain is read only where there is no single file.
    for single in ["objects/info/commit-graph", "objects/pack/multi-pack-index"] {
        let _ = fs::remove_file(TABLE.path.join(single));
    }
    replace(
        &TABLE.path.join("worktrees/one/gitdir"),
        b"../../one/.git\n",
    );
    replace(&TABLE.path.join(name), content);
    serve_everything(&TABLE);
    let _ = packwire_core::Repository::open(
        TABLE.path.as_os_str().as_encoded_bytes(),
        packwire_core::PathRule::Lenient,
        crate::fixture::environment(),
    )
    .and_then(|repository| repository.worktrees());
    if *name == "skipped" {
        crate::peers::push_with(
            &TABLE,
            "receive.fsck.skipList=skipped",
            &crate::peers::push_of_entries(b"3blob"),
        );
    }
    TABLE.restore();
}
