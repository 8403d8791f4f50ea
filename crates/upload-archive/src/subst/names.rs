//! The refs that point at a commit, as `%d` and `%(decorate)` show them.

use bstr::ByteSlice;
use packwire_core::protocol::VisibleRefs;
use packwire_core::{ObjectId, Result};

pub(super) struct Decoration {
    prefix: Vec<u8>,
    suffix: Vec<u8>,
    separator: Vec<u8>,
    pointer: Vec<u8>,
    tag: Vec<u8>,
}

impl Default for Decoration {
    fn default() -> Self {
        Self {
            prefix: b" (".into(),
            suffix: b")".into(),
            ..Self::bare()
        }
    }
}

impl Decoration {
    pub(super) fn bare() -> Self {
        Self {
            prefix: Vec::new(),
            suffix: Vec::new(),
            separator: b", ".into(),
            pointer: b" -> ".into(),
            tag: b"tag: ".into(),
        }
    }

    /// `None` if an option is unknown.
    pub(super) fn with<'o>(
        options: impl Iterator<Item = (&'o [u8], Option<&'o [u8]>)>,
    ) -> Option<Self> {
        let mut style = Self::default();
        for (key, value) in options {
            *match key {
                b"prefix" => &mut style.prefix,
                b"suffix" => &mut style.suffix,
                b"separator" => &mut style.separator,
                b"pointer" => &mut style.pointer,
                b"tag" => &mut style.tag,
                _ => return None,
            } = unescape(value.unwrap_or_default());
        }
        Some(style)
    }

    /// `HEAD` comes first, then the refs from last to first.
    pub(super) fn of(&self, refs: &VisibleRefs<'_>, commit: &ObjectId) -> Result<Vec<u8>> {
        let head = refs
            .resolve(b"HEAD")?
            .filter(|head| head.id == Some(*commit));
        let branch = head
            .as_ref()
            .and_then(|head| head.target.as_deref())
            .filter(|name| name.starts_with(b"refs/heads/"));
        let short = |name: &[u8]| {
            let directories = ["refs/heads/", "refs/tags/", "refs/remotes/"];
            directories
                .iter()
                .find_map(|directory| name.strip_prefix(directory.as_bytes()))
                .unwrap_or(name)
                .to_vec()
        };
        let mut names = Vec::new();
        refs.for_each(&[b""], |found| {
            let peeled = refs.peel(&found)?;
            if peeled.unwrap_or(found.id) == *commit
                && Some(found.name) != branch
                && !found.name.starts_with(b"refs/replace/")
            {
                let is_tag = peeled.is_some() || found.name.starts_with(b"refs/tags/");
                names.push([if is_tag { &self.tag[..] } else { b"" }, &short(found.name)].concat());
            }
            Ok(())
        })?;
        names.extend(head.as_ref().map(|_| {
            bstr::join(
                &self.pointer,
                [Some(b"HEAD".to_vec()), branch.map(short)].iter().flatten(),
            )
        }));
        if names.is_empty() {
            return Ok(Vec::new());
        }
        Ok([
            &self.prefix[..],
            &bstr::join(&self.separator, names.iter().rev()),
            &self.suffix,
        ]
        .concat())
    }
}

/// Fills in `%n`, `%%` and `%xNN`.
fn unescape(mut value: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    while let Some((before, after)) = value.split_once_str("%") {
        let (byte, used) = match *after {
            [b'n', ..] => (b'\n', 1),
            [b'%', ..] => (b'%', 1),
            [b'x', high, low, ..] if let Some(byte) = super::hex_byte(high, low) => (byte, 3),
            _ => (b'%', 0),
        };
        plain.extend(before.iter().chain([&byte]));
        value = &after[used..];
    }
    [&plain, value].concat()
}
