//! A simple in-memory model of a repository's object graph, read through git. It shares no code
//! with the programs, so it can say independently which objects a fetch must send.

use std::collections::{HashMap, VecDeque};

use crate::support::{Ids, Repo, Run};

/// What the model knows about one object.
#[derive(Default)]
pub(super) struct ModelObject {
    /// The object type, as git names it.
    pub(super) kind: String,
    pub(super) size: usize,
    pub(super) parents: Vec<String>,
    /// A commit's tree, a tree's entries or a tag's target.
    links: Vec<String>,
}

/// All objects of a repository, by id.
pub(super) struct Model(pub(super) HashMap<String, ModelObject>);

impl Model {
    /// Reads every object of `repo`.
    pub(super) fn of(repo: &Repo) -> Self {
        let dump = repo
            .git_command("cat-file --batch-all-objects --batch")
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
                panic!("git cannot read an object")
            };
            let mut object = ModelObject {
                kind: kind.into(),
                size: size.parse().unwrap(),
                ..ModelObject::default()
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

    /// The ids of all objects of type `kind`, sorted.
    pub(super) fn all(&self, kind: &str) -> Vec<String> {
        Vec::from_iter(
            self.0
                .iter()
                .filter(|(_, object)| object.kind == kind)
                .map(|(id, _)| id.clone())
                .collect::<Ids>(),
        )
    }

    /// The chain that starts at `id`: any tags, and last the first object that is not a tag.
    pub(super) fn peel(&self, id: &str) -> Vec<String> {
        let mut chain = vec![id.to_owned()];
        let mut object = &self.0[id];
        while object.kind == "tag" {
            let target = &object.links[0];
            chain.push(target.clone());
            object = &self.0[target];
        }
        chain
    }

    /// The objects that `tips` reach, if `shallow_commits` have no parents. A tree or blob is
    /// included only if `keeps` accepts it, given its least depth below a root tree.
    pub(super) fn reach(
        &self,
        tips: &[String],
        shallow_commits: &Ids,
        keeps: &dyn Fn(&ModelObject, usize) -> bool,
    ) -> Ids {
        let mut seen = std::collections::HashSet::new();
        let mut found = Ids::new();
        let mut pending: VecDeque<_> = tips.iter().map(|id| (id, 0)).collect();
        // Commits and tags are visited first, so trees and blobs are visited in order of depth.
        let mut contents = VecDeque::new();
        while let Some((id, depth)) = pending.pop_front().or_else(|| contents.pop_front()) {
            if !seen.insert(id) {
                continue;
            }
            let object = &self.0[id];
            if !shallow_commits.contains(id) {
                pending.extend(object.parents.iter().map(|parent| (parent, 0)));
            }
            for link in &object.links {
                match object.kind.as_str() {
                    "tag" => pending.push_back((link, 0)),
                    "tree" => contents.push_back((link, depth + 1)),
                    _ => contents.push_back((link, 0)),
                }
            }
            if ["commit", "tag"].contains(&&*object.kind) || keeps(object, depth) {
                found.insert(id.clone());
            }
        }
        found
    }
}
