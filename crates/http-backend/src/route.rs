//! Splits a URL into the path of a repository and what is asked of it.
//!
//! A route is recognized by the end of the path. The dumb protocol can name only the few kinds of
//! file that are listed here, so no other file of a repository can be read through it.

use bstr::ByteSlice;
use hyper::StatusCode;
use packwire_access::Service;
use packwire_core::text::Quoted;

use crate::ExtraRoute;
use crate::response::HttpRejection;

const SHA1_HEX_LEN: usize = 40;
const SHA256_HEX_LEN: usize = 64;

pub(crate) enum HttpRoute<'p> {
    /// `GET info/refs?service=git-SERVICE`
    Advertise(Service),
    /// `POST git-SERVICE`
    StatelessRpc(Service),
    Dumb(DumbResource<'p>),
    Extra(&'static dyn ExtraRoute),
}

/// Something that a client of the dumb protocol can ask for. Paths are relative to `objects`.
#[derive(Clone, Copy)]
pub(crate) enum DumbResource<'p> {
    /// `HEAD`
    Head,
    /// `info/refs`, with no service in the query.
    Refs,
    /// `objects/info/packs`
    Packs,
    /// `objects/info/alternates` or `objects/info/http-alternates`
    Alternates { path: &'p [u8] },
    /// A loose object, a pack or a pack index, none of which ever changes.
    Immutable {
        path: &'p [u8],
        media_type: &'static str,
    },
}

impl<'p> HttpRoute<'p> {
    /// Returns the repository's path and the route.
    pub(crate) fn parse(path: &'p [u8], query: &[u8]) -> Result<(&'p [u8], Self), HttpRejection> {
        if let Some(repository) = path.strip_suffix(b"/info/refs") {
            return Ok((repository, Self::for_info_refs(query)?));
        }
        if let Some((repository, name)) = path.rsplit_once_str("/git-")
            && let Some(service) = Service::from_name(name)
        {
            return Ok((repository, Self::StatelessRpc(service)));
        }
        if let Some((repository, file)) = path.rsplit_once_str("/objects/")
            && let Some(resource) = resource_in_objects(file)
        {
            return Ok((repository, Self::Dumb(resource)));
        }
        if let Some(repository) = path.strip_suffix(b"/HEAD") {
            return Ok((repository, Self::Dumb(DumbResource::Head)));
        }

        let reason = format!("Request not supported: {}", Quoted(path));
        Err(HttpRejection::new(StatusCode::NOT_FOUND, reason))
    }

    fn for_info_refs(query: &[u8]) -> Result<Self, HttpRejection> {
        let last_service = query
            .split_str("&")
            .filter_map(|parameter| parameter.strip_prefix(b"service="))
            .last();
        let Some(encoded) = last_service else {
            return Ok(Self::Dumb(DumbResource::Refs));
        };

        let name: Vec<u8> = percent_encoding::percent_decode(encoded).collect();
        match name.strip_prefix(b"git-").and_then(Service::from_name) {
            // upload-archive has no advertisement. Its client asks for that of upload-pack.
            Some(Service::UploadArchive) | None => {
                let reason = format!("Unsupported service: {}", Quoted(&name));
                Err(HttpRejection::new(StatusCode::FORBIDDEN, reason))
            }
            Some(service) => Ok(Self::Advertise(service)),
        }
    }

    /// The service whose permissions apply to this route.
    pub(crate) fn service(&self) -> Service {
        match *self {
            Self::Advertise(service) | Self::StatelessRpc(service) => service,
            Self::Dumb(_) => Service::UploadPack,
            Self::Extra(route) => route.service(),
        }
    }

    /// The media type that is posted to this route. `None` if the route takes no body.
    pub(crate) fn request_type(&self) -> Option<String> {
        match self {
            Self::StatelessRpc(service) => {
                Some(format!("application/x-git-{}-request", service.name()))
            }
            Self::Extra(route) => route.request_type().map(Into::into),
            Self::Advertise(_) | Self::Dumb(_) => None,
        }
    }

    pub(crate) fn methods(&self) -> &'static [&'static str] {
        if self.request_type().is_some() {
            &["POST"]
        } else {
            &["GET", "HEAD"]
        }
    }
}

fn resource_in_objects(path: &[u8]) -> Option<DumbResource<'_>> {
    if path == b"info/packs" {
        return Some(DumbResource::Packs);
    }
    if path == b"info/alternates" || path == b"info/http-alternates" {
        return Some(DumbResource::Alternates { path });
    }

    let media_type = if is_loose_object(path) {
        "application/x-git-loose-object"
    } else if is_pack_file(path, b".pack") {
        "application/x-git-packed-objects"
    } else if is_pack_file(path, b".idx") {
        "application/x-git-packed-objects-toc"
    } else {
        return None;
    };
    Some(DumbResource::Immutable { path, media_type })
}

