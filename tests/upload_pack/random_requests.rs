//! Random requests on random histories: all that the client needs is sent, and nothing that it did not ask for.

use fastrand::Rng;

use super::model::{Model, Object};
use crate::support::{Clock, Ids, Layout, Reply, Repo, Server, packets, random_repo_with};

/// Set these for a longer search.
fn count(variable: &str, usual: usize) -> usize {
    std::env::var(variable).map_or(usual, |count| count.parse().unwrap())
}

#[derive(Debug)]
struct Request {
    version: u8,
    wants: Vec<String>,
    haves: Vec<String>,
    shallow: Ids,
    deepen: Option<String>,
    filter: Option<(&'static str, usize)>,
    options: Vec<&'static str>,
    setting: &'static str,
}

impl Request {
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
        let cuts = Ids::from_iter(some(&Vec::from_iter(history), 0, 6));
        let shallow = if rng.bool() {
            &cuts & &model.reach(&haves, &cuts, &|_, _| false)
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
        // A filter passes whatever is asked for by name.
        tags.retain(|tag| {
            filter.is_none() || model.0[model.peel(tag).last().unwrap()].kind == "commit"
        });
        wants.extend(rng.choice(tags).filter(|_| rng.u8(..3) == 0));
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

    fn send(&self, hash: &str, server: Server<'_>) -> Reply {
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
            .ask(self.version, "--stateless-rpc", &packets(&request))
    }

    fn keeps(&self, object: &Object, depth: usize) -> bool {
        match self.filter {
            Some(("tree:", limit)) => depth < limit,
            Some((_, limit)) => object.kind != "blob" || object.size < limit,
            None => true,
        }
    }
}

/// Returns whether there was a pack to check.
fn check(repo: &Repo, hash: &str, model: &Model, request: &Request) -> bool {
    let reply = request.send(hash, Server::ours(repo));
    if reply.code != Some(0) {
        reply.refused("no commits selected");
        assert_ne!(
            request.send(hash, Server::git(repo)).code,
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
    let cuts = &(&request.shallow | &listed("shallow ")) - &listed("unshallow ");
    let lifted = listed("unshallow ");
    assert!(
        lifted.is_subset(&request.shallow) && (request.deepen.is_some() || cuts == request.shallow),
        "{request:?}"
    );

    let (sent, bases) = repo.ids_and_bases(&reply.pack, true);
    let held = model.reach(&request.haves, &request.shallow, &|_, _| true);
    // The parents of a commit that is no longer shallow are asked for too.
    let tips = Vec::from_iter(
        request
            .wants
            .iter()
            .chain(lifted.iter().flat_map(|id| &model.0[id].parents))
            .cloned(),
    );
    let keeps = |object: &Object, depth| request.keeps(object, depth);
    let chains = model.all("tag").into_iter().map(|tag| model.peel(&tag));
    let included = chains.filter(|chain| {
        request.options.contains(&"include-tag") && sent.contains(chain.last().unwrap())
    });
    let tags: Ids = included.flatten().collect();

    let needed = &(&model.reach(&tips, &cuts, &keeps) - &held) | &tags;
    assert_eq!(
        &needed - &sent,
        Ids::new(),
        "these are lacking from {request:?}"
    );
    let allowed = &model.reach(&tips, &cuts, &keeps) | &tags;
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

fn check_all(clock: Clock) {
    let mut requests = 0;
    let mut packs = 0;
    for seed in (0..count("PACKWIRE_TEST_HISTORIES", Layout::ALL.len()) as u64)
        .filter(|seed| seed % 2 == clock as u64)
    {
        println!("seed {seed}");
        let repo = random_repo_with(seed, Layout::ALL[seed as usize % Layout::ALL.len()], clock);
        let model = Model::of(&repo);
        let hash = repo.git("rev-parse --show-object-format");
        let mut rng = Rng::with_seed(seed);
        for _ in 0..count("PACKWIRE_TEST_REQUESTS", 10) {
            requests += 1;
            packs += usize::from(check(
                &repo,
                &hash,
                &model,
                &Request::random(&model, &mut rng),
            ));
        }
    }
    println!("{requests} requests, {packs} packs");
    assert!(packs > requests * 3 / 4);
}

#[test]
fn with_dates_in_order() {
    check_all(Clock::Steady);
}

#[test]
fn with_dates_out_of_order() {
    check_all(Clock::Erratic);
}
