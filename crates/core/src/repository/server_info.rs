//! Writing `info/refs` and `objects/info/packs`, which clients of the dumb HTTP protocol read.
//!
//! Each file is replaced in one step, and only if its content changes.

use std::io::Write;
use std::path::Path;

use super::Repository;
use crate::disk::{AtPath, Disk, WRITABLE};
use crate::error::Result;
use crate::file;
use crate::refs::Prefixes;

impl Repository {
    /// Rewrites the lists of refs and of packs, as `git update-server-info` does.
    pub fn update_server_info(&self) -> Result<()> {
        let store = self.fresh_objects()?;
        let mut reader = store.reader();
        let mut refs = Vec::new();
        let all = Prefixes::from_iter([Vec::new()]);
        self.refs.for_each(&all, &Prefixes::default(), |found| {
            if found.id.is_zero() {
                return Ok(());
            }
            refs.extend([found.id.hex().as_ref(), b"\t", found.name, b"\n"].concat());
            if let Some(peeled) = found.peeled(&mut reader)? {
                refs.extend([peeled.hex().as_ref(), b"\t", found.name, b"^{}\n"].concat());
            }
            Ok(())
        })?;
        self.replace_file(&self.common_dir.join("info"), "refs", &refs)?;

        let packs = store.pack_list();
        self.replace_file(
            &self.objects_directory().join("info"),
            "packs",
            packs.as_bytes(),
        )
    }

    fn replace_file(&self, directory: &Path, name: &str, content: &[u8]) -> Result<()> {
        let path = directory.join(name);
        if file::read(&path)?.as_deref() == Some(content) {
            return Ok(());
        }
        let (temporary, mut file) =
            Disk::new(&self.config)?.temporary(directory, &format!("{name}_"), WRITABLE)?;
        file.write_all(content).at(temporary.path())?;
        temporary.rename(&path)
    }
}
