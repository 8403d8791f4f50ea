//! The client's arguments.

use bstr::ByteSlice;
use packwire_core::text::{self, Escaped, Quoted};
use packwire_core::wire::PacketReader;
use packwire_core::{Error, Result};

/// As in git, which counts its own name too.
const MAX_ARGUMENTS: usize = 64;
/// It is repeated in every entry, and no system could unpack a longer path.
const MAX_PREFIX: usize = 4096;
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
pub(crate) struct Request {
    /// `None` if the formats are to be listed.
    pub(crate) tree: Option<Vec<u8>>,
    pub(crate) paths: Vec<Vec<u8>>,
    pub(crate) format: Option<Vec<u8>>,
    pub(crate) prefix: Vec<u8>,
    pub(crate) level: Option<u32>,
    pub(crate) time: Option<u64>,
    pub(crate) verbose: bool,
    /// A server has no work tree, so this only turns the tree's attributes off.
    pub(crate) worktree_attributes: bool,
}

impl Request {
    pub(crate) fn read(reader: &mut PacketReader<'_>) -> Result<Self> {
        let mut arguments = Vec::new();
        while let Some(line) = reader.line_before_flush("the arguments")? {
            let argument = line
                .strip_prefix(b"argument ")
                .filter(|argument| !argument.contains(&0));
            arguments.push(
                argument
                    .ok_or_else(|| Error::Request("'argument' token or flush expected".into()))?
                    .to_vec(),
            );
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
        let mut names = Vec::new();
        let mut wants_list = false;
        while let Some(argument) = arguments.next() {
            let unknown = || Error::Request(format!("unknown option {}", Quoted(&argument)));
            let (name, value) = match &argument[..] {
                b"--" | b"--end-of-options" => break,
                b"-l" => (&b"list"[..], None),
                b"-v" => (&b"verbose"[..], None),
                [b'-', b'-', rest @ ..] => rest
                    .split_once_str("=")
                    .map_or((rest, None), |(name, value)| (name, Some(value))),
                [b'-', digits @ ..] if !digits.is_empty() => {
                    request.level = Some(
                        text::parse_decimal(digits)
                            .and_then(|level| level.try_into().ok())
                            .ok_or_else(unknown)?,
                    );
                    continue;
                }
                _ => {
                    names.push(argument);
                    continue;
                }
            };
            let (is_on, name) = name
                .strip_prefix(b"no-")
                .map_or((true, name), |name| (false, name));
            let [option] = OPTIONS
                .into_iter()
                .filter(|option| option.as_bytes().starts_with(name))
                .collect::<Vec<_>>()[..]
            else {
                return Err(unknown());
            };
            let mut value = || {
                let value = is_on.then(|| value.map(<[u8]>::to_vec).or_else(|| arguments.next()));
                value
                    .map(|value| {
                        value.ok_or_else(|| {
                            Error::Request(format!("option '{option}' requires a value"))
                        })
                    })
                    .transpose()
            };
            match option {
                "format" => request.format = value()?,
                "prefix" => request.prefix = value()?.unwrap_or_default(),
                "mtime" => request.time = value()?.map(|date| parse_time(&date)).transpose()?,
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
        let mut names = names.into_iter().chain(arguments);
        match (names.next(), wants_list) {
            (Some(extra), true) => Err(Error::Request(format!(
                "extra command line parameter {}",
                Quoted(&extra)
            ))),
            (None, false) => Err(Error::Request("name a ref to archive".into())),
            (tree, _) => Ok(Self {
                tree,
                paths: names.collect(),
                ..request
            }),
        }
    }
}

fn parse_time(date: &[u8]) -> Result<u64> {
    let time = date
        .to_str()
        .ok()
        .and_then(|date| gix_date::parse(date, Some(jiff::ZonedDateTime::now())).ok());
    time.and_then(|time| time.seconds.try_into().ok())
        .ok_or_else(|| Error::Request(format!("cannot understand the date {}", Escaped(date))))
}
