//! The grammar of a config file, as git-config(1) describes it.
//!
//! Section names and variable names are folded to lower case. Quoted subsections and values are
//! kept as they are. Includes are ordinary settings here, and [`sources`](super::sources) follows
//! them.

const UTF8_BYTE_ORDER_MARK: &[u8] = b"\xef\xbb\xbf";
const BACKSPACE: u8 = 0x08;

/// A key and its value. A variable without `=` has no value.
pub(super) type Setting = (Vec<u8>, Option<Vec<u8>>);

/// Returns the settings of a file, or the number of its first bad line.
pub(super) fn parse(text: &[u8]) -> Result<Vec<Setting>, usize> {
    let (settings, bad_line) = parse_until_error(text);
    match bad_line {
        Some(line) => Err(line),
        None => Ok(settings),
    }
}

/// Returns the settings before the first bad line, and the number of that line if there is one.
pub(crate) fn parse_until_error(text: &[u8]) -> (Vec<Setting>, Option<usize>) {
    let mut settings = Vec::new();
    let bad_line = visit(text, |_, setting| settings.push(setting));
    (settings, bad_line)
}

/// Where a setting is in its file.
pub(super) struct SettingPosition<'a> {
    /// The file, without a byte-order mark.
    pub(super) text: &'a [u8],
    pub(super) offset: usize,
    /// Whether it is the first setting after a section header.
    pub(super) starts_section: bool,
}

/// Calls `on_setting` for each setting, up to the first bad line. Returns the number of that line.
pub(super) fn visit(
    text: &[u8],
    on_setting: impl FnMut(SettingPosition<'_>, Setting),
) -> Option<usize> {
    let text = text.strip_prefix(UTF8_BYTE_ORDER_MARK).unwrap_or(text);
    let mut parser = ConfigParser { text, offset: 0 };
    if parser.settings(on_setting).is_some() {
        return None;
    }

    // The bad byte has already been taken. It may itself be a line end, which must not be counted.
    let before_bad_byte = &text[..parser.offset.saturating_sub(1)];
    Some(1 + memchr::memchr_iter(b'\n', before_bad_byte).count())
}

/// Whether `byte` may appear in the name of a section or a variable.
pub(super) fn is_name_byte(byte: u8) -> bool {
    byte.is_ascii_alphanumeric() || byte == b'-'
}

fn is_blank(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t' | b'\r')
}

/// A cursor in a file. Its methods return `None` at a syntax error.
struct ConfigParser<'a> {
    text: &'a [u8],
    offset: usize,
}

