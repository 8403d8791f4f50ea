//! How soon, and in how much memory, a request past a limit is refused.

use std::io::Write;

use anyhow::{Result, ensure};
use flate2::write::ZlibEncoder;
use sha1::Digest;

use super::super::workloads::packets;
use super::{Request, Rig};

/// More than any list may have.
const ENDLESS: usize = 4_200_000;
const ZERO: &str = "0000000000000000000000000000000000000000";

pub(crate) fn run() -> Result<()> {
    let rig = Rig::new("ulimit -d 262144 && ulimit -t 10")?;
    let repository = rig.repository("served", "files")?;
    let header =
        "commit refs/heads/main\ncommitter bench <bench@example.com> 1600000000 +0000\ndata 0\n";
    repository.feed(["fast-import", "--quiet"], header.as_bytes())?;
    let tip = repository.run(["rev-parse", "main"])?;
    let unknown = |number: usize| {
        format!(
            "{:08x}{number:032x}",
            (number as u32).wrapping_mul(0x9e37_79b1)
        )
    };

    let list = |start: &[&str], count, line: &dyn Fn(usize) -> String| {
        packets(
            start
                .iter()
                .map(|&line| line.to_owned())
                .chain((0..count).map(line)),
        )
    };
    let v2 = |line: &dyn Fn(usize) -> String| {
        Request::Fetch(list(&["command=fetch", "0001"], ENDLESS, line))
    };
    let v0 = |line: &str| {
        Request::FetchV0(list(
            &[&format!("want {tip} multi_ack"), "0000"],
            ENDLESS,
            &|_| line.into(),
        ))
    };
    let commands = |count, len| {
        Request::Push(list(&[], count, &|n| {
            format!("{ZERO} {tip} refs/heads/{n:0len$}")
        }))
    };
    let rows: [(&str, &str, &dyn Fn() -> Request); 14] = [
        ("Endless `want` lines", "4194304 lines", &|| {
            v2(&|_| format!("want {tip}"))
        }),
        ("Endless `have` lines", "4194304 lines", &|| {
            v2(&|n| format!("have {}", unknown(n)))
        }),
        (
            "Endless `have` lines, each acknowledged",
            "4194304 lines",
            &|| v0(&format!("have {tip}")),
        ),
        ("Endless `shallow` lines", "4194304 lines", &|| {
            v2(&|n| format!("shallow {}", unknown(n)))
        }),
        ("Endless `deepen-not` lines", "16384 deepen-not", &|| {
            v2(&|_| "deepen-not main".into())
        }),
        ("Endless rounds", "262144 rounds", &|| v0("0000")),
        ("Endless push commands", "1048576 commands", &|| {
            commands(1_100_000, 98)
        }),
        ("Endless push commands of 60 kB", "in 192 MiB", &|| {
            commands(4000, 60_000)
        }),
        (
            "A pack that declares 2³² − 1 objects",
            "at most 2147483647",
            &|| push(u32::MAX, &[]),
        ),
        (
            "A blob that declares 2⁶⁰ bytes",
            "not the declared one",
            &|| push(1, &entry(3, 1 << 60, &[], b"text")),
        ),
        (
            "A delta that expands to 400 MB",
            "entry 2 of the pack expands",
            &|| expanding_deltas(1, 6000),
        ),
        ("1,000 deltas of 40 MB each", "deltas expand to", &|| {
            expanding_deltas(1000, 600)
        }),
        ("An archive of 10²⁰ paths", "paths", &|| {
            Request::Archive(packets(["argument bomb".into(), "0000".into()]))
        }),
        (
            "An endless ref listing, in a client",
            "too many refs",
            &|| Request::Listing(packets([format!("{tip} refs/heads/main\n")])),
        ),
    ];
    let mut item = format!(
        "100644 blob {}",
        repository.run(["hash-object", "-w", "--stdin"])?
    );
    for _ in 0..20 {
        let entries: String = (0..10).map(|name| format!("{item}\t{name}\n")).collect();
        item = format!(
            "040000 tree {}",
            repository.feed(["mktree"], entries.as_bytes())?
        );
    }
    repository.run(["tag", "bomb", &item["040000 tree ".len()..]])?;

    println!("| Request | Wall ms | Peak MiB |\n| --- | --- | --- |");
    for (name, reason, request) in rows {
        let (figures, end) = rig.measure(&repository.directory, &request())?;
        ensure!(
            end.contains(reason),
            "'{name}' was not refused for its own reason: {end}"
        );
        println!(
            "| {name} | {} | {} |",
            figures.wall.as_millis(),
            figures.peak_kib / 1024
        );
    }
    Ok(())
}

/// The size encoding of packs: seven bits to a byte, the lowest first.
fn encode_size(value: u64) -> Vec<u8> {
    if value < 0x80 {
        vec![value as u8]
    } else {
        [vec![value as u8 | 0x80], encode_size(value >> 7)].concat()
    }
}

fn entry(type_number: u8, size: u64, base: &[u8], data: &[u8]) -> Vec<u8> {
    let header = [
        &[0x80 | type_number << 4 | size as u8 & 15],
        &encode_size(size >> 4)[..],
        base,
    ]
    .concat();
    let mut encoder = ZlibEncoder::new(header, flate2::Compression::default());
    encoder
        .write_all(data)
        .and_then(|()| encoder.finish())
        .expect("memory takes any write")
}

fn push(count: u32, entries: &[u8]) -> Request {
    let pack = [b"PACK\0\0\0\x02", &count.to_be_bytes()[..], entries].concat();
    let command = format!("{ZERO} {} refs/tags/new\0report-status", "1".repeat(40));
    Request::Push(
        [
            &packets([command, "0000".into()]),
            &pack,
            &sha1::Sha1::digest(&pack)[..],
        ]
        .concat(),
    )
}

/// A block of zeros, and `count` deltas that each copy it `copies` times.
fn expanding_deltas(count: u32, copies: u64) -> Request {
    const BLOCK: u64 = 1 << 16;
    let zeros = vec![0; BLOCK as usize];
    let base = sha1::Sha1::digest([format!("blob {BLOCK}\0").as_bytes(), &zeros].concat());
    let delta = [
        encode_size(BLOCK),
        encode_size(copies * BLOCK),
        vec![0x80; copies as usize],
    ]
    .concat();
    let deltas = entry(7, delta.len() as u64, &base, &delta).repeat(count as usize);
    push(count + 1, &[entry(3, BLOCK, &[], &zeros), deltas].concat())
}
