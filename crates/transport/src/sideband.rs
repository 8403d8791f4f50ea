//! Demultiplexes a side-band stream: band 1 is data, band 2 is progress, and band 3 is a fatal
//! error.
//!
//! The server's text is untrusted, so its control characters are escaped before it is shown.

use std::io::{self, BufRead, IsTerminal, Read, Write};

use bstr::ByteSlice;
use packwire_core::wire::{Packet, PacketReader};
use packwire_core::{Error, Result};

use crate::response::remote_error;

/// Yields the data of band 1, and prints band 2 on the way.
///
/// An error looks like the end of the stream to whoever reads. [`finish`](Self::finish) reports it.
pub(crate) struct SidebandReader<'a> {
    reader: PacketReader<'a>,
    /// The number of bytes at the end of the last packet that have not been consumed yet.
    unread: usize,
    messages: RemoteMessages,
    /// Set when the stream has ended: `Ok` for a flush packet, or else the error.
    end: Option<Result<()>>,
}

impl<'a> SidebandReader<'a> {
    pub(crate) fn new(input: &'a mut dyn BufRead) -> Self {
        Self {
            reader: PacketReader::new(input, None),
            unread: 0,
            messages: RemoteMessages::default(),
            end: None,
        }
    }

    /// Reads and handles one packet. Returns `false` for the flush packet that ends the stream.
    fn read_packet(&mut self) -> Result<bool> {
        match self.reader.read()? {
            Packet::Flush => return Ok(false),
            Packet::End => return Err(Error::hung_up()),
            _ => {}
        }
        match self.reader.last_payload() {
            [1, data @ ..] => self.unread = data.len(),
            [2, text @ ..] => self.messages.show(text),
            [3, reason @ ..] | [b'E', b'R', b'R', b' ', reason @ ..] => {
                return Err(remote_error(reason));
            }
            other => {
                return Err(Error::Request(format!(
                    "protocol error: bad band #{}",
                    other.first().unwrap_or(&0)
                )));
            }
        }
        Ok(true)
    }

    /// Combines `outcome`, the result of reading the data, with the way the stream ended.
    ///
    /// After a success this reads on to the flush packet, since a hook may still be printing.
    pub(crate) fn finish<T>(mut self, outcome: Result<T>) -> Result<T> {
        if outcome.is_err() {
            // The stream's own error is the cause. The reader only saw its data stop early.
            return match self.end.take() {
                Some(Err(cause)) => Err(cause),
                Some(Ok(())) | None => outcome,
            };
        }

        if self.fill_buf().is_ok_and(|extra| !extra.is_empty()) {
            return Err(Error::Request(
                "protocol error: the server sent more data than it should".into(),
            ));
        }
        match self.end.take() {
            // A late hang-up does no harm: the data's own checksum or flush packet has shown that
            // the data is complete.
            Some(Err(Error::Connection(_))) => outcome,
            Some(Err(error)) => Err(error),
            Some(Ok(())) | None => outcome,
        }
    }
}

impl BufRead for SidebandReader<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.unread == 0 && self.end.is_none() {
            match self.read_packet() {
                Ok(true) => {}
                Ok(false) => self.end = Some(Ok(())),
                Err(error) => self.end = Some(Err(error)),
            }
        }
        let payload = self.reader.last_payload();
        Ok(&payload[payload.len() - self.unread..])
    }

    fn consume(&mut self, count: usize) {
        self.unread -= count;
    }
}

impl Read for SidebandReader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

/// Prints a server's text on standard error, a line at a time, each line after `remote: `.
#[derive(Default)]
pub(crate) struct RemoteMessages {
    unfinished: Vec<u8>,
}

impl RemoteMessages {
    /// Prints the lines that `text` completes, and keeps the rest for the next call.
    pub(crate) fn show(&mut self, text: &[u8]) {
        const LONGEST_LINE: usize = 64 << 10;
        for piece in text.split_inclusive(|byte| b"\r\n".contains(byte)) {
            self.unfinished.extend(piece);
            match self.unfinished.pop_if(|byte| b"\r\n".contains(byte)) {
                Some(end) => self.finish_line(end),
                None if self.unfinished.len() > LONGEST_LINE => self.finish_line(b'\n'),
                None => {}
            }
        }
    }

    fn finish_line(&mut self, terminator: u8) {
        // The suffix erases what remains of a longer progress line.
        let suffix: &[u8] = if self.unfinished.is_empty() {
            b""
        } else if io::stderr().is_terminal() {
            b"\x1b[K"
        } else {
            b"        "
        };
        let text = escape_controls(&self.unfinished);
        let line = [b"remote: ", &text[..], suffix, &[terminator]].concat();
        let _ = io::stderr().write_all(&line);
        self.unfinished.clear();
    }
}

impl Drop for RemoteMessages {
    fn drop(&mut self) {
        if !self.unfinished.is_empty() {
            self.finish_line(b'\n');
        }
    }
}

/// The length of the ANSI colour sequence (`ESC [ ... m`) at the start of `text`, if there is one.
fn colour_len(text: &[u8]) -> Option<usize> {
    const INTRODUCER: &[u8] = b"\x1b[";
    let parameters = text.strip_prefix(INTRODUCER)?;
    let parameters_len = parameters.find_not_byteset("0123456789;:")?;
    if parameters[parameters_len] != b'm' {
        return None;
    }
    Some(INTRODUCER.len() + parameters_len + 1)
}

/// Makes control characters visible, so that a server cannot send commands to the terminal. Tabs
/// and colour sequences pass unchanged.
fn escape_controls(mut text: &[u8]) -> Vec<u8> {
    let mut shown = Vec::with_capacity(text.len());
    while let Some(&first) = text.first() {
        if let Some(len) = colour_len(text) {
            shown.extend(&text[..len]);
            text = &text[len..];
            continue;
        }

        let (character, utf8_len) = bstr::decode_utf8(text);
        let len = if character.is_some() { utf8_len } else { 1 };
        let bytes = &text[..len];
        match character {
            Some('\t') => shown.push(b'\t'),
            // Caret notation, such as `^[` for ESC.
            _ if first.is_ascii_control() => shown.extend([b'^', first ^ 0x40]),
            Some(character) if !character.is_control() => shown.extend(bytes),
            // Not UTF-8, but printable in an encoding such as Latin-1.
            None if first >= 0xa0 => shown.push(first),
            _ => shown.extend(bytes.escape_ascii()),
        }
        text = &text[len..];
    }
    shown
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_text_tabs_and_colours_reach_the_terminal() {
        let cases: [(&[u8], &[u8]); 7] = [
            (b"caf\xc3\xa9\tok", b"caf\xc3\xa9\tok"),
            (b"caf\xe9", b"caf\xe9"),
            (b"\x1b[1;31mred\x1b[m", b"\x1b[1;31mred\x1b[m"),
            (b"\x1b[2J", b"^[[2J"),
            (b"\x07\x7f", b"^G^?"),
            (b"\x9b", br"\x9b"),
            (b"\xc2\x9b", br"\xc2\x9b"),
        ];
        for (text, shown) in cases {
            assert_eq!(escape_controls(text).as_bstr(), shown.as_bstr());
        }
    }
}
