//! Reading the server's report, in the format of `report-status` or `report-status-v2`.
//!
//! The server may report only on refs that were sent, and an `ok` never overrides an `ng`.

use bstr::ByteSlice;
use foldhash::HashMap;
use packwire_core::text::Escaped;
use packwire_core::{Error, HashKind, ObjectId, Result, refs};
use packwire_transport::{Response, tell};

use crate::update::{PushStatus, RefPush, ReportOptions};

/// How many lines a report may have beyond one for each command. One command can update several
/// refs, but a server must not be able to make the report endless.
const SPARE_LINES: usize = 1 << 20;

/// The `ok` line that any following `option` lines belong to.
struct LastOk {
    /// The index of its update.
    index: usize,
    has_options: bool,
}

/// Sets the status of each update that the server reports on. Returns whether the server unpacked
/// the pack.
pub(crate) fn read(
    mut response: Response<'_>,
    hash: HashKind,
    updates: &mut [RefPush],
) -> Result<bool> {
    let first = response.line()?.unwrap_or_default();
    let unpack = first
        .strip_prefix(b"unpack ")
        .ok_or_else(|| Response::unexpected("the unpack status", first))?;
    let is_unpacked = unpack == b"ok";
    if !is_unpacked {
        tell(format_args!(
            "error: remote unpack failed: {}",
            Escaped(unpack)
        ));
    }

    let sent: HashMap<_, _> = updates
        .iter()
        .enumerate()
        .filter(|(_, update)| update.status == PushStatus::Unreported)
        .map(|(index, update)| (update.name.clone(), index))
        .collect();
    let mut last_ok: Option<LastOk> = None;
    for _ in 0..sent.len() + SPARE_LINES {
        let Some(line) = response.line()? else {
            return Ok(is_unpacked);
        };
        let mut words = line.splitn_str(3, " ");
        let keyword = words.next().unwrap_or_default();
        let name = words.next().unwrap_or_default();
        let rest = words.next();

        match (keyword, &mut last_ok) {
            (b"option", Some(ok)) => {
                let reported = &mut updates[ok.index].reported;
                if !ok.has_options {
                    ok.has_options = true;
                    reported.push(ReportOptions::default());
                }
                let value = rest.unwrap_or_default();
                let is_valid = match reported.last_mut() {
                    Some(current) => set_option(current, hash, name, value),
                    None => false,
                };
                if !is_valid {
                    return Err(Response::unexpected("a valid option", line));
                }
            }
            (b"ok" | b"ng", _) => {
                let Some(&index) = sent.get(name) else {
                    return Err(Response::unexpected(
                        "the status of a ref that was pushed",
                        line,
                    ));
                };
                let status = &mut updates[index].status;
                if keyword == b"ng" {
                    *status = PushStatus::RemoteRejected(rest.unwrap_or(b"failed").to_vec());
                    last_ok = None;
                } else {
                    if *status == PushStatus::Unreported {
                        *status = PushStatus::Accepted;
                    }
                    last_ok = Some(LastOk {
                        index,
                        has_options: false,
                    });
                }
            }
            _ => return Err(Response::unexpected("the status of a ref", line)),
        }
    }
    Err(Error::Request("the server's report is too long".into()))
}

/// Applies one `option` line, and returns whether its value is valid. An unknown key is ignored.
fn set_option(options: &mut ReportOptions, hash: HashKind, key: &[u8], value: &[u8]) -> bool {
    match (key, ObjectId::from_hex(hash, value)) {
        (b"refname", _) if refs::is_valid_name(value) => options.name = Some(value.to_vec()),
        (b"old-oid", Some(id)) => options.old = Some(id),
        (b"new-oid", Some(id)) => options.new = Some(id),
        (b"refname" | b"old-oid" | b"new-oid", _) => return false,
        (b"forced-update", _) => options.is_forced = true,
        _ => {}
    }
    true
}
