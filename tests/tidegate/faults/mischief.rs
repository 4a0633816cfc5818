//! The faults, and what an operator does about each. A site has one at a time.

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;

use rustix::process::Signal;

use super::history::History;
use super::volume::Volume;
use crate::harness::{Member, Site, outcome, wait_for};

#[derive(Clone, Copy, Debug)]
pub(super) enum Fault {
    Kill,
    KillAll,
    Pause,
    /// One member from the others.
    Isolate,
    /// The site from those that send to it.
    CutLinks,
    SilenceLinks,
    FillDisk,
    Damage,
    Restore,
}

pub(super) struct Target {
    pub(super) site: Site,
    volumes: Vec<Volume>,
}

fn copy(from: &Path, to: &Path) {
    let _ = fs::remove_dir_all(to);
    outcome(Command::new("cp").args(["-r", "--sparse=always"]).args([from, to])).unwrap();
}

impl Target {
    pub(super) fn start(mut site: Site) -> Self {
        let volumes = Vec::from_iter(site.members.iter().map(|member| Volume::mount(&member.path("disk"))));
        site.members
            .iter_mut()
            .zip(&volumes)
            .for_each(|(member, volume)| member.add_keys("site", &format!("data-dir = {:?}", volume.data())));
        site.start();
        let mut target = Self { site, volumes };
        (0..target.volumes.len()).for_each(|place| {
            target.inflict(Fault::Kill, place, &mut fastrand::Rng::new(), &History::default());
            target.mend(Fault::Kill, place);
            target.wait_until_well();
        });
        target
    }

    /// A lone member whose only copy is damaged may lose what it has not yet sent.
    pub(super) fn faults(&self) -> Vec<Fault> {
        use Fault::*;
        let of_several = [KillAll, Isolate, Damage].into_iter().filter(|_| self.volumes.len() > 1);
        [Kill, Pause, CutLinks, SilenceLinks, FillDisk, Restore].into_iter().chain(of_several).collect()
    }

    pub(super) fn inflict(&mut self, fault: Fault, victim: usize, dice: &mut fastrand::Rng, history: &History) {
        let (is_alone, volume, site) = (self.volumes.len() == 1, &self.volumes[victim], &mut self.site);
        match fault {
            Fault::Kill => {
                site[victim].kill();
                copy(&volume.data(), &site[victim].path("old"));
            }
            Fault::KillAll => site.members.iter_mut().for_each(Member::kill),
            Fault::Pause => site[victim].signal(Signal::STOP),
            Fault::Isolate => site.isolate(victim),
            Fault::CutLinks => site.members.iter().for_each(|member| member.inbound.cut()),
            Fault::SilenceLinks => site.members.iter().for_each(|member| member.inbound.silence("")),
            Fault::FillDisk => volume.fill(if dice.bool() { 0 } else { dice.u64(..10 << 20) }),
            Fault::Damage => {
                site[victim].kill();
                damage(&volume.data(), dice);
                // It refuses to start, or serves until it meets the damage.
                let _ = site[victim].try_start();
            }
            Fault::Restore => {
                site[victim].kill();
                if is_alone {
                    history.note_restore();
                }
                copy(&site[victim].path("old"), &volume.data());
            }
        }
    }

    pub(super) fn mend(&mut self, fault: Fault, victim: usize) {
        let site = &mut self.site;
        match fault {
            Fault::Kill | Fault::KillAll => {}
            Fault::Pause => site[victim].signal(Signal::CONT),
            Fault::Isolate => site.heal(),
            Fault::CutLinks | Fault::SilenceLinks => site.members.iter().for_each(|member| member.inbound.heal()),
            Fault::FillDisk => self.volumes[victim].free(),
            // It has forgotten its votes and its records, so the others must have settled without it.
            Fault::Restore => wait_for("the others take writes", || {
                site.running().all(|member| {
                    (0..8).all(|key| member.entry("DELETE", &format!("probe{key}"), &[], "").status == 204)
                })
            }),
            Fault::Damage => {
                site[victim].kill();
                let data = self.volumes[victim].data();
                fs::remove_dir_all(&data).unwrap();
                let name = format!("m{victim}");
                let is_down = |member: &Member| {
                    member.status()["members"]
                        .as_array()
                        .unwrap()
                        .iter()
                        .any(|other| other["name"] == name && other["state"] == "down")
                };
                wait_for("it is missed", || site.running().all(is_down));
                site.start();
                site.wait_until_whole();
                // Its old copy is that of a member which has been replaced.
                site[victim].kill();
                copy(&data, &site[victim].path("old"));
            }
        }
        site.members.iter_mut().filter(|member| !member.is_running()).for_each(Member::start);
    }

    pub(super) fn wait_until_well(&self) {
        self.site.wait_until_ready();
        self.site.wait_until_whole();
    }

    /// The most memory, and the most disk, that any member takes.
    pub(super) fn usage(&self) -> [u64; 2] {
        [self.site.members.iter().filter_map(Member::resident).max(), self.volumes.iter().map(Volume::used).max()]
            .map(Option::unwrap_or_default)
    }
}

impl Drop for Target {
    fn drop(&mut self) {
        for member in self.site.running().filter(|_| std::thread::panicking()) {
            member.signal(Signal::CONT);
            let status = member.request("GET", "/v1/status", &[], &[]);
            eprintln!(
                "a status at {}: {:?}",
                member.site,
                status.and_then(|answer| answer.into_body().read_to_string())
            );
        }
    }
}

/// Flips a bit in some byte of a shard's files that is not zero, since much of them is padding.
fn damage(data: &Path, dice: &mut fastrand::Rng) {
    let shard = data.join(["shard-0", "shard-1", "shard-catalog"][dice.usize(..3)]);
    let mut files = Vec::from_iter(fs::read_dir(shard).unwrap().map(|file| file.unwrap().path()));
    files.sort();
    let path = dice.choice(files).unwrap();
    let bytes = fs::read(&path).unwrap();
    if let Some(at) = dice.choice(Vec::from_iter((0..bytes.len()).filter(|at| bytes[*at] != 0))) {
        println!("  byte {at} of {} is damaged", path.strip_prefix(data).unwrap().display());
        fs::File::options().write(true).open(path).unwrap().write_all_at(&[bytes[at] ^ 4], at as u64).unwrap();
    }
}
