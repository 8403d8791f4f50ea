//! Reading the server's report.

use bstr::ByteSlice;
use foldhash::HashMap;
use packwire_core::text::Escaped;
use packwire_core::{Error, HashKind, ObjectId, Result, refs};
use packwire_transport::{Response, tell};

use crate::update::{Rewrite, State, Update};

/// A report must end some time. One command can stand for several refs.
const SPARE_LINES: usize = 1 << 20;

/// Returns whether the pack was taken.
pub(crate) fn read(
    mut response: Response<'_>,
    hash: HashKind,
    updates: &mut [Update],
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
    let sent = updates
        .iter()
        .enumerate()
        .filter(|(_, update)| update.state == State::Unreported);
    let places: HashMap<_, _> = sent
        .map(|(place, update)| (update.name.clone(), place))
        .collect();
    // The update that `option` lines are about, and whether they have begun.
    let mut subject: Option<(usize, bool)> = None;
    for _ in 0..places.len() + SPARE_LINES {
        let Some(line) = response.line()? else {
            return Ok(is_unpacked);
        };
        let mut words = line.splitn_str(3, " ");
        match (
            words.next().unwrap_or_default(),
            words.next().unwrap_or_default(),
            words.next(),
            &mut subject,
        ) {
            (b"option", key, value, Some((place, has_begun))) => {
                let rewrites = &mut updates[*place].rewrites;
                if !std::mem::replace(has_begun, true) {
                    rewrites.push(Rewrite::default());
                }
                let rewrite = rewrites
                    .last_mut()
                    .and_then(|rewrite| set_option(rewrite, hash, key, value.unwrap_or_default()));
                rewrite.ok_or_else(|| Response::unexpected("a valid option", line))?;
            }
            (verdict @ (b"ok" | b"ng"), name, reason, _) => {
                let Some(&place) = places.get(name) else {
                    return Err(Response::unexpected(
                        "the status of a ref that was pushed",
                        line,
                    ));
                };
                let state = &mut updates[place].state;
                if verdict == b"ng" {
                    *state = State::Refused(reason.unwrap_or(b"failed").to_vec());
                } else if *state == State::Unreported {
                    *state = State::Done;
                }
                subject = (verdict == b"ok").then_some((place, false));
            }
            _ => return Err(Response::unexpected("the status of a ref", line)),
        }
    }
    Err(Error::Request("the server's report is too long".into()))
}

fn set_option(rewrite: &mut Rewrite, hash: HashKind, key: &[u8], value: &[u8]) -> Option<()> {
    match key {
        b"refname" => rewrite.name = Some(refs::is_valid_name(value).then(|| value.to_vec())?),
        b"old-oid" => rewrite.old = Some(ObjectId::from_hex(hash, value)?),
        b"new-oid" => rewrite.new = Some(ObjectId::from_hex(hash, value)?),
        b"forced-update" => rewrite.is_forced = true,
        _ => {}
    }
    Some(())
}
