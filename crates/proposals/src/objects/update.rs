//! `head NAME OLD NEW`: asking for the objects, and then handing all of it to receive-pack.

use std::io::{self, BufRead, BufWriter, Cursor, Read, Write};

use bstr::ByteSlice;
use packwire_access::Admission;
use packwire_core::ingest::Gathering;
use packwire_core::packgen::Reachable;
use packwire_core::protocol::{self, Mode, VisibleRefs};
use packwire_core::wire::{Packet, PacketReader, PacketWriter};
use packwire_core::{Error, ObjectId, Repository, Result};

use super::line::{Code, Fault, Line};
use super::{Stock, full_name, transfer};

pub(super) struct Update {
    pub(super) name: Vec<u8>,
    pub(super) old: ObjectId,
    pub(super) new: ObjectId,
}

/// An error ends the session: after a bad object there is no telling where the next line starts.
pub(super) fn run(
    admission: Admission,
    update: Update,
    input: &mut dyn BufRead,
    output: &mut dyn Write,
) -> Result<()> {
    let repository = admission.repository();
    let name = &update.name;
    let internal = |error: Error| Fault::of(name, &error, Code::Refused);
    let gathered = update
        .check(repository)
        .map_err(internal)
        .and_then(|checked| checked)
        .map(|refs| gather(repository, &refs, &update, input, output));
    let (fault, can_go_on) = match gathered {
        Ok(Ok(pack)) => {
            let answer = push(admission, &update, pack)
                .map_err(internal)
                .and_then(|outcome| outcome);
            return answer
                .map_or_else(Line::Fault, |()| Line::Value {
                    name: update.name.clone(),
                    id: update.new,
                })
                .write(output);
        }
        Ok(Err(fault)) => (fault, false),
        Err(fault) => (fault, true),
    };
    admission.refuse(&fault.text);
    let line = Line::Fault(fault);
    let written = line.write(output);
    if can_go_on {
        written
    } else {
        Err(line.unexpected())
    }
}

impl Update {
    /// Spares the client an upload that is bound to fail. receive-pack decides again, under the lock.
    fn check<'r>(&self, repository: &'r Repository) -> Result<Result<VisibleRefs<'r>, Fault>> {
        repository.check_ownership()?;
        let refs = VisibleRefs::new(repository, "receive")?;
        let name = full_name(&self.name);
        let current = refs
            .resolve(&name)?
            .map(|found| found.id.unwrap_or(ObjectId::zero(repository.hash())));
        Ok(match current {
            _ if [self.old, self.new]
                .iter()
                .any(|id| id.kind() != repository.hash()) =>
            {
                Err(Fault::new(
                    &self.name,
                    Code::BadCommand,
                    format_args!("the repository uses {}", repository.hash().name()),
                ))
            }
            Some(current) if current != self.old => Err(Fault::new(
                &self.name,
                Code::Stale,
                format_args!("it is at {current}"),
            )),
            _ => Ok(refs),
        })
    }
}

/// The nested exchange. `None` for a deletion, which has no pack.
fn gather(
    repository: &Repository,
    refs: &VisibleRefs<'_>,
    update: &Update,
    input: &mut dyn BufRead,
    output: &mut dyn Write,
) -> Result<Option<Gathering>, Fault> {
    if update.new.is_zero() {
        return Ok(None);
    }
    let own_fault = |error: Error| Fault::of(&update.name, &error, Code::Refused);
    let mut intake = Intake::new(repository, refs).map_err(own_fault)?;
    let mut output = BufWriter::new(output);
    // Each object that has been sent, with the links that are still to be looked at. History can be
    // a million commits deep, so this is no recursion.
    let mut stack = vec![(None, vec![update.new])];
    while let Some((sent, pending)) = stack.last_mut() {
        match intake.stock.next_lacking(pending).map_err(own_fault)? {
            Some(id) => {
                Line::Ask(id)
                    .write(&mut output)
                    .and_then(|()| output.flush().map_err(Error::Connection))
                    .map_err(own_fault)?;
                stack.push((Some(id), intake.take(id, input)?));
            }
            None => {
                sent.map_or(Ok(()), |id| Line::Exists(id).write(&mut output))
                    .map_err(own_fault)?;
                stack.pop();
            }
        }
    }
    output
        .flush()
        .map_err(Error::Connection)
        .map_err(own_fault)?;
    Ok(Some(intake.pack))
}

struct Intake<'r> {
    stock: Stock<'r>,
    pack: Gathering,
    max_object_size: u64,
    max_input_size: u64,
}

