//! Many refs that point into one long chain of tags must share the work of peeling it.

use sha1::{Digest, Sha1};

use super::listing;
use crate::support::{RawPack, ReceivePack, Repo, UploadPack, ZERO};

/// A limit on processor time that is many times what one walk of the chain takes, and far less than
/// what one walk for each ref would take.
const CPU_CAP: &str = "ulimit -t 10";

#[test]
fn a_chain_is_followed_once_for_all_refs() {
    let (repo, commits) = Repo::linear(1);
    let mut pack = RawPack::default();
    let mut chain = vec![commits[0].clone()];
    for number in 0..20_000 {
        let kind = if number == 0 { "commit" } else { "tag" };
        let tag = format!(
            "object {}\ntype {kind}\ntag t\ntagger t <t@example.com> 1 +0000\n\n",
            chain[number]
        );
        pack = pack.entry(RawPack::TAG, tag.len() as u64, b"", tag.as_bytes());
        let id = Sha1::digest(format!("tag {}\0{tag}", tag.len()));
        chain.push(id.iter().map(|byte| format!("{byte:02x}")).collect());
    }
    let command = |(number, tag)| format!("{ZERO} {tag} refs/tags/{number}\n");
    let commands: String = chain
        .iter()
        .rev()
        .take(500)
        .enumerate()
        .map(command)
        .collect();
    assert_eq!(
        ReceivePack::ours_after_shell(&repo, CPU_CAP)
            .send(&commands, &pack.finish())
            .ref_statuses(),
        ["ok"; 500]
    );
    let wants: String = chain
        .iter()
        .rev()
        .take(500)
        .map(|tag| format!("want {tag}\n"))
        .collect();
    let pack = UploadPack::ours_after_shell(&repo, CPU_CAP)
        .fetch(wants.trim_end())
        .ok()
        .pack;
    assert_eq!(
        pack[8..12],
        (20_000 + repo.objects("main").len() as u32).to_be_bytes()
    );

    let peeled = format!(" peeled:{}", commits[0]);
    let lines = listing(UploadPack::ours_after_shell(&repo, CPU_CAP));
    assert_eq!(
        lines.iter().filter(|line| line.ends_with(&peeled)).count(),
        500
    );
}
