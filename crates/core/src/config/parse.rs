//! The grammar of a config file.

/// A key and its value. A name without `=` has none.
pub(super) type Setting = (Vec<u8>, Option<Vec<u8>>);

/// The settings of a file, or the number of its first bad line.
pub(super) fn parse(text: &[u8]) -> Result<Vec<Setting>, usize> {
    let (settings, bad_line) = parse_start(text);
    bad_line.map_or(Ok(settings), Err)
}

/// The settings up to the first bad line, and its number if there is one.
pub(crate) fn parse_start(text: &[u8]) -> (Vec<Setting>, Option<usize>) {
    let mut settings = Vec::new();
    let bad_line = visit(text, |_, setting| settings.push(setting));
    (settings, bad_line)
}

/// Where a setting stands.
pub(super) struct Position<'a> {
    /// The file, without a byte-order mark.
    pub(super) text: &'a [u8],
    pub(super) offset: usize,
    /// Whether it is the first setting after a section header.
    pub(super) starts_section: bool,
}

/// Gives `take` each setting. Returns the first bad line.
pub(super) fn visit(text: &[u8], take: impl FnMut(Position<'_>, Setting)) -> Option<usize> {
    let text = text.strip_prefix(b"\xef\xbb\xbf").unwrap_or(text);
    let mut parser = Parser { text, place: 0 };
    let failed = parser.settings(take).is_none();
    // The byte that was refused has been taken, and may itself be a line end.
    failed.then(|| 1 + memchr::memchr_iter(b'\n', &text[..parser.place.saturating_sub(1)]).count())
}

pub(super) fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'-'
}

fn is_blank(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\r')
}

struct Parser<'a> {
    text: &'a [u8],
    place: usize,
}

impl Parser<'_> {
    /// The next byte. CRLF and the end of the file both read as LF.
    fn take(&mut self) -> u8 {
        let (byte, used) = match self.text[self.place..] {
            [] => (b'\n', 0),
            [b'\r', b'\n', ..] => (b'\n', 2),
            [byte, ..] => (byte, 1),
        };
        self.place += used;
        byte
    }

    fn skip_blanks(&mut self, mut byte: u8) -> u8 {
        while is_blank(byte) {
            byte = self.take();
        }
        byte
    }

    fn skip_line(&mut self) {
        while self.take() != b'\n' {}
    }

    fn settings(&mut self, mut take: impl FnMut(Position<'_>, Setting)) -> Option<()> {
        let mut section = Vec::new();
        let mut starts_section = true;
        while self.place < self.text.len() {
            match self.take() {
                b'#' | b';' => self.skip_line(),
                b'[' => {
                    section = self.section()?;
                    starts_section = true;
                }
                first if first.is_ascii_alphabetic() => {
                    let position = Position {
                        text: self.text,
                        offset: self.place,
                        starts_section,
                    };
                    take(position, self.setting(&section, first)?);
                    starts_section = false;
                }
                byte if byte == b'\n' || is_blank(byte) => {}
                _ => return None,
            }
        }
        Some(())
    }

    /// Reads a header after its `[`, as the start of a key: `section.subsection.`.
    fn section(&mut self) -> Option<Vec<u8>> {
        let mut prefix = Vec::new();
        let mut byte = self.take();
        while is_name_byte(byte) || byte == b'.' {
            prefix.push(byte.to_ascii_lowercase());
            byte = self.take();
        }
        if is_blank(byte) {
            (self.skip_blanks(byte) == b'"').then_some(())?;
            prefix.push(b'.');
            self.subsection(&mut prefix)?;
            byte = self.take();
        }
        (byte == b']' && !prefix.is_empty()).then(|| [&prefix[..], b"."].concat())
    }

    fn subsection(&mut self, prefix: &mut Vec<u8>) -> Option<()> {
        loop {
            let byte = match self.take() {
                b'"' => return Some(()),
                b'\\' => self.take(),
                byte => byte,
            };
            if byte == b'\n' {
                return None;
            }
            prefix.push(byte);
        }
    }

    fn setting(&mut self, section: &[u8], mut byte: u8) -> Option<Setting> {
        let mut key = section.to_vec();
        while is_name_byte(byte) {
            key.push(byte.to_ascii_lowercase());
            byte = self.take();
        }
        match self.skip_blanks(byte) {
            b'\n' => Some((key, None)),
            b'=' => Some((key, Some(self.value()?))),
            _ => None,
        }
    }

    fn value(&mut self) -> Option<Vec<u8>> {
        let mut value = Vec::new();
        let mut quoted = false;
        // Blanks outside quotes count only once something follows them.
        let mut significant_len = 0;
        loop {
            match self.take() {
                b'\n' if quoted => return None,
                b'\n' => break,
                b'#' | b';' if !quoted => break self.skip_line(),
                blank if !quoted && is_blank(blank) => {
                    value.extend((!value.is_empty()).then_some(blank));
                    continue;
                }
                b'"' => quoted = !quoted,
                b'\\' => match self.take() {
                    b'\n' => {}
                    b'n' => value.push(b'\n'),
                    b't' => value.push(b'\t'),
                    b'b' => value.push(8),
                    literal @ (b'\\' | b'"') => value.push(literal),
                    _ => return None,
                },
                byte => value.push(byte),
            }
            significant_len = value.len();
        }
        value.truncate(significant_len);
        Some(value)
    }
}

#[cfg(test)]
mod tests {
    use bstr::ByteSlice;

    fn listed(text: &str) -> Result<Vec<String>, usize> {
        let show = |(key, value): super::Setting| match value {
            Some(value) => format!("{}={}", key.as_bstr(), value.as_bstr()),
            None => key.as_bstr().to_string(),
        };
        Ok(super::parse(text.as_bytes())?
            .into_iter()
            .map(show)
            .collect())
    }

    #[test]
    fn the_whole_grammar() {
        let text = "\u{feff}# note\r\n[Core] Bare\r\n\tA = one  two ; note\n[X \"Y\\\"z\"]b=\" #\\t\"\\\r\n more \n[Old.Style]\nc=\nd = last";
        let expected = [
            "core.bare",
            "core.a=one  two",
            "x.Y\"z.b= #\t more",
            "old.style.c=",
            "old.style.d=last",
        ];
        assert_eq!(listed(text).unwrap(), expected);
    }

    #[test]
    fn a_bad_line_is_named() {
        for bad in [
            "[a",
            "[]",
            "[a b]",
            "[a \"b\" ]",
            "1x = y",
            "x y",
            "x = \"open",
            "x = \\q",
            "x # note",
        ] {
            assert_eq!(listed(&format!("[ok]\n{bad}\nz = 1\n")), Err(2), "{bad}");
        }
    }
}
