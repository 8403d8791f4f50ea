//! Random fetches on random histories, checked against [`Model`]. The pack must have every object
//! that the client needs, and none that it did not ask for.
//!
//! Set `PACKWIRE_TEST_HISTORIES` and `PACKWIRE_TEST_REQUESTS` for a longer search.

use fastrand::Rng;

use super::model::{Model, ModelObject};
use crate::support::{
    CommitClock, Ids, Repo, RepoLayout, ServerOutput, UploadPack, pkt_lines, random_repo_with,
};

/// The number in the environment variable `variable`, or `usual` if it is not set.
fn count(variable: &str, usual: usize) -> usize {
    std::env::var(variable).map_or(usual, |count| count.parse().unwrap())
}

/// One fetch request, with a config setting for the server that gets it.
#[derive(Debug)]
struct RandomRequest {
    version: u8,
    wants: Vec<String>,
    haves: Vec<String>,
    shallow: Ids,
    deepen: Option<String>,
    /// The start of a filter spec, and the number that completes it.
    filter: Option<(&'static str, usize)>,
    options: Vec<&'static str>,
    setting: &'static str,
}

impl RandomRequest {
    fn random(model: &Model, rng: &mut Rng) -> Self {
        let commits = model.all("commit");
        let mut tags = model.all("tag");
        let mut some = |ids: &[String], least, most| {
            let count = rng.usize(least..=most);
            rng.choose_multiple(ids.iter().cloned(), count)
        };
        let mut wants = some(&commits, 1, 3);
        let haves = some(&commits, 0, 3);
        let history = model.reach(&haves, &Ids::new(), &|_, _| false);
        let boundary = Ids::from_iter(some(&Vec::from_iter(history), 0, 6));
        let shallow = if rng.bool() {
            &boundary & &model.reach(&haves, &boundary, &|_, _| false)
        } else {
            Ids::new()
        };
        let filter = [
            ("blob:limit=", 0),
            ("blob:limit=", 3000),
            ("tree:", rng.usize(..4)),
        ]
        .get(rng.usize(..7))
        .copied();
        // A filter lets through any object that is wanted by id, so with a filter only tags of
        // commits are wanted.
        tags.retain(|tag| {
            filter.is_none() || model.0[model.peel(tag).last().unwrap()].kind == "commit"
        });
        if let Some(tag) = rng.choice(tags)
            && rng.u8(..3) == 0
        {
            wants.push(tag);
        }
        let mut options = vec!["thin-pack", "ofs-delta", "include-tag", "deepen-relative"];
        options.retain(|_| rng.bool());
        let deepen = match rng.u8(..10) {
            0..3 => Some(format!("deepen {}", rng.usize(1..8))),
            3 => Some("deepen 2147483647".into()),
            4 => Some(format!(
                "deepen-since {}",
                1_600_000_000 + 100 * rng.usize(..40)
            )),
            5 => Some(format!("deepen-not tag-{}0", rng.usize(1..4))),
            _ => None,
        };
        let settings = [
            "",
            "",
            "pack.useBitmaps=false",
            "pack.useSparse=false",
            "pack.useBitmapBoundaryTraversal=true",
        ];
        let version = rng.u8(..2) * 2;
        let setting = settings[rng.usize(..settings.len())];
        Self {
            version,
            wants,
            haves,
            shallow,
            deepen,
            filter,
            options,
            setting,
        }
    }

    /// Encodes the request for the object format `hash`, and sends it to `server`.
    fn send(&self, hash: &str, server: UploadPack<'_>) -> ServerOutput {
        let lines = |word: &str, ids: Vec<&String>| {
            ids.iter()
                .map(|id| format!("{word} {id}\n"))
                .collect::<String>()
        };
        let wants = lines("want", self.wants.iter().collect());
        let haves = lines("have", self.haves.iter().collect());
        let limits = lines("shallow", self.shallow.iter().collect())
            + self.deepen.as_deref().unwrap_or_default()
            + &self.filter.map_or(String::new(), |(name, number)| {
                format!("\nfilter {name}{number}")
            });
        let request = if self.version == 2 {
            let options = self.options.join("\n");
            format!(
                "command=fetch\nobject-format={hash}\n0001\n{options}\n{wants}{limits}\n{haves}done\n0000"
            )
        } else {
            let capabilities = format!(
                " side-band-64k filter multi_ack {}\n",
                self.options.join(" ")
            );
            format!(
                "{}{limits}\n0000\n{haves}done",
                wants.replacen('\n', &capabilities, 1)
            )
        };
        let settings = format!("uploadpack.allowAnySHA1InWant {}", self.setting);
        server
            .config(&settings)
            .send_raw(self.version, "--stateless-rpc", &pkt_lines(&request))
    }

