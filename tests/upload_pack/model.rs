//! A repository's objects in memory, as git reads them, and what reaches what.

use std::collections::{HashMap, VecDeque};

use crate::support::{Ids, Repo, Run};

#[derive(Default)]
pub(super) struct Object {
    pub(super) kind: String,
    pub(super) size: usize,
    pub(super) parents: Vec<String>,
    /// A commit's tree, a tree's entries or a tag's target.
    links: Vec<String>,
}

pub(super) struct Model(pub(super) HashMap<String, Object>);

impl Model {
    pub(super) fn of(repo: &Repo) -> Self {
        let dump = repo
            .command("cat-file --batch-all-objects --batch")
            .run(b"")
            .stdout;
        let mut rest = &dump[..];
        let mut objects = HashMap::new();
        while let Some(end) = rest.iter().position(|&byte| byte == b'\n') {
            let [id, kind, size] = str::from_utf8(&rest[..end])
                .unwrap()
                .split(' ')
                .collect::<Vec<_>>()[..]
            else {
                panic!("git has lost an object")
            };
            let mut object = Object {
                kind: kind.into(),
                size: size.parse().unwrap(),
                ..Object::default()
            };
            let mut data = &rest[end + 1..][..object.size];
            rest = &rest[end + object.size + 2..];
            while kind == "tree"
                && let Some(name_end) = data.iter().position(|&byte| byte == 0)
            {
                let entry = data.split_off(..name_end + 1 + id.len() / 2).unwrap();
                object.links.push(
                    entry[name_end + 1..]
                        .iter()
                        .map(|byte| format!("{byte:02x}"))
                        .collect(),
                );
            }
            for line in String::from_utf8_lossy(data)
                .lines()
                .take_while(|line| kind != "blob" && !line.is_empty())
            {
                match line.split_once(' ').unwrap() {
                    ("tree" | "object", link) => object.links.push(link.into()),
                    ("parent", parent) => object.parents.push(parent.into()),
                    _ => {}
                }
            }
            objects.insert(id.to_owned(), object);
        }
        Self(objects)
    }

    /// Sorted.
    pub(super) fn all(&self, kind: &str) -> Vec<String> {
        Vec::from_iter(
            self.0
                .iter()
                .filter(|(_, object)| object.kind == kind)
                .map(|(id, _)| id.clone())
                .collect::<Ids>(),
        )
    }

    /// The tags on the way from `id` to another kind of object, and last that object.
    pub(super) fn peel(&self, id: &str) -> Vec<String> {
        let next = |id: &String| (self.0[id].kind == "tag").then(|| self.0[id].links[0].clone());
        std::iter::successors(Some(id.to_owned()), next).collect()
    }

    /// What `tips` reach without passing `cuts`. `keeps` gets each tree and blob with its least depth below a commit.
    pub(super) fn reach(
        &self,
        tips: &[String],
        cuts: &Ids,
        keeps: &dyn Fn(&Object, usize) -> bool,
    ) -> Ids {
        let mut seen = std::collections::HashSet::new();
        let mut found = Ids::new();
        let mut pending: VecDeque<_> = tips.iter().map(|id| (id, 0)).collect();
        // Commits and tags go first, so the rest come in the order of their depths.
        let mut contents = VecDeque::new();
        while let Some((id, depth)) = pending.pop_front().or_else(|| contents.pop_front()) {
            if !seen.insert(id) {
                continue;
            }
            let object = &self.0[id];
            pending.extend(
                object
                    .parents
                    .iter()
                    .filter(|_| !cuts.contains(id))
                    .map(|parent| (parent, 0)),
            );
            let list = if object.kind == "tag" {
                &mut pending
            } else {
                &mut contents
            };
            list.extend(
                object
                    .links
                    .iter()
                    .map(|link| (link, if object.kind == "tree" { depth + 1 } else { 0 })),
            );
            if ["commit", "tag"].contains(&&*object.kind) || keeps(object, depth) {
                found.insert(id.clone());
            }
        }
        found
    }
}
