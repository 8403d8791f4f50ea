//! Checks of the content of `.gitmodules` and `.gitattributes`, once all trees have been seen.

use bstr::ByteSlice;
use percent_encoding::percent_decode;

use super::checker::{Fsck, ObjectCheck};
use super::names::SpecialFile;
use super::problem::Problem;
use crate::config;
use crate::error::Result;
use crate::hash::ObjectId;
use crate::object::Kind;
use crate::parallel::lock;
use crate::store::ObjectStore;
use crate::text::Escaped;

/// git refuses to read a larger attributes file. The same limit serves for `.gitmodules`.
const MAX_FILE_SIZE: u64 = 100 << 20;
/// git ignores a longer line of an attributes file.
const MAX_ATTRIBUTE_LINE: usize = 2047;

/// How to report that a special file cannot be parsed at all.
struct SpecialFileProblems {
    name: &'static str,
    missing: Problem,
    not_a_blob: Problem,
    too_large: Problem,
}

impl SpecialFileProblems {
    fn of(file: SpecialFile) -> Self {
        match file {
            SpecialFile::Modules => Self {
                name: ".gitmodules",
                missing: Problem::GitmodulesMissing,
                not_a_blob: Problem::GitmodulesBlob,
                too_large: Problem::GitmodulesLarge,
            },
            SpecialFile::Attributes => Self {
                name: ".gitattributes",
                missing: Problem::GitattributesMissing,
                not_a_blob: Problem::GitattributesBlob,
                too_large: Problem::GitattributesLarge,
            },
        }
    }
}

impl Fsck<'_> {
    /// Checks every object that a checked tree names `.gitmodules` or `.gitattributes`.
    ///
    /// `may_be_missing` is for a partial clone, where a promisor remote may have the blob. An
    /// object for which `may_read` is false counts as missing.
    pub(crate) fn check_special_files(
        &self,
        store: &ObjectStore,
        may_be_missing: bool,
        may_read: impl Fn(&ObjectId) -> Result<bool>,
    ) -> Result<()> {
        let mut files: Vec<_> = lock(&self.special_files).drain().collect();
        // The messages come in id order. Pack order would reveal which hidden objects exist.
        files.sort_unstable();

        let mut reader = store.reader();
        for (id, file) in files {
            let object = store.number_of(&id);
            let check = ObjectCheck {
                fsck: self,
                id: &id,
            };
            let problems = SpecialFileProblems::of(file);
            let name = problems.name;

            let is_present = may_read(&id)? && store.exists(object)?;
            if !is_present {
                if !may_be_missing {
                    check.report(problems.missing, &format!("unable to read {name} blob"))?;
                }
                continue;
            }
            let header = reader.header(object)?;
            if header.kind != Kind::Blob {
                check.report(problems.not_a_blob, &format!("non-blob found at {name}"))?;
            } else if header.size > MAX_FILE_SIZE {
                check.report(problems.too_large, &format!("{name} too large to parse"))?;
            } else {
                let blob = reader.read(object)?;
                match file {
                    SpecialFile::Modules => check.gitmodules(&blob.data)?,
                    SpecialFile::Attributes => check.gitattributes(&blob.data)?,
                }
            }
        }
        Ok(())
    }
}

impl ObjectCheck<'_> {
    fn gitattributes(&self, data: &[u8]) -> Result<()> {
        if data
            .split_str("\n")
            .any(|line| line.len() > MAX_ATTRIBUTE_LINE)
        {
            self.report(
                Problem::GitattributesLineLength,
                ".gitattributes has too long lines to parse",
            )?;
        }
        Ok(())
    }

    fn gitmodules(&self, data: &[u8]) -> Result<()> {
        // git acts on the settings that come before a bad line, so they are checked in any case.
        let (settings, bad_line) = config::parse_until_error(data);
        for (key, value) in &settings {
            // git reads keys and values as C strings.
            let key = before_nul(key);
            let value = before_nul(value.as_deref().unwrap_or_default());
            if let Some(rest) = key.strip_prefix(b"submodule.")
                && let Some((name, field)) = rest.rsplit_once_str(".")
            {
                self.submodule_setting(name, field, value)?;
            }
        }
        if bad_line.is_some() {
            self.report(Problem::GitmodulesParse, "could not parse gitmodules blob")?;
        }
        Ok(())
    }

    /// Checks `submodule.<name>.<field> = <value>`.
    fn submodule_setting(&self, name: &[u8], field: &[u8], value: &[u8]) -> Result<()> {
        let disallow = |problem: Problem, what: &str, text: &[u8]| {
            self.report(
                problem,
                &format!("disallowed submodule {what}: {}", Escaped(text)),
            )
        };
        // The name becomes a path below `.git/modules`, which it must not leave.
        if name.is_empty() || name.split(is_slash).any(|component| component == b"..") {
            disallow(Problem::GitmodulesName, "name", name)?;
        }
        match field {
            b"url" if is_dangerous_url(value) => disallow(Problem::GitmodulesUrl, "url", value),
            // Such a path could be taken for an option.
            b"path" if value.starts_with(b"-") => disallow(Problem::GitmodulesPath, "path", value),
            // `!` introduces a shell command.
            b"update" if value.starts_with(b"!") => {
                disallow(Problem::GitmodulesUpdate, "update setting", value)
            }
            _ => Ok(()),
        }
    }
}