    /// Whether the request's filter lets through a tree or blob at `depth`.
    fn keeps(&self, object: &ModelObject, depth: usize) -> bool {
        match self.filter {
            Some(("tree:", limit)) => depth < limit,
            Some((_, limit)) => object.kind != "blob" || object.size < limit,
            None => true,
        }
    }
}

/// Sends `request`, and checks the reply against `model`. Returns whether there was a pack to
/// check.
fn check(repo: &Repo, hash: &str, model: &Model, request: &RandomRequest) -> bool {
    let reply = request.send(hash, UploadPack::ours(repo));
    if reply.code != Some(0) {
        reply.assert_refused("no commits selected");
        assert_ne!(
            request.send(hash, UploadPack::git(repo)).code,
            Some(0),
            "{request:?}"
        );
        return false;
    }
    assert_eq!(reply.stderr, "");
    let listed = |word| {
        reply
            .lines
            .iter()
            .filter_map(|line| line.strip_prefix(word))
            .map(str::to_owned)
            .collect::<Ids>()
    };
    let boundary = &(&request.shallow | &listed("shallow ")) - &listed("unshallow ");
    let unshallowed = listed("unshallow ");
    assert!(
        unshallowed.is_subset(&request.shallow)
            && (request.deepen.is_some() || boundary == request.shallow),
        "{request:?}"
    );

    let (sent, bases) = repo.objects_and_bases_in_pack(&reply.pack, true);
    let held = model.reach(&request.haves, &request.shallow, &|_, _| true);
    // Unshallowing a commit asks for its parents too.
    let tips = Vec::from_iter(
        request
            .wants
            .iter()
            .chain(unshallowed.iter().flat_map(|id| &model.0[id].parents))
            .cloned(),
    );
    let keeps = |object: &ModelObject, depth| request.keeps(object, depth);
    let chains = model.all("tag").into_iter().map(|tag| model.peel(&tag));
    let included = chains.filter(|chain| {
        request.options.contains(&"include-tag") && sent.contains(chain.last().unwrap())
    });
    let tags: Ids = included.flatten().collect();

    let needed = &(&model.reach(&tips, &boundary, &keeps) - &held) | &tags;
    assert_eq!(
        &needed - &sent,
        Ids::new(),
        "these are lacking from {request:?}"
    );
    let allowed = &model.reach(&tips, &boundary, &keeps) | &tags;
    assert_eq!(
        &sent - &allowed,
        Ids::new(),
        "these were not asked for in {request:?}"
    );
    let may_be_bases = if request.options.contains(&"thin-pack") {
        held
    } else {
        Ids::new()
    };
    assert_eq!(
        &(&bases - &sent) - &may_be_bases,
        Ids::new(),
        "the client lacks these bases in {request:?}"
    );
    true
}

/// Checks random requests on half of the histories. Each kind of `clock` takes a different half.
fn check_all(clock: CommitClock) {
    let mut requests = 0;
    let mut packs = 0;
    for seed in (0..count("PACKWIRE_TEST_HISTORIES", RepoLayout::ALL.len()) as u64)
        .filter(|seed| seed % 2 == clock as u64)
    {
        println!("seed {seed}");
        let repo = random_repo_with(
            seed,
            RepoLayout::ALL[seed as usize % RepoLayout::ALL.len()],
            clock,
        );
        let model = Model::of(&repo);
        let hash = repo.git("rev-parse --show-object-format");
        let mut rng = Rng::with_seed(seed);
        for _ in 0..count("PACKWIRE_TEST_REQUESTS", 10) {
            requests += 1;
            let request = RandomRequest::random(&model, &mut rng);
            if check(&repo, &hash, &model, &request) {
                packs += 1;
            }
        }
    }
    println!("{requests} requests, {packs} packs");
    assert!(packs > requests * 3 / 4);
}

#[test]
fn with_dates_in_order() {
    check_all(CommitClock::Monotonic);
}

#[test]
fn with_dates_out_of_order() {
    check_all(CommitClock::Skewed);
}
