//! Signed pushes. We only establish the facts; the hooks decide what follows from them.

mod nonce;
mod signature;

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use bstr::ByteSlice;
pub(crate) use nonce::Nonce;
use packwire_core::ingest::Quarantine;
use packwire_core::protocol::Mode;
use packwire_core::{Environment, Error, Result};

use crate::Session;
use crate::messages::Messages;

pub(crate) struct Certificate {
    text: Vec<u8>,
    /// Where the commands start, after the empty line.
    body: usize,
    /// Where the signature starts, or the end if there is none.
    signature: usize,
}

impl Certificate {
    pub(crate) fn parse(text: Vec<u8>) -> Result<Self> {
        let body = text
            .find(b"\n\n")
            .filter(|_| !text.contains(&0))
            .ok_or_else(|| Error::Request("malformed push certificate".into()))?
            + 2;
        let signature = signature::start(&text[body..]).map_or(text.len(), |start| body + start);
        Ok(Self {
            text,
            body,
            signature,
        })
    }

    pub(crate) fn commands(&self) -> impl Iterator<Item = &[u8]> {
        self.text[self.body..self.signature].lines()
    }

    fn headers<'c>(&'c self, name: &'c str) -> impl Iterator<Item = &'c [u8]> {
        self.text[..self.body]
            .split_str("\n")
            .filter_map(move |line| line.strip_prefix(name.as_bytes())?.strip_prefix(b" "))
    }

    /// Options outside the signature could have been changed on the way.
    pub(crate) fn covers(&self, push_options: &[Vec<u8>]) -> bool {
        self.headers("push-option")
            .eq(push_options.iter().map(Vec::as_slice))
    }

    /// Stores and verifies it, and sets the `GIT_PUSH_CERT*` variables.
    pub(crate) fn describe(
        &self,
        session: &Session<'_>,
        quarantine: &Quarantine<'_>,
        messages: &Messages<'_>,
        environment: &mut Environment,
    ) -> Result<()> {
        let mut set = |suffix: &str, value: &[u8]| {
            environment.set(&format!("GIT_PUSH_CERT{suffix}"), OsStr::from_bytes(value))
        };
        set("", quarantine.add_blob(&self.text)?.hex().as_ref());
        let (payload, signature) = self.text.split_at(self.signature);
        let verdict =
            signature::verify(session.repository, payload, signature).unwrap_or_else(|error| {
                messages.error(error.for_peer());
                signature::Verdict::default()
            });
        set("_SIGNER", &verdict.signer);
        set("_KEY", &verdict.key);
        set("_STATUS", &[verdict.status]);

        let quoted = self.headers("nonce").next();
        let Some(nonce) = &session.nonce else {
            quoted.inspect(|_| set("_NONCE_STATUS", b"UNSOLICITED"));
            return Ok(());
        };
        // Over HTTP the nonce came from an earlier process, so it is judged by its age.
        let age = quoted
            .filter(|_| session.options.mode == Mode::Stateless)
            .and_then(|quoted| nonce.age_of(quoted));
        let (status, shown) = match (quoted, age) {
            (None, _) => ("MISSING", nonce.text.as_bytes()),
            (Some(quoted), _) if nonce.is(quoted) => ("OK", quoted),
            (Some(quoted), Some(age)) if age.unsigned_abs() <= session.settings.nonce_slop => {
                ("OK", quoted)
            }
            (Some(_), Some(age)) => {
                set("_NONCE_SLOP", age.to_string().as_bytes());
                ("SLOP", nonce.text.as_bytes())
            }
            (Some(_), None) => ("BAD", nonce.text.as_bytes()),
        };
        set("_NONCE", shown);
        set("_NONCE_STATUS", status.as_bytes());
        Ok(())
    }
}
