//! Site `a` as several processes, named `m0` and up, that reach each other through relays.

use std::ops::{Index, IndexMut};
use std::sync::{Mutex, MutexGuard};

use serde_json::Value;

use super::{Member, wait_for};

/// Elections go by the clock, so sites take turns rather than starve each other of the processor.
static TURN: Mutex<()> = Mutex::new(());

pub(crate) struct Site {
    pub(crate) members: Vec<Member>,
    site_keys: String,
    _turn: Option<MutexGuard<'static, ()>>,
}

impl Site {
    /// Members that all list each other, not yet started. `keys` gives each one's further text for `[cluster]`.
    pub(crate) fn new(count: usize, site_keys: &str, keys: impl Fn(usize) -> String) -> Self {
        let _turn = TURN.lock().unwrap_or_else(|failed| failed.into_inner());
        let members = (0..count).map(|_| Member::new("a", site_keys)).collect();
        let mut site = Self { members, site_keys: site_keys.into(), _turn: Some(_turn) };
        (0..count).for_each(|place| site.enlist(place, &keys(place)));
        site
    }

    pub(crate) fn of_three(site_keys: &str) -> Self {
        Self::new(3, site_keys, |_| String::new())
    }

    /// A further site, which shares this one's turn.
    pub(crate) fn beside(&self, name: &str, count: usize) -> Self {
        let members = (0..count).map(|_| Member::new(name, &self.site_keys)).collect();
        let mut site = Self { members, site_keys: self.site_keys.clone(), _turn: None };
        (0..count).filter(|_| count > 1).for_each(|place| site.enlist(place, ""));
        site
    }

    /// Gives a member its `[cluster]`.
    pub(crate) fn enlist(&mut self, place: usize, keys: &str) {
        let listed: Vec<_> = self.members.iter().map(|member| member.front.address.to_string()).collect();
        self[place].config += &format!(
            "[cluster]\nmember = 'm{place}'\nlisten = '127.0.0.1:0'\nadvertise = '{}'\nmembers = {listed:?}\n{keys}\n",
            listed[place]
        );
    }

    /// One more member, not yet started.
    pub(crate) fn add(&mut self, keys: &str) -> &mut Member {
        self.members.push(Member::new("a", &self.site_keys));
        self.enlist(self.members.len() - 1, keys);
        self.members.last_mut().unwrap()
    }

    pub(crate) fn send_to(&mut self, remote: &Member) {
        self.members.iter_mut().for_each(|member| member.send_to(remote, ""));
    }

    /// Starts the members that are not running, last first, and waits until all are ready.
    pub(crate) fn start(&mut self) {
        self.members.iter_mut().rev().filter(|member| !member.is_running()).for_each(Member::start);
        self.wait_until_ready();
    }

    pub(crate) fn wait_until_ready(&self) {
        wait_for("the members are ready", || {
            self.running().all(|member| member.call("GET", "/readyz", &[], "").status == 200)
        });
    }

    pub(crate) fn running(&self) -> impl Iterator<Item = &Member> {
        self.members.iter().filter(|member| member.is_running())
    }

    /// Each shard's status, as the first running member has it.
    pub(crate) fn shards(&self) -> Vec<Value> {
        self.running().next().unwrap().status()["shards"].as_array().unwrap().clone()
    }

    /// For each shard but the catalog's, the members that vote in it once it has stopped moving, sorted.
    pub(crate) fn voters(&self) -> Vec<Vec<usize>> {
        wait_for("no shard moves", || self.shards().iter().all(|shard| shard["moving"] == false));
        let voters = |shard: &Value| {
            let votes = |copy: &&Value| copy["state"] == "voter" || copy["state"] == "behind";
            let copies = shard["copies"].as_array().unwrap().iter().filter(votes);
            let mut places: Vec<_> = copies.map(|copy| place(&copy["member"]).unwrap()).collect();
            places.sort_unstable();
            places
        };
        self.shards().iter().filter(|shard| shard["shard"] != "catalog").map(voters).collect()
    }

    pub(crate) fn wait_until_whole(&self) {
        wait_for("every shard has its copies", || self.shards().iter().all(|shard| shard["state"] == "ready"));
    }

    /// Waits until each running member knows a running leader for every shard.
    pub(crate) fn wait_until_led(&self) {
        let is_led = |shard: &Value| place(&shard["leader"]).is_some_and(|leader| self[leader].is_running());
        wait_for("the elections are over", || {
            self.running().all(|member| member.status()["shards"].as_array().unwrap().iter().all(is_led))
        });
    }

    pub(crate) fn leader(&self, shard: usize) -> usize {
        let mut leader = None;
        wait_for("the shard has a leader", || {
            leader = place(&self.shards()[shard]["leader"]);
            leader.is_some()
        });
        leader.unwrap()
    }

    /// The member and the others hear nothing more of each other. Clients still reach it.
    pub(crate) fn isolate(&self, place: usize) {
        self[place].front.silence("");
        self.members.iter().for_each(|member| member.front.silence(&self[place].front.address.to_string()));
    }

    pub(crate) fn heal(&self) {
        self.members.iter().for_each(|member| member.front.heal());
    }
}

fn place(name: &Value) -> Option<usize> {
    name.as_str()?.strip_prefix('m')?.parse().ok()
}

impl Index<usize> for Site {
    type Output = Member;

    fn index(&self, place: usize) -> &Member {
        &self.members[place]
    }
}

impl IndexMut<usize> for Site {
    fn index_mut(&mut self, place: usize) -> &mut Member {
        &mut self.members[place]
    }
}
