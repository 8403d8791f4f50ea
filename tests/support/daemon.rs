//! Server processes on loopback that end with the test, and ways to wait for other processes.

use std::io::{Read, Seek, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

/// Finds a loopback port that is free at this moment.
pub(crate) fn free_port() -> u16 {
    TcpListener::bind("127.0.0.1:0")
        .unwrap()
        .local_addr()
        .unwrap()
        .port()
}

/// Sends `signal` to `child`.
pub(crate) fn signal(child: &Child, signal: Signal) {
    kill(Pid::from_raw(child.id() as i32), signal).unwrap();
}

/// Calls `check` repeatedly until it returns a value. Use this instead of a sleep to wait for
/// another process. The timeout is generous, because its only purpose is to end a failed test.
#[track_caller]
pub(crate) fn eventually<T>(mut check: impl FnMut() -> Option<T>) -> T {
    let start = Instant::now();
    loop {
        if let Some(found) = check() {
            return found;
        }
        assert!(
            start.elapsed() < Duration::from_secs(60),
            "timed out waiting for a condition"
        );
        std::thread::sleep(Duration::from_millis(10));
    }
}

/// Like [`eventually`], for a plain condition.
#[track_caller]
pub(crate) fn wait_until(mut condition: impl FnMut() -> bool) {
    eventually(|| if condition() { Some(()) } else { None });
}

/// Reads from `connection` until the server closes it.
pub(crate) fn read_to_end(mut connection: TcpStream) -> Vec<u8> {
    let mut bytes = Vec::new();
    connection.read_to_end(&mut bytes).unwrap();
    bytes
}

/// A server that listens on loopback. Dropping this kills the server, and fails the test if the
/// server has panicked.
pub(crate) struct ServerProcess {
    pub(crate) child: Child,
    pub(crate) port: u16,
    /// The file that takes the server's standard error.
    messages: tempfile::NamedTempFile,
}

impl ServerProcess {
    /// Starts `command`, and waits until it accepts connections on `port`.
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

    /// What the server has written to standard error so far.
    pub(crate) fn log(&self) -> String {
        let mut file = self.messages.as_file();
        let mut bytes = Vec::new();
        file.rewind()
            .and_then(|()| file.read_to_end(&mut bytes))
            .unwrap();
        String::from_utf8_lossy(&bytes).into_owned()
    }

    /// Opens a connection to the server, and sends `start` on it.
    pub(crate) fn connect(&self, start: &[u8]) -> TcpStream {
        let mut connection = TcpStream::connect(("127.0.0.1", self.port)).unwrap();
        connection
            .set_read_timeout(Some(Duration::from_secs(60)))
            .unwrap();
        connection.write_all(start).unwrap();
        connection
    }

    /// Sends `request` on a new connection, closes the sending side, and returns the whole
    /// response.
    pub(crate) fn exchange(&self, request: &[u8]) -> Vec<u8> {
        let connection = self.connect(request);
        connection.shutdown(Shutdown::Write).unwrap();
        read_to_end(connection)
    }
}

impl Drop for ServerProcess {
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
