//! Parses the client's request: the command line of `git archive`, one `argument` pkt-line per
//! word.
//!
//! Options that would read or write the server's files, or run a program there, are rejected.

use bstr::ByteSlice;
use packwire_core::text::{self, Escaped, Quoted};
use packwire_core::wire::PacketReader;
use packwire_core::{Error, Result};

/// git's limit. Its message for too many arguments names one less, and so does ours.
const MAX_ARGUMENTS: usize = 64;
/// The prefix is repeated in every entry, and no system could unpack a longer path.
const MAX_PREFIX: usize = 4096;
/// The long options of `git archive`. Those that are rejected are here too, so that an abbreviation
/// is ambiguous where it is in git.
const OPTIONS: [&str; 11] = [
    "add-file",
    "add-virtual-file",
    "exec",
    "format",
    "list",
    "mtime",
    "output",
    "prefix",
    "remote",
    "verbose",
    "worktree-attributes",
];

#[derive(Default)]
pub(crate) struct ArchiveRequest {
    /// The tree-ish to archive, or `None` for `--list`.
    pub(crate) tree: Option<Vec<u8>>,
    pub(crate) paths: Vec<Vec<u8>>,
    pub(crate) format: Option<Vec<u8>>,
    pub(crate) prefix: Vec<u8>,
    /// The compression level, from an option such as `-9`.
    pub(crate) level: Option<u32>,
    /// `--mtime`, in seconds since the epoch.
    pub(crate) time: Option<u64>,
    pub(crate) verbose: bool,
    /// A server has no work tree, so this only makes it ignore the tree's `.gitattributes` files.
    pub(crate) worktree_attributes: bool,
}

impl ArchiveRequest {
    pub(crate) fn read(reader: &mut PacketReader<'_>) -> Result<Self> {
        let mut arguments = Vec::new();
        while let Some(line) = reader.line_before_flush("the arguments")? {
            match line.strip_prefix(b"argument ") {
                Some(argument) if !argument.contains(&0) => arguments.push(argument.to_vec()),
                _ => return Err(Error::Request("'argument' token or flush expected".into())),
            }
            if arguments.len() > MAX_ARGUMENTS {
                return Err(Error::Request(format!(
                    "Too many options (>{})",
                    MAX_ARGUMENTS - 1
                )));
            }
        }
        Self::parse(arguments.into_iter())
    }

    fn parse(mut arguments: impl Iterator<Item = Vec<u8>>) -> Result<Self> {
        let mut request = Self::default();
        let mut operands = Vec::new();
        let mut wants_list = false;
        while let Some(argument) = arguments.next() {
            let unknown = || Error::Request(format!("unknown option {}", Quoted(&argument)));
            let (name, attached_value) = match &argument[..] {
                b"--" | b"--end-of-options" => break,
                b"-l" => (&b"list"[..], None),
                b"-v" => (&b"verbose"[..], None),
                [b'-', b'-', rest @ ..] => split_key_value(rest),
                [b'-', digits @ ..] if !digits.is_empty() => {
                    let level = text::parse_decimal(digits).and_then(|level| level.try_into().ok());
                    request.level = Some(level.ok_or_else(unknown)?);
                    continue;
                }
                _ => {
                    operands.push(argument);
                    continue;
                }
            };

            let is_on = !name.starts_with(b"no-");
            let name = name.strip_prefix(b"no-").unwrap_or(name);
            let option = complete_option(name).ok_or_else(unknown)?;
            // The value follows `=`, or is the next argument. A negated option has none.
            let mut take_value = || {
                if !is_on {
                    return Ok(None);
                }
                match attached_value
                    .map(<[u8]>::to_vec)
                    .or_else(|| arguments.next())
                {
                    Some(value) => Ok(Some(value)),
                    None => Err(Error::Request(format!(
                        "option '{option}' requires a value"
                    ))),
                }
            };

            match option {
                "format" => request.format = take_value()?,
                "prefix" => request.prefix = take_value()?.unwrap_or_default(),
                "mtime" => {
                    request.time = take_value()?.map(|date| parse_time(&date)).transpose()?
                }
                "list" => wants_list = is_on,
                "verbose" => request.verbose = is_on,
                "worktree-attributes" => request.worktree_attributes = is_on,
                "add-file" | "add-virtual-file" => {
                    return Err(Error::Request(
                        "options '--add-file' and '--remote' cannot be used together".into(),
                    ));
                }
                _ => return Err(Error::Request(format!("Unexpected option --{option}"))),
            }
        }

        if request.prefix.len() > MAX_PREFIX {
            return Err(Error::Request(format!(
                "a prefix may have at most {MAX_PREFIX} bytes"
            )));
        }

        let mut operands = operands.into_iter().chain(arguments);
        request.tree = operands.next();
        request.paths = operands.collect();
        match &request.tree {
            Some(extra) if wants_list => Err(Error::Request(format!(
                "extra command line parameter {}",
                Quoted(extra)
            ))),
            None if !wants_list => Err(Error::Request("name a ref to archive".into())),
            _ => Ok(request),
        }
    }
}

/// Splits `key=value`, or returns a lone `key`.
pub(crate) fn split_key_value(option: &[u8]) -> (&[u8], Option<&[u8]>) {
    match option.split_once_str("=") {
        Some((key, value)) => (key, Some(value)),
        None => (option, None),
    }
}

/// The long option that starts with `abbreviation`, if exactly one does.
fn complete_option(abbreviation: &[u8]) -> Option<&'static str> {
    let mut candidates = OPTIONS
        .into_iter()
        .filter(|option| option.as_bytes().starts_with(abbreviation));
    let option = candidates.next()?;
    if candidates.next().is_some() {
        return None;
    }
    Some(option)
}

fn parse_time(date: &[u8]) -> Result<u64> {
    let time = date
        .to_str()
        .ok()
        .and_then(|date| gix_date::parse(date, Some(jiff::ZonedDateTime::now())).ok());
    time.and_then(|time| time.seconds.try_into().ok())
        .ok_or_else(|| Error::Request(format!("cannot understand the date {}", Escaped(date))))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(line: &str) -> Result<ArchiveRequest> {
        ArchiveRequest::parse(line.split(' ').map(Vec::from))
    }

    #[test]
    fn options_may_be_abbreviated_negated_and_mixed_with_operands() {
        for (line, format, paths) in [
            ("main", None, ""),
            ("--format=zip main a b", Some("zip"), "a b"),
            ("main --form zip a", Some("zip"), "a"),
            ("--format=zip --no-format main", None, ""),
            ("main -- --format=zip", None, "--format=zip"),
        ] {
            let request = parse(line).unwrap();
            assert_eq!(request.tree.unwrap(), b"main", "{line}");
            assert_eq!(request.format, format.map(Vec::from), "{line}");
            assert_eq!(request.paths.join(&b' '), paths.as_bytes(), "{line}");
        }
    }

    #[test]
    fn bad_requests_are_rejected() {
        for line in [
            "-v",
            "--list main",
            "main --prefix",
            "-x main",
            "--add=a main",
            "--add-file=a main",
            "--output=a main",
            "--exec=a main",
            "--remote=a main",
        ] {
            assert!(parse(line).is_err(), "{line}");
        }
    }
}
