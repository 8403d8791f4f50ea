//! Splitting a side-band stream into its data and the server's messages.

use std::io::{self, BufRead, IsTerminal, Read, Write};

use bstr::ByteSlice;
use packwire_core::wire::{Packet, PacketReader};
use packwire_core::{Error, Result};

use crate::response::remote_error;

/// Reads as band 1.
pub(crate) struct Bands<'a> {
    reader: PacketReader<'a>,
    /// How many bytes at the end of the last packet are data not yet taken.
    unread: usize,
    messages: Messages,
    /// How the stream ended, once it has.
    end: Option<Result<()>>,
}

impl<'a> Bands<'a> {
    pub(crate) fn new(input: &'a mut dyn BufRead) -> Self {
        Self {
            reader: PacketReader::new(input, None),
            unread: 0,
            messages: Messages::default(),
            end: None,
        }
    }

    /// Returns whether the stream goes on.
    fn read_frame(&mut self) -> Result<bool> {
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

    /// Reads on to the flush, as a hook may still be talking. What broke the stream explains
    /// more than what its reader made of that.
    pub(crate) fn finish<T>(mut self, outcome: Result<T>) -> Result<T> {
        if outcome.is_err() {
            return self.end.take().unwrap_or(Ok(())).and(outcome);
        }
        if self.fill_buf().is_ok_and(|extra| !extra.is_empty()) {
            return Err(Error::Request(
                "protocol error: the server sent more data than it should".into(),
            ));
        }
        match self.end.take() {
            // What was read is whole, by its own checksum or flush.
            Some(Err(Error::Connection(_))) | None => outcome,
            Some(end) => end.and(outcome),
        }
    }
}

impl BufRead for Bands<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        while self.unread == 0 && self.end.is_none() {
            self.end = self
                .read_frame()
                .map(|goes_on| (!goes_on).then_some(()))
                .transpose();
        }
        let payload = self.reader.last_payload();
        Ok(&payload[payload.len() - self.unread..])
    }

    fn consume(&mut self, count: usize) {
        self.unread -= count;
    }
}

impl Read for Bands<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

/// Shows a server's text on standard error, a line at a time.
#[derive(Default)]
pub(crate) struct Messages {
    unfinished: Vec<u8>,
}

impl Messages {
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

    fn finish_line(&mut self, end: u8) {
        // The tail wipes what a longer progress line has left.
        let tail: &[u8] = match io::stderr().is_terminal() {
            _ if self.unfinished.is_empty() => b"",
            true => b"\x1b[K",
            false => b"        ",
        };
        let _ = io::stderr()
            .write_all(&[b"remote: ", &masked(&self.unfinished)[..], tail, &[end]].concat());
        self.unfinished.clear();
    }
}

impl Drop for Messages {
    fn drop(&mut self) {
        if !self.unfinished.is_empty() {
            self.finish_line(b'\n');
        }
    }
}

/// Spells out what could command a terminal, except for colours.
fn masked(mut text: &[u8]) -> Vec<u8> {
    let colour_len = |text: &[u8]| {
        let parameters = text.strip_prefix(b"\x1b[")?;
        let len = parameters.find_not_byteset("0123456789;:")?;
        (parameters[len] == b'm').then_some(len + 3)
    };
    let mut shown = Vec::with_capacity(text.len());
    while let Some(&first) = text.first() {
        let (character, len) = bstr::decode_utf8(text);
        let colour = colour_len(text);
        let unit;
        (unit, text) = text.split_at(colour.unwrap_or(if character.is_some() { len } else { 1 }));
        match character {
            _ if colour.is_some() || first == b'\t' => shown.extend(unit),
            _ if first.is_ascii_control() => shown.extend([b'^', first ^ 0x40]),
            Some(character) if !character.is_control() => shown.extend(unit),
            None if first >= 0xa0 => shown.push(first),
            _ => shown.extend(unit.escape_ascii()),
        }
    }
    shown
}
