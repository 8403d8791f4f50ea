//! The files and lists that a client of the dumb protocol reads.
//!
//! `HEAD`, `info/refs` and the list of packs are generated for each request. So they need no
//! `git update-server-info`, and the first two respect hidden refs and namespaces.

use std::io::{self, BufReader, Read};
use std::time::{Duration, SystemTime};

use httpdate::fmt_http_date;
use hyper::StatusCode;
use packwire_core::protocol::VisibleRefs;
use packwire_core::{Repository, Result, open_file, text};

use crate::response::ResponseHead;
use crate::route::DumbResource;

/// How long a file that never changes may be cached.
const YEAR: Duration = Duration::from_secs(365 * 24 * 60 * 60);
const READ_BUFFER_SIZE: usize = 128 << 10;

pub(crate) type DumbResponse = (ResponseHead, Box<dyn io::BufRead>);

/// Returns `None` if there is no such file. With `is_private`, shared caches are told not to keep
/// it.
pub(crate) fn find(
    repository: &Repository,
    resource: DumbResource<'_>,
    is_private: bool,
) -> Result<Option<DumbResponse>> {
    match resource {
        DumbResource::Head => Ok(Some(generated("text/plain", head_line(repository)?))),
        DumbResource::Refs => Ok(Some(generated("text/plain", ref_lines(repository)?))),
        DumbResource::Packs => {
            let list = repository.objects()?.pack_list();
            Ok(Some(generated("text/plain; charset=utf-8", list.into())))
        }
        DumbResource::Alternates { path } => {
            let head = ResponseHead::uncached(StatusCode::OK).with("Content-Type", "text/plain");
            stored(repository, path, head)
        }
        DumbResource::Immutable { path, media_type } => {
            let head = cached_for_a_year(is_private).with("Content-Type", media_type);
            stored(repository, path, head)
        }
    }
}

fn cached_for_a_year(is_private: bool) -> ResponseHead {
    let audience = if is_private { "private" } else { "public" };
    ResponseHead::new(StatusCode::OK)
        .with("Expires", fmt_http_date(SystemTime::now() + YEAR))
        .with(
            "Cache-Control",
            format_args!("{audience}, max-age={}", YEAR.as_secs()),
        )
}

fn generated(media_type: &str, text: Vec<u8>) -> DumbResponse {
    let head = ResponseHead::uncached(StatusCode::OK)
        .with("Content-Length", text.len())
        .with("Content-Type", media_type);
    (head, Box::new(io::Cursor::new(text)))
}

/// The response for the file at `path` in the object directory.
fn stored(
    repository: &Repository,
    path: &[u8],
    head: ResponseHead,
) -> Result<Option<DumbResponse>> {
    let path = repository.objects_directory().join(text::as_path(path));
    let Some((file, metadata)) = open_file(&path)? else {
        return Ok(None);
    };

    // `fmt_http_date` panics on a time that is out of its range, and HTTP forbids one in the
    // future.
    let modified = metadata
        .modified()
        .unwrap_or(SystemTime::UNIX_EPOCH)
        .clamp(SystemTime::UNIX_EPOCH, SystemTime::now());
    let head = head
        .with("Content-Length", metadata.len())
        .with("Last-Modified", fmt_http_date(modified));
    let content = BufReader::with_capacity(READ_BUFFER_SIZE, file.take(metadata.len()));
    Ok(Some((head, Box::new(content))))
}

/// The content of `HEAD`. It is empty if `HEAD` is hidden or unborn.
fn head_line(repository: &Repository) -> Result<Vec<u8>> {
    let Some(head) = VisibleRefs::new(repository, "uploadpack")?.resolve(b"HEAD")? else {
        return Ok(Vec::new());
    };
    let Some(id) = head.id else {
        return Ok(Vec::new());
    };
    match head.target {
        Some(target) => Ok([b"ref: ", &target[..], b"\n"].concat()),
        None => Ok(format!("{id}\n").into()),
    }
}

/// The content of `info/refs`: a line for each ref, and another for each annotated tag's peeled
/// value.
fn ref_lines(repository: &Repository) -> Result<Vec<u8>> {
    let refs = VisibleRefs::new(repository, "uploadpack")?;
    let mut lines = Vec::new();
    refs.for_each(&[b""], |found| {
        if !found.id.is_zero() {
            lines.extend([found.id.hex().as_ref(), b"\t", found.name, b"\n"].concat());
        }
        if let Some(peeled) = refs.peel(&found)? {
            lines.extend([peeled.hex().as_ref(), b"\t", found.name, b"^{}\n"].concat());
        }
        Ok(())
    })?;
    Ok(lines)
}