fn is_loose_object(path: &[u8]) -> bool {
    match path {
        [first, second, b'/', rest @ ..] => is_hex_id(&[&[*first, *second], rest].concat()),
        _ => false,
    }
}

fn is_pack_file(path: &[u8], extension: &[u8]) -> bool {
    let Some(name) = path.strip_prefix(b"pack/pack-") else {
        return false;
    };
    name.strip_suffix(extension).is_some_and(is_hex_id)
}

fn is_hex_id(hex: &[u8]) -> bool {
    matches!(hex.len(), SHA1_HEX_LEN | SHA256_HEX_LEN)
        && hex
            .iter()
            .all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The repository and the route of `url`, or the status of its rejection. `{N}` stands for N
    /// hex digits.
    fn describe(url: &str) -> String {
        let mut url = url.to_owned();
        for len in [37, 38, 40, 62, 64] {
            url = url.replace(&format!("{{{len}}}"), &"e".repeat(len));
        }
        let (path, query) = url.split_once('?').unwrap_or((&url, ""));
        let (repository, route) = match HttpRoute::parse(path.as_bytes(), query.as_bytes()) {
            Ok(found) => found,
            Err(rejection) => return rejection.head.status.as_str().to_owned(),
        };

        let what = match route {
            HttpRoute::Advertise(service) | HttpRoute::StatelessRpc(service) => service.name(),
            HttpRoute::Dumb(DumbResource::Head) => "head",
            HttpRoute::Dumb(DumbResource::Refs) => "refs",
            HttpRoute::Dumb(DumbResource::Packs) => "packs",
            HttpRoute::Dumb(DumbResource::Alternates { .. }) => "alternates",
            HttpRoute::Dumb(DumbResource::Immutable { media_type, .. }) => media_type,
            HttpRoute::Extra(route) => route.query(),
        };
        format!("{} {} {what}", route.methods()[0], repository.as_bstr())
    }

    #[test]
    fn smart_routes() {
        let cases = [
            (
                "/a.git/info/refs?service=git-upload-pack",
                "GET /a.git upload-pack",
            ),
            (
                "/a/info/refs?x=1&service=git%2Dreceive-pack",
                "GET /a receive-pack",
            ),
            (
                "/a/info/refs?service=x&service=git-upload-pack",
                "GET /a upload-pack",
            ),
            ("/a/info/refs?service=git-upload-archive", "403"),
            ("/a/info/refs?service=upload-pack", "403"),
            ("/a/info/refs?service=", "403"),
            ("/a/b/git-upload-pack", "POST /a/b upload-pack"),
            (
                "/git-tools/git-receive-pack",
                "POST /git-tools receive-pack",
            ),
            ("/a/git-upload-archive", "POST /a upload-archive"),
            ("/a/git-upload-pack/", "404"),
            ("/a/git-shell", "404"),
        ];
        for (url, expected) in cases {
            assert_eq!(describe(url), expected, "{url}");
        }
    }

    #[test]
    fn dumb_routes() {
        let cases = [
            ("/a/HEAD", "GET /a head"),
            ("/git-a/objects/b/HEAD", "GET /git-a/objects/b head"),
            ("/a/info/refs", "GET /a refs"),
            ("/a/info/refs?other=git-upload-pack", "GET /a refs"),
            ("/a/objects/info/packs", "GET /a packs"),
            ("/a/objects/info/alternates", "GET /a alternates"),
            ("/a/objects/info/http-alternates", "GET /a alternates"),
            (
                "/a/objects/0f/{38}",
                "GET /a application/x-git-loose-object",
            ),
            (
                "/a/objects/0f/{62}",
                "GET /a application/x-git-loose-object",
            ),
            (
                "/a/objects/pack/pack-{40}.pack",
                "GET /a application/x-git-packed-objects",
            ),
            (
                "/a/objects/pack/pack-{64}.idx",
                "GET /a application/x-git-packed-objects-toc",
            ),
        ];
        for (url, expected) in cases {
            assert_eq!(describe(url), expected, "{url}");
        }
    }

    #[test]
    fn no_other_file_has_a_route() {
        for url in [
            "/a",
            "/a/config",
            "/a/packed-refs",
            "/a/refs/heads/main",
            "/a/objects/info/commit-graph",
            "/a/objects/0f/{37}",
            "/a/objects/0F/{38}",
            "/a/objects/../{38}",
            "/a/objects/pack/pack-{40}.keep",
            "/a/objects/pack/pack-{38}.pack",
        ] {
            assert_eq!(describe(url), "404", "{url}");
        }
    }
}
