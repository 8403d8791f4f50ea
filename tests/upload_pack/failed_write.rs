//! Writing a pack to a destination that fails, as the pack cache does on a full disk.

use std::io::{self, Write};
use std::time::Duration;

use packwire_core::packgen::{PackRequest, PackSettings, Progress, Selection};
use packwire_core::wire::Sink;
use packwire_core::{Environment, ObjectId, PathRule, Repository};

use crate::support::Repo;

/// A sink whose first write fails. It sleeps first, so that the other threads are waiting to write
/// by then.
struct FailsOnce {
    writes: usize,
}

impl Write for FailsOnce {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.writes += 1;
        if self.writes > 1 {
            return Ok(bytes.len());
        }
        std::thread::sleep(Duration::from_millis(200));
        Err(io::Error::other("no room"))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Sink for FailsOnce {}

#[test]
fn no_thread_writes_after_an_unfinished_entry() {
    let source = Repo::new();
    let tip = source.add_random_files(100, 30_000);
    let loose = source.init_sibling("loose.git", "");
    loose.git_with_input("unpack-objects -q", &source.thin_pack("main"));
    loose.git("config pack.threads 4");

    let mut environment = Environment::default();
    environment.set("GIT_CONFIG_NOSYSTEM", "1");
    let repository = Repository::open(
        loose.path.as_os_str().as_encoded_bytes(),
        PathRule::Strict,
        environment,
    )
    .unwrap();
    let mut request = PackRequest::default();
    request.wants.extend(ObjectId::from_any_hex(tip.as_bytes()));
    let settings = PackSettings::read(repository.config()).unwrap();
    let progress = Progress::new(None);
    let selection =
        Selection::new(repository.objects().unwrap(), &request, settings, &progress).unwrap();

    let mut sink = FailsOnce { writes: 0 };
    let error = selection
        .write(&mut sink, &progress)
        .unwrap_err()
        .to_string();
    assert!(error.contains("no room"), "{error}");
    assert_eq!(sink.writes, 1);
}