impl ConfigParser<'_> {
    /// Takes the next byte. CRLF and the end of the file both read as LF.
    fn take(&mut self) -> u8 {
        let (byte, used) = match self.text[self.offset..] {
            [] => (b'\n', 0),
            [b'\r', b'\n', ..] => (b'\n', 2),
            [byte, ..] => (byte, 1),
        };
        self.offset += used;
        byte
    }

    /// Returns the first byte that is not blank, starting with `byte`, which was just taken.
    fn skip_blanks(&mut self, mut byte: u8) -> u8 {
        while is_blank(byte) {
            byte = self.take();
        }
        byte
    }

    fn skip_line(&mut self) {
        while self.take() != b'\n' {}
    }

    fn settings(&mut self, mut on_setting: impl FnMut(SettingPosition<'_>, Setting)) -> Option<()> {
        let mut section = Vec::new();
        let mut starts_section = true;
        while self.offset < self.text.len() {
            match self.take() {
                b'#' | b';' => self.skip_line(),
                b'[' => {
                    section = self.section()?;
                    starts_section = true;
                }
                first if first.is_ascii_alphabetic() => {
                    let position = SettingPosition {
                        text: self.text,
                        offset: self.offset,
                        starts_section,
                    };
                    on_setting(position, self.setting(&section, first)?);
                    starts_section = false;
                }
                byte if byte == b'\n' || is_blank(byte) => {}
                _ => return None,
            }
        }
        Some(())
    }

    /// Reads a section header after its `[`. Returns the prefix of the keys in that section, which
    /// is `section.` or `section.subsection.`.
    fn section(&mut self) -> Option<Vec<u8>> {
        let mut prefix = Vec::new();
        let mut byte = self.take();
        while is_name_byte(byte) || byte == b'.' {
            prefix.push(byte.to_ascii_lowercase());
            byte = self.take();
        }

        if is_blank(byte) {
            if self.skip_blanks(byte) != b'"' {
                return None;
            }
            prefix.push(b'.');
            self.subsection(&mut prefix)?;
            byte = self.take();
        }

        if byte != b']' || prefix.is_empty() {
            return None;
        }
        prefix.push(b'.');
        Some(prefix)
    }

    /// Reads a subsection name after its opening quote, and appends it to `prefix`.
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

    /// Reads a variable, whose first `byte` was just taken, and its value.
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

    /// Reads a value after its `=`, through the end of its line.
    fn value(&mut self) -> Option<Vec<u8>> {
        let mut value = Vec::new();
        let mut quoted = false;
        // The length without trailing blanks. Blanks outside quotes are kept only if more follows.
        let mut significant_len = 0;
        loop {
            match self.take() {
                b'\n' if quoted => return None,
                b'\n' => break,
                b'#' | b';' if !quoted => {
                    self.skip_line();
                    break;
                }
                blank if !quoted && is_blank(blank) => {
                    if !value.is_empty() {
                        value.push(blank);
                    }
                    continue;
                }
                b'"' => quoted = !quoted,
                b'\\' => match self.take() {
                    b'\n' => {}
                    b'n' => value.push(b'\n'),
                    b't' => value.push(b'\t'),
                    b'b' => value.push(BACKSPACE),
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
    fn section_headers() {
        for (header, key) in [
            ("[a]", "a.k"),
            ("[A-1]", "a-1.k"),
            ("[A.B]", "a.b.k"),
            (r#"[A "B"]"#, "a.B.k"),
            ("[a \t \"b c.d]\"]", "a.b c.d].k"),
            (r#"[a ""]"#, "a..k"),
            (r#"[a "\\\"\t"]"#, r#"a.\"t.k"#),
            ("[other][a] ; note", "a.k"),
        ] {
            assert_eq!(
                listed(&format!("{header}\nK\n")).unwrap(),
                [key],
                "{header}"
            );
        }
    }

    #[test]
    fn values() {
        for (written, value) in [
            ("", ""),
            (" \t ", ""),
            ("  Two  words  ", "Two  words"),
            ("a=b", "a=b"),
            ("a # note", "a"),
            ("a;note", "a"),
            (r#"" a ""#, " a "),
            (r#"a" # ; "b"#, "a # ; b"),
            (r#""" a"#, "a"),
            (r#"a """#, "a "),
            (r#"\n\t\b\\\""#, "\n\t\x08\\\""),
            ("a\\\n  b", "a  b"),
            ("\"a\\\nb\"", "ab"),
            ("a # note \\", "a"),
            ("a\r", "a"),
        ] {
            let text = format!("[s]\nk ={written}\nnext\n");
            let expected = [format!("s.k={value}"), "s.next".into()];
            assert_eq!(listed(&text).unwrap(), expected, "{written:?}");
        }
    }

    #[test]
    fn settings_before_a_bad_line_are_kept() {
        let (settings, bad_line) = super::parse_until_error(b"[s]\ngood\n\n_bad\nlater\n");
        assert_eq!(settings, [(b"s.good".to_vec(), None)]);
        assert_eq!(bad_line, Some(4));
    }

    #[test]
    fn a_bad_line_is_named() {
        for bad in [
            "[a",
            "[]",
            "[a b]",
            "[a_b]",
            "[ a]",
            "[a \"b]",
            "x_y = z",
            "= y",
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
