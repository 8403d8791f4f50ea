//! `%d`, `%D` and `%(decorate)`: the refs that point to a commit.
//!
//! As in git, hidden refs are shown too, unless strict wants are on.

use bstr::ByteSlice;
use packwire_core::protocol::VisibleRefs;
use packwire_core::{ObjectId, Result};

/// The texts around and between the ref names: the options of `%(decorate)`. The default is that of
/// `%d`.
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
    /// The style of `%D`, which has no parentheses.
    pub(super) fn bare() -> Self {
        Self {
            prefix: Vec::new(),
            suffix: Vec::new(),
            separator: b", ".into(),
            pointer: b" -> ".into(),
            tag: b"tag: ".into(),
        }
    }

    /// Applies the options of `%(decorate)`. Returns `None` if one is unknown.
    pub(super) fn with<'o>(
        options: impl Iterator<Item = (&'o [u8], Option<&'o [u8]>)>,
    ) -> Option<Self> {
        let mut style = Self::default();
        for (key, value) in options {
            let field = match key {
                b"prefix" => &mut style.prefix,
                b"suffix" => &mut style.suffix,
                b"separator" => &mut style.separator,
                b"pointer" => &mut style.pointer,
                b"tag" => &mut style.tag,
                _ => return None,
            };
            *field = unescape(value.unwrap_or_default());
        }
        Some(style)
    }

    /// Lists the refs that point to `commit`, in git's order: `HEAD` first, then the others in
    /// reverse order of their full names.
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
        // The branch that HEAD points to was skipped above, and is shown as `HEAD -> branch`.
        if let Some(branch) = branch {
            names.push([&b"HEAD"[..], &self.pointer, &short(branch)].concat());
        } else if head.is_some() {
            names.push(b"HEAD".to_vec());
        }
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

/// Expands `%n`, `%%` and `%xNN` in the value of an option.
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
