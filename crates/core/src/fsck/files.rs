//! Checks of the `.gitmodules` and `.gitattributes` files that trees name.

use bstr::ByteSlice;
use percent_encoding::percent_decode;

use super::problem::Problem;
use super::{Check, Fsck};
use crate::config;
use crate::error::Result;
use crate::hash::ObjectId;
use crate::object::Kind;
use crate::parallel::lock;
use crate::store::ObjectStore;
use crate::text::Escaped;

/// git refuses to read an attributes file beyond these.
const MAX_FILE_SIZE: u64 = 100 << 20;
const MAX_ATTRIBUTE_LINE: usize = 2047;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Special {
    Modules,
    Attributes,
}

impl Fsck<'_> {
    /// `may_lack` is for a partial clone, where a promisor may hold the file. An object that fails
    /// `may_read` counts as absent.
    pub(crate) fn check_special_files(
        &self,
        store: &ObjectStore,
        may_lack: bool,
        may_read: impl Fn(&ObjectId) -> Result<bool>,
    ) -> Result<()> {
        let mut files: Vec<_> = lock(&self.special_files).drain().collect();
        // By id, since in any order of the store's the messages would tell which files it holds.
        files.sort_unstable();
        let mut reader = store.reader();
        for (id, special) in files {
            let slot = store.number_of(&id);
            let check = Check {
                fsck: self,
                id: &id,
            };
            let (name, missing, not_a_blob, large) = match special {
                Special::Modules => (
                    ".gitmodules",
                    Problem::GitmodulesMissing,
                    Problem::GitmodulesBlob,
                    Problem::GitmodulesLarge,
                ),
                Special::Attributes => (
                    ".gitattributes",
                    Problem::GitattributesMissing,
                    Problem::GitattributesBlob,
                    Problem::GitattributesLarge,
                ),
            };
            let header = if may_read(&id)? && store.exists(slot)? {
                Some(reader.header(slot)?)
            } else {
                None
            };
            match header {
                None => {
                    check.report_if(!may_lack, missing, &format!("unable to read {name} blob"))?
                }
                Some(header) if header.kind != Kind::Blob => {
                    check.report(not_a_blob, &format!("non-blob found at {name}"))?
                }
                Some(header) if header.size > MAX_FILE_SIZE => {
                    check.report(large, &format!("{name} too large to parse"))?
                }
                Some(_) if special == Special::Modules => {
                    check.modules(&reader.read(slot)?.data)?
                }
                Some(_) => {
                    let too_long = reader
                        .read(slot)?
                        .data
                        .split_str("\n")
                        .any(|line| line.len() > MAX_ATTRIBUTE_LINE);
                    check.report_if(
                        too_long,
                        Problem::GitattributesLineLength,
                        ".gitattributes has too long lines to parse",
                    )?;
                }
            }
        }
        Ok(())
    }
}

impl Check<'_> {
    fn modules(&self, data: &[u8]) -> Result<()> {
        // git acts on the settings before a bad line, so those are checked regardless.
        let (settings, bad_line) = config::parse_start(data);
        for (key, value) in &settings {
            // git reads both as C strings.
            let key = before_nul(key);
            let value = before_nul(value.as_deref().unwrap_or_default());
            let Some((name, field)) = key
                .strip_prefix(b"submodule.")
                .and_then(|rest| rest.rsplit_once_str("."))
            else {
                continue;
            };
            let disallowed = |is_so, problem, what, text| {
                self.report_if(
                    is_so,
                    problem,
                    &format!("disallowed submodule {what}: {}", Escaped(text)),
                )
            };
            disallowed(
                name.is_empty() || name.split(is_slash).any(|part| part == b".."),
                Problem::GitmodulesName,
                "name",
                name,
            )?;
            disallowed(
                field == b"url" && is_dangerous_url(value),
                Problem::GitmodulesUrl,
                "url",
                value,
            )?;
            disallowed(
                field == b"path" && value.starts_with(b"-"),
                Problem::GitmodulesPath,
                "path",
                value,
            )?;
            disallowed(
                field == b"update" && value.starts_with(b"!"),
                Problem::GitmodulesUpdate,
                "update setting",
                value,
            )?;
        }
        self.report_if(
            bad_line.is_some(),
            Problem::GitmodulesParse,
            "could not parse gitmodules blob",
        )
    }
}

fn before_nul(text: &[u8]) -> &[u8] {
    &text[..text.find_byte(0).unwrap_or(text.len())]
}

fn is_slash(byte: &u8) -> bool {
    b"/\\".contains(byte)
}

/// Whether the URL could become an option, or make a credential helper answer for another host.
fn is_dangerous_url(url: &[u8]) -> bool {
    const WEB: [&[u8]; 4] = [b"http", b"https", b"ftp", b"ftps"];
    let has_newline = percent_decode(url).any(|byte| byte == b'\n');
    let mut rest = url;
    let mut climbs = false;
    while let [b'.', b'/' | b'\\', tail @ ..] | [b'.', b'.', b'/' | b'\\', tail @ ..] = rest {
        climbs = climbs || rest[1] == b'.';
        rest = tail;
    }
    if rest.len() < url.len() || url.starts_with(b"git://") {
        // Climbing can reach the scheme of the URL that this one is relative to.
        return has_newline || (climbs && matches!(rest, [b':' | b'/', ..]));
    }
    match url.split_once_str(":") {
        Some((scheme, [b':', inner @ ..])) if WEB.contains(&scheme) => {
            has_newline || !names_a_host(inner)
        }
        Some((scheme, [b'/', b'/', ..])) if WEB.contains(&scheme) => {
            has_newline || !names_a_host(url)
        }
        _ => url.starts_with(b"-"),
    }
}

fn names_a_host(url: &[u8]) -> bool {
    let Some((scheme, rest)) = url.split_once_str("://") else {
        return false;
    };
    let authority = &rest[..rest.find_byteset("/?#").unwrap_or(rest.len())];
    let host = authority
        .split_once_str("@")
        .map_or(authority, |(_, host)| host);
    scheme.first().is_some_and(u8::is_ascii_alphabetic)
        && scheme
            .iter()
            .all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte))
        && !matches!(host, [] | [b':', ..])
        && host
            .iter()
            .all(|byte| byte.is_ascii_alphanumeric() || b".-_[:]".contains(byte))
}
