//! The files and lists that a client of the dumb protocol reads.

use std::io::{self, BufReader, Read};
use std::time::{Duration, SystemTime};

use httpdate::fmt_http_date;
use hyper::StatusCode;
use packwire_core::protocol::VisibleRefs;
use packwire_core::{Repository, Result, open_file, text};

use crate::response::Head;
use crate::route::Resource;

const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);

pub(crate) type Content = Box<dyn io::BufRead>;

/// `None` if there is no such file. With `is_personal`, shared caches are told to keep nothing.
pub(crate) fn find(
    repository: &Repository,
    resource: Resource<'_>,
    is_personal: bool,
) -> Result<Option<(Head, Content)>> {
    let list = |kind, text: Vec<u8>| {
        let head = Head::uncached(StatusCode::OK)
            .with("Content-Length", text.len())
            .with("Content-Type", kind);
        Ok(Some((head, Box::new(io::Cursor::new(text)) as Content)))
    };
    let (name, head) = match resource {
        Resource::Head => return list("text/plain", head_line(repository)?),
        Resource::Refs => return list("text/plain", ref_lines(repository)?),
        Resource::Packs => {
            return list(
                "text/plain; charset=utf-8",
                repository.objects()?.pack_list().into(),
            );
        }
        Resource::Text(name) => (
            name,
            Head::uncached(StatusCode::OK).with("Content-Type", "text/plain"),
        ),
        Resource::Object(name, kind) => {
            let head = Head {
                status: StatusCode::OK,
                headers: Vec::new(),
            }
            .with("Expires", fmt_http_date(SystemTime::now() + YEAR))
            .with(
                "Cache-Control",
                format_args!(
                    "{}, max-age={}",
                    if is_personal { "private" } else { "public" },
                    YEAR.as_secs()
                ),
            );
            (name, head.with("Content-Type", kind))
        }
    };
    let Some((file, metadata)) =
        open_file(&repository.objects_directory().join(text::as_path(name)))?
    else {
        return Ok(None);
    };
    let changed = metadata
        .modified()
        .unwrap_or(SystemTime::UNIX_EPOCH)
        .clamp(SystemTime::UNIX_EPOCH, SystemTime::now());
    let head = head
        .with("Content-Length", metadata.len())
        .with("Last-Modified", fmt_http_date(changed));
    Ok(Some((
        head,
        Box::new(BufReader::with_capacity(
            128 << 10,
            file.take(metadata.len()),
        )),
    )))
}

fn head_line(repository: &Repository) -> Result<Vec<u8>> {
    let head = VisibleRefs::new(repository, "uploadpack")?.resolve(b"HEAD")?;
    Ok(match head.map(|head| (head.id, head.target)) {
        Some((Some(_), Some(target))) => [b"ref: ", &target[..], b"\n"].concat(),
        Some((Some(id), None)) => format!("{id}\n").into(),
        _ => Vec::new(),
    })
}

fn ref_lines(repository: &Repository) -> Result<Vec<u8>> {
    let refs = VisibleRefs::new(repository, "uploadpack")?;
    let mut lines = Vec::new();
    refs.for_each(&[b""], |found| {
        for (id, suffix) in [
            (Some(found.id).filter(|id| !id.is_zero()), &b"\n"[..]),
            (refs.peel(&found)?, b"^{}\n"),
        ] {
            lines.extend(
                id.iter()
                    .flat_map(|id| [id.hex().as_ref(), b"\t", found.name, suffix].concat()),
            );
        }
        Ok(())
    })?;
    Ok(lines)
}
