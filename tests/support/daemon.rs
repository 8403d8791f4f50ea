//! Servers on loopback that end with the test.

use std::io::{Read, Seek, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

pub(crate) fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
}

pub(crate) fn signal(child: &Child, signal: Signal) {
    kill(Pid::from_raw(child.id() as i32), signal).unwrap();
}

/// Waits for what another process is about to do. The limit only ends a test that has failed.
#[track_caller]
pub(crate) fn eventually<T>(mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(
            start.elapsed() < Duration::from_secs(60),
            "it never happened"
        );
        std::thread::sleep(Duration::from_millis(10));
    }
}

pub(crate) struct Daemon {
    pub(crate) child: Child,
    pub(crate) port: u16,
    messages: tempfile::NamedTempFile,
}

impl Daemon {
    pub(crate) fn start(command: &mut Command, port: u16) -> Self {
        let messages = tempfile::NamedTempFile::new().unwrap();
        let child = command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(messages.reopen().unwrap())
            .spawn()
            .unwrap();
        let mut daemon = Self {
            child,
            port,
            messages,
        };
        eventually(|| {
            assert_eq!(
                daemon.child.try_wait().unwrap(),
                None,
                "{command:?} ended: {}",
                daemon.log()
            );
            TcpStream::connect(("127.0.0.1", port)).ok()
        });
        daemon
    }

    /// Its standard error so far.
    pub(crate) fn log(&self) -> String {
        let mut file = self.messages.as_file();
        let mut bytes = Vec::new();
        file.rewind()
            .and_then(|()| file.read_to_end(&mut bytes))
            .unwrap();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// A connection on which `start` has been sent.
    pub(crate) fn connect(&self, start: &[u8]) -> TcpStream {
        let mut connection = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        connection
            .set_read_timeout(Some(Duration::from_secs(60)))
            .unwrap();
        connection.write_all(start).unwrap();
        connection
    }

    /// All that it answers to a client that says `request` and nothing more.
    pub(crate) fn exchange(&self, request: &[u8]) -> Vec<u8> {
        let mut connection = self.connect(request);
        let mut answer = Vec::new();
        connection.shutdown(Shutdown::Write).unwrap();
        connection.read_to_end(&mut answer).unwrap();
        answer
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
        if std::thread::panicking() {
            eprintln!("The server on port {} said:\n{}", self.port, self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}
