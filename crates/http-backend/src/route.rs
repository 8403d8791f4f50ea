//! What a URL asks for.

use bstr::ByteSlice;
use hyper::StatusCode;
use packwire_access::Service;
use packwire_core::text::Quoted;

use crate::ExtraRoute;
use crate::response::Rejection;

pub(crate) enum Route<'p> {
    Advertise(Service),
    Call(Service),
    Dumb(Resource<'p>),
    Extra(&'static dyn ExtraRoute),
}

#[derive(Clone, Copy)]
pub(crate) enum Resource<'p> {
    Head,
    Refs,
    Packs,
    /// A list of alternates, by its path below `objects`.
    Text(&'p [u8]),
    /// A file that never changes, likewise, with its media type.
    Object(&'p [u8], &'static str),
}

fn is_id(hex: &[u8]) -> bool {
    matches!(hex.len(), 40 | 64)
        && hex
            .iter()
            .all(|digit| matches!(digit, b'0'..=b'9' | b'a'..=b'f'))
}

fn below_objects(file: &[u8]) -> Option<Resource<'_>> {
    let pack = |ending: &str| {
        file.strip_prefix(b"pack/pack-")?
            .strip_suffix(ending.as_bytes())
            .filter(|hex| is_id(hex))
    };
    Some(match file {
        b"info/packs" => Resource::Packs,
        b"info/alternates" | b"info/http-alternates" => Resource::Text(file),
        [high, low, b'/', rest @ ..] if is_id(&[&[*high, *low], rest].concat()) => {
            Resource::Object(file, "application/x-git-loose-object")
        }
        _ if pack(".pack").is_some() => Resource::Object(file, "application/x-git-packed-objects"),
        _ => Resource::Object(
            pack(".idx").map(|_| file)?,
            "application/x-git-packed-objects-toc",
        ),
    })
}

impl<'p> Route<'p> {
    /// Returns the repository's path too.
    pub(crate) fn parse(path: &'p [u8], query: &[u8]) -> Result<(&'p [u8], Self), Rejection> {
        if let Some(repository) = path.strip_suffix(b"/info/refs") {
            let Some(name) = query
                .split_str("&")
                .filter_map(|pair| pair.strip_prefix(b"service="))
                .last()
            else {
                return Ok((repository, Self::Dumb(Resource::Refs)));
            };
            let name: Vec<u8> = percent_encoding::percent_decode(name).collect();
            // An archive has no advertisement. Its client asks for that of a fetch.
            let service = name
                .strip_prefix(b"git-")
                .and_then(Service::from_name)
                .filter(|&service| service != Service::UploadArchive);
            let unsupported = || {
                Rejection::new(
                    StatusCode::FORBIDDEN,
                    format_args!("Unsupported service: {}", Quoted(&name)),
                )
            };
            return service
                .map(|service| (repository, Self::Advertise(service)))
                .ok_or_else(unsupported);
        }
        let call = path
            .rsplit_once_str("/git-")
            .and_then(|(repository, name)| {
                Some((repository, Self::Call(Service::from_name(name)?)))
            });
        let object = || {
            path.rsplit_once_str("/objects/")
                .and_then(|(repository, file)| Some((repository, Self::Dumb(below_objects(file)?))))
        };
        call.or_else(object)
            .or_else(|| {
                path.strip_suffix(b"/HEAD")
                    .map(|repository| (repository, Self::Dumb(Resource::Head)))
            })
            .ok_or_else(|| {
                Rejection::new(
                    StatusCode::NOT_FOUND,
                    format_args!("Request not supported: {}", Quoted(path)),
                )
            })
    }

    pub(crate) fn service(&self) -> Service {
        match *self {
            Self::Advertise(service) | Self::Call(service) => service,
            Self::Dumb(_) => Service::UploadPack,
            Self::Extra(route) => route.service(),
        }
    }

    /// The media type that is posted to it, if anything is.
    pub(crate) fn request_type(&self) -> Option<String> {
        match self {
            Self::Call(service) => Some(format!("application/x-git-{}-request", service.name())),
            Self::Extra(route) => route.request_type().map(Into::into),
            Self::Advertise(_) | Self::Dumb(_) => None,
        }
    }

    pub(crate) fn methods(&self) -> &'static str {
        if self.request_type().is_some() {
            "POST"
        } else {
            "GET, HEAD"
        }
    }
}