impl<'r> Intake<'r> {
    fn new(repository: &'r Repository, refs: &VisibleRefs<'_>) -> Result<Self> {
        let config = repository.config();
        let complete = Reachable::new(repository, refs.tips()?)?;
        Ok(Self {
            stock: Stock {
                repository,
                complete,
                is_strict: protocol::is_strict(config)?,
                seen: Default::default(),
            },
            pack: Gathering::new(repository)?,
            max_object_size: config.limit("packwire.maxobjectsize")?.unwrap_or(u64::MAX),
            max_input_size: config
                .integer("receive.maxinputsize")?
                .filter(|&size| size > 0)
                .unwrap_or(u64::MAX),
        })
    }

    /// Reads the object that was asked for, and returns its links.
    fn take(&mut self, id: ObjectId, input: &mut dyn BufRead) -> Result<Vec<ObjectId>, Fault> {
        let fault = |code| move |error: Error| Fault::of(id.hex(), &error, code);
        let size = match Line::read(input).map_err(fault(Code::BadCommand))? {
            Line::Object(sent, size) if sent == id => size,
            other => return Err(fault(Code::BadCommand)(other.unexpected())),
        };
        if size.saturating_add(self.pack.bytes()) > self.max_input_size {
            return Err(Fault::new(
                id.hex(),
                Code::TooLarge,
                format_args!("receive.maxInputSize is {}", self.max_input_size),
            ));
        }
        let limit = self.max_object_size;
        let mut code = Code::BadObject;
        let taken = transfer::receive(input, size, |object| {
            if object.size > limit {
                code = Code::TooLarge;
                return Err(Error::Request(format!(
                    "it has {} bytes, but packwire.maxObjectSize is {limit}",
                    object.size
                )));
            }
            self.pack.add(&id, object)
        });
        taken.map_err(fault(code))
    }
}

/// Every write goes through the one push path, with its quarantine, rules, hooks and limits.
fn push(
    admission: Admission,
    update: &Update,
    pack: Option<Gathering>,
) -> Result<Result<(), Fault>> {
    let capabilities = format!(
        "report-status side-band-64k quiet object-format={}",
        admission.repository().hash().name()
    );
    let mut commands = Vec::new();
    let mut answer = Vec::new();
    let mut writer = PacketWriter::new(&mut commands, None);
    writer.line(&[
        format!("{} {} ", update.old, update.new).as_bytes(),
        &full_name(&update.name),
        b"\0",
        capabilities.as_bytes(),
    ])?;
    writer.flush_packet()?;
    let pack: Box<dyn BufRead> = match pack {
        Some(pack) => Box::new(pack.finish()?),
        None => Box::new(io::empty()),
    };
    admission.serve(
        Mode::Stateless,
        &mut Cursor::new(commands).chain(pack),
        &mut answer,
    )?;

    let mut report = Vec::new();
    let mut messages = Vec::new();
    for frame in packets(&answer)? {
        if frame.starts_with(&[1]) {
            &mut report
        } else {
            &mut messages
        }
        .extend(frame.get(1..).unwrap_or_default());
    }
    // The protocol has no place for what hooks say.
    let _ = io::stderr().write_all(&messages);
    let report = packets(&report)?;
    let lines: Vec<_> = report.iter().map(|line| line.trim_ascii_end()).collect();
    let (code, reason) = match lines[..] {
        [b"unpack ok", [b'o', b'k', ..]] => return Ok(Ok(())),
        [b"unpack ok", refusal] => match refusal.splitn_str(3, " ").nth(2).unwrap_or_default() {
            reason @ (b"incorrect old value provided"
            | b"reference already exists"
            | b"reference does not exist") => (Code::Stale, reason),
            _ if messages.contains_str("or one that crashed has left it") => {
                (Code::Locked, &b"it is locked"[..])
            }
            reason => (Code::Refused, reason),
        },
        _ => match lines
            .first()
            .and_then(|line| line.strip_prefix(b"unpack "))
            .unwrap_or_default()
        {
            reason if reason.starts_with(b"busy") => (Code::Busy, reason),
            reason => (Code::Refused, reason),
        },
    };
    Ok(Err(Fault::new(&update.name, code, reason.as_bstr())))
}

/// The payloads, up to a flush.
fn packets(mut bytes: &[u8]) -> Result<Vec<Vec<u8>>> {
    let mut reader = PacketReader::new(&mut bytes, None);
    let mut payloads = Vec::new();
    while let Packet::Line(_) = reader.read()? {
        payloads.push(reader.last_payload().to_vec());
    }
    Ok(payloads)
}
