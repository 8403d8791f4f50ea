//! Inputs that stand in for a client.

use std::io::Write;
use std::os::unix::ffi::OsStrExt;

use bstr::ByteSlice;
use flate2::write::ZlibEncoder;
use packwire_access::Request;
use packwire_core::protocol::Mode;

use sha1::Digest;

use crate::fixture::{FILES, Fixture, TABLE, environment, packet, with_checksum};

/// Picks a repository by the input's length, so that the fuzzer reaches both ref formats.
fn either(input: &[u8]) -> &'static Fixture {
    if input.len().is_multiple_of(2) {
        &FILES
    } else {
        &TABLE
    }
}

/// All that a client sends to upload-pack, tried in each protocol version.
pub fn fetch_request(input: &[u8]) {
    for (version, mode) in [
        (2, Mode::Stateful),
        (0, Mode::Stateful),
        (0, Mode::Stateless),
    ] {
        let _ = packwire_upload_pack::serve(
            &either(input).open(version).unwrap(),
            mode,
            &mut &*input,
            &mut Vec::new(),
        );
    }
}

/// All that a client sends to upload-archive.
pub fn archive_request(input: &[u8]) {
    let _ = packwire_upload_archive::serve_confined(
        &FILES.open(0).unwrap(),
        &mut &*input,
        &mut Vec::new(),
    );
}

pub(crate) fn push_with(fixture: &Fixture, settings: &str, mut request: &[u8]) {
    let options = packwire_receive_pack::Options::new(Mode::Stateless, b"fuzz");
    let _ = packwire_receive_pack::serve(
        &fixture.open_with(0, settings).unwrap(),
        &options,
        &mut request,
        &mut Vec::new(),
    );
    fixture.restore();
}

/// All that a client sends to receive-pack.
pub fn push_request(input: &[u8]) {
    push_with(either(input), "", input);
}

/// Entries, each a type digit and its content, with `@@` between them. An OFS delta's base is the entry before it.
///
/// They are compressed and given their checksums here, since a mutated pack would fail on those.
pub fn pack(input: &[u8]) {
    push_request(&push_of_entries(input));
}

pub(crate) fn push_of_entries(input: &[u8]) -> Vec<u8> {
    let mut entries = Vec::new();
    let mut count = 0u32;
    let mut previous = 0;
    let mut commands = String::new();
    for (digit, content) in input.split_str("@@").filter_map(<[u8]>::split_first) {
        let start = entries.len();
        let type_number = digit & 7;
        let mut byte = type_number << 4 | content.len() as u8 & 15;
        let mut rest = content.len() >> 4;
        while rest > 0 {
            entries.push(byte | 0x80);
            byte = rest as u8 & 0x7f;
            rest >>= 7;
        }
        entries.push(byte);
        match (type_number, start - previous) {
            (6, distance @ ..0x80) => entries.push(distance as u8),
            (6, distance) => {
                entries.extend([((distance >> 7) - 1) as u8 | 0x80, distance as u8 & 0x7f])
            }
            _ => {}
        }
        let mut encoder = ZlibEncoder::new(&mut entries, flate2::Compression::none());
        encoder
            .write_all(content)
            .and_then(|()| encoder.finish())
            .unwrap();
        if let Some(kind) =
            ["commit", "tree", "blob", "tag"].get(usize::from(type_number).wrapping_sub(1))
        {
            let digest = sha1::Sha1::digest(
                [format!("{kind} {}\0", content.len()).as_bytes(), content].concat(),
            );
            let id: String = digest.iter().map(|byte| format!("{byte:02x}")).collect();
            commands += &packet(&format!("{} {id} refs/tags/{count}", "0".repeat(40)));
        }
        count += 1;
        previous = start;
    }
    let pack = with_checksum(&[b"PACK\0\0\0\x02", &count.to_be_bytes()[..], &entries].concat());
    [commands.as_bytes(), b"0000", &pack].concat()
}

/// All that a client sends to the object server.
pub fn object_protocol(input: &[u8]) {
    let request = |service| {
        Ok(Request::new(
            service,
            FILES.path.as_os_str().as_bytes(),
            environment(),
        ))
    };
    let _ = packwire_proposals::objects::serve(&request, &mut &*input, &mut Vec::new());
    FILES.restore();
}
