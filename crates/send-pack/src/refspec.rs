//! The syntax of refspecs.

use bstr::ByteSlice;
use packwire_core::text::Quoted;
use packwire_core::{Error, Result, refs};

pub(crate) struct Refspec {
    pub(crate) may_force: bool,
    pub(crate) form: Form,
}

pub(crate) enum Form {
    /// `:`, the branches that both sides have.
    Matching,
    /// `source` is a revision, or empty for a deletion.
    Single {
        source: Vec<u8>,
        target: Option<Vec<u8>>,
    },
    /// Each has one `*`.
    Pattern { source: Vec<u8>, target: Vec<u8> },
    /// `^NAME`, which may have a `*`.
    Excluded(Vec<u8>),
}

impl Refspec {
    pub(crate) fn parse(text: &[u8]) -> Result<Self> {
        let (may_force, rest) = text
            .strip_prefix(b"+")
            .map_or((false, text), |rest| (true, rest));
        let (source, target) = rest
            .rsplit_once_str(":")
            .map_or((rest, None), |(source, target)| (source, Some(target)));
        let is_name = |name: &[u8]| {
            refs::is_valid_name(&[b"refs/", &name.replacen("*", "x", 1)[..]].concat())
        };
        let has_star = |name: &[u8]| name.contains(&b'*');
        let source = if source == b"@" { b"HEAD" } else { source };
        let form = match (source, target) {
            ([], Some([])) => Some(Form::Matching),
            ([b'^', name @ ..], None) => is_name(name).then(|| Form::Excluded(name.to_vec())),
            ([b'^', ..], _) => None,
            _ if !is_name(target.unwrap_or(source)) => None,
            _ if has_star(target.unwrap_or(source)) => {
                (has_star(source) && is_name(source)).then(|| Form::Pattern {
                    source: source.to_vec(),
                    target: target.unwrap_or(source).to_vec(),
                })
            }
            _ => (!has_star(source)).then(|| Form::Single {
                source: source.to_vec(),
                target: target.map(<[u8]>::to_vec),
            }),
        };
        form.map(|form| Self { may_force, form })
            .ok_or_else(|| Error::Setup(format!("invalid refspec {}", Quoted(text))))
    }

    pub(crate) fn excludes(&self, name: &[u8]) -> bool {
        matches!(&self.form, Form::Excluded(pattern) if pattern == name || translate(name, pattern, pattern).is_some())
    }
}

/// If `name` fits the pattern `from`, then `to` with what the `*` stood for.
pub(crate) fn translate(name: &[u8], from: &[u8], to: &[u8]) -> Option<Vec<u8>> {
    let (before, after) = from.split_once_str("*")?;
    Some(to.replacen("*", name.strip_prefix(before)?.strip_suffix(after)?, 1))
}