fn before_nul(text: &[u8]) -> &[u8] {
    &text[..text.find_byte(0).unwrap_or(text.len())]
}

fn is_slash(byte: &u8) -> bool {
    matches!(byte, b'/' | b'\\')
}

/// Whether the URL could become an option, or make a credential helper answer for another host.
fn is_dangerous_url(url: &[u8]) -> bool {
    const CURL_SCHEMES: [&[u8]; 4] = [b"http", b"https", b"ftp", b"ftps"];
    let has_newline = percent_decode(url).any(|byte| byte == b'\n');

    // Strip the leading `./` and `../` of a relative URL.
    let mut rest = url;
    let mut has_dotdot = false;
    loop {
        match rest {
            [b'.', slash, tail @ ..] if is_slash(slash) => rest = tail,
            [b'.', b'.', slash, tail @ ..] if is_slash(slash) => {
                has_dotdot = true;
                rest = tail;
            }
            _ => break,
        }
    }
    let is_relative = rest.len() < url.len();
    if is_relative || url.starts_with(b"git://") {
        // Enough `../` remove the host of the superproject's URL, and the rest then replaces it.
        let may_replace_host = has_dotdot && matches!(rest, [b':' | b'/', ..]);
        return has_newline || may_replace_host;
    }

    match url.split_once_str(":") {
        // `https::URL` names the remote helper, and then the URL for it.
        Some((scheme, [b':', inner @ ..])) if CURL_SCHEMES.contains(&scheme) => {
            has_newline || !has_valid_host(inner)
        }
        Some((scheme, [b'/', b'/', ..])) if CURL_SCHEMES.contains(&scheme) => {
            has_newline || !has_valid_host(url)
        }
        _ => url.starts_with(b"-"),
    }
}

/// Whether the URL starts with a well-formed `scheme://[user@]host`.
fn has_valid_host(url: &[u8]) -> bool {
    let Some((scheme, rest)) = url.split_once_str("://") else {
        return false;
    };
    let authority = &rest[..rest.find_byteset("/?#").unwrap_or(rest.len())];
    let host = match authority.split_once_str("@") {
        Some((_user, host)) => host,
        None => authority,
    };

    let is_valid_scheme = scheme.first().is_some_and(u8::is_ascii_alphabetic)
        && scheme
            .iter()
            .all(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte));
    let is_valid_host = !matches!(host, [] | [b':', ..])
        && host
            .iter()
            .all(|byte| byte.is_ascii_alphanumeric() || b".-_[:]".contains(byte));
    is_valid_scheme && is_valid_host
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn submodule_urls_are_judged() {
        for (url, is_dangerous) in [
            ("https://example.com/a.git", false),
            ("https://ann@[::1]:8443/a.git", false),
            ("https::https://example.com/a.git", false),
            ("example.com:a.git", false),
            ("../a.git", false),
            ("./:a", false),
            ("-a", true),
            ("https:///a.git", true),
            ("https://:80/a.git", true),
            ("https::example.com/a.git", true),
            ("https://example.com/%0aa.git", true),
            ("git://example.com/%0Aa.git", true),
            ("./%0a", true),
            ("../../:a", true),
            (".././/a", true),
            ("..\\:a", true),
        ] {
            assert_eq!(is_dangerous_url(url.as_bytes()), is_dangerous, "{url}");
        }
    }
}
