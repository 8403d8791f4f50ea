//! The push certificate of a signed push.
//!
//! A bad signature or nonce does not refuse the push. The results are given to the hooks in the
//! `GIT_PUSH_CERT*` variables, and the hooks decide.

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
use crate::messages::ClientMessages;

/// Header lines, an empty line, the commands, and a signature over all of those.
pub(crate) struct Certificate {
    text: Vec<u8>,
    /// Where the commands start, after the empty line.
    body: usize,
    /// Where the signature starts, or the end if there is none.
    signature: usize,
}

impl Certificate {
    pub(crate) fn parse(text: Vec<u8>) -> Result<Self> {
        let body = match text.find(b"\n\n") {
            Some(headers_end) if !text.contains(&0) => headers_end + "\n\n".len(),
            _ => return Err(Error::Request("malformed push certificate".into())),
        };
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

    /// The values of the header lines called `name`.
    fn headers<'c>(&'c self, name: &'c str) -> impl Iterator<Item = &'c [u8]> {
        self.text[..self.body]
            .split_str("\n")
            .filter_map(move |line| line.strip_prefix(name.as_bytes())?.strip_prefix(b" "))
    }

    /// Whether `push_options` are exactly those in the certificate. Any others are not signed, and
    /// could have been changed on the way.
    pub(crate) fn covers(&self, push_options: &[Vec<u8>]) -> bool {
        self.headers("push-option")
            .eq(push_options.iter().map(Vec::as_slice))
    }

    /// Stores the certificate as a blob, verifies it, and sets the `GIT_PUSH_CERT*` variables.
    pub(crate) fn describe(
        &self,
        session: &Session<'_>,
        quarantine: &Quarantine<'_>,
        messages: &ClientMessages<'_>,
        environment: &mut Environment,
    ) -> Result<()> {
        let mut set = |suffix: &str, value: &[u8]| {
            environment.set(&format!("GIT_PUSH_CERT{suffix}"), OsStr::from_bytes(value))
        };
        set("", quarantine.add_blob(&self.text)?.hex().as_ref());

        let (payload, signature) = self.text.split_at(self.signature);
        let check = match signature::verify(session.repository, payload, signature) {
            Ok(check) => check,
            Err(error) => {
                messages.error(error.for_peer());
                signature::SignatureCheck::default()
            }
        };
        set("_SIGNER", &check.signer);
        set("_KEY", &check.key);
        set("_STATUS", &[check.status]);

        let quoted = self.headers("nonce").next();
        let Some(nonce) = &session.nonce else {
            if quoted.is_some() {
                set("_NONCE_STATUS", b"UNSOLICITED");
            }
            return Ok(());
        };
        // Under stateless RPC an earlier process has issued the nonce, so it is judged by its age.
        let age = match quoted {
            Some(quoted) if session.options.mode == Mode::Stateless => nonce.age_of(quoted),
            _ => None,
        };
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_commands_lie_between_the_headers_and_the_signature() {
        let headers = "certificate version 0.1\npush-option a\npush-option b\n\n";
        for signature in [
            "",
            "-----BEGIN PGP SIGNATURE-----\n\nx\n",
            "-----BEGIN SSH SIGNATURE-----\nx\n",
        ] {
            let text = format!("{headers}one\ntwo\n{signature}");
            let certificate = Certificate::parse(text.into()).unwrap();
            assert_eq!(certificate.commands().collect::<Vec<_>>(), [b"one", b"two"]);
            assert!(certificate.covers(&["a".into(), "b".into()]));
            assert!(!certificate.covers(&["b".into(), "a".into()]));
            assert!(!certificate.covers(&["a".into()]));
        }
        for malformed in ["no empty line\n", "a\0\n\nb\n"] {
            assert!(
                Certificate::parse(malformed.into()).is_err(),
                "{malformed:?}"
            );
        }
    }
}
