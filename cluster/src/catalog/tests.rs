use tidegate_conflict::Rule;
use tidegate_queue::{QueueDefinition, QueueKind};

use super::*;

fn name(member: u32) -> MemberName {
    format!("m{member}").parse().unwrap()
}

fn profile(member: u32) -> Profile {
    let definitions = Definitions { policy: Policy { copies: 3, ..Policy::default() }, ..Definitions::default() };
    Profile {
        groups: Default::default(),
        name: name(member),
        address: format!("host:{member}"),
        api: String::new(),
        zone: None,
        role: Role::Data,
        definitions,
    }
}

/// Members 0 and up, whose files `adjust` changes.
fn site(members: u32, shards: u16, adjust: impl Fn(u32, &mut Profile)) -> Catalog {
    let mut all = (0..members).map(|member| {
        let mut profile = profile(member);
        adjust(member, &mut profile);
        (MemberId(member), profile)
    });
    Catalog::found(1, shards, all.next().unwrap(), all.collect()).settled()
}

fn declaration(id: u32, profile: Profile, is_new: bool) -> Edit {
    Edit::Declare { id: MemberId(id), profile: profile.into(), is_new, facts: Facts::default() }
}

fn down(member: u32, is_lost: bool) -> Outlook {
    let lost = is_lost.then_some(MemberId(member)).into_iter().collect();
    Outlook { down: [MemberId(member)].into(), lost, ..Outlook::default() }
}

impl Catalog {
    fn after(&self, edit: Edit, outlook: &Outlook) -> Result<Self, ShardError> {
        Ok(self.edited(&edit, outlook)?.unwrap_or_else(|| self.clone()))
    }

    fn with(&self, id: u32, profile: Profile) -> Self {
        self.after(declaration(id, profile, true), &Outlook::default()).unwrap()
    }

    fn redefined(&self, change: impl FnOnce(&mut Definitions)) -> Self {
        let mut after = self.definitions.clone();
        change(&mut after);
        self.operated(Operation::Redefine([self.definitions.clone(), after].into())).unwrap()
    }

    fn operated(&self, operation: Operation) -> Result<Self, ShardError> {
        self.after(Edit::Operate(operation), &Outlook::default())
    }

    fn settled(&self) -> Self {
        let edits = self.placements.iter().map(|(shard, placement)| Edit::Settled(*shard, placement.clone()));
        edits
            .chain([Edit::Maintain])
            .fold(self.clone(), |catalog, edit| catalog.after(edit, &Outlook::default()).unwrap())
    }

    /// How many of the partitioned shards each member has among their first `voters` voters.
    fn loads(&self, voters: usize) -> Vec<usize> {
        let holds = |id, shard| self.voters(shard).iter().take(voters).any(|voter| voter == id);
        self.members
            .keys()
            .map(|id| self.shards_of(RegionKind::Partition).filter(|shard| holds(id, *shard)).count())
            .collect()
    }
}

#[test]
fn a_new_site_spreads_its_copies_and_leaders_evenly_and_gives_an_accessor_none() {
    let catalog = site(6, 10, |member, profile| profile.role = if member == 5 { Role::Accessor } else { Role::Data });
    assert_eq!(catalog.loads(3), [6, 6, 6, 6, 6, 0]);
    assert!(catalog.loads(1)[..5].iter().all(|led| (1..=3).contains(led)), "{:?}", catalog.loads(1));
    let shared = &catalog.placements[&ShardId::CATALOG];
    assert_eq!((shared.voters.len(), shared.learners.len()), (3, 2));
    assert_eq!(catalog.edited(&Edit::Operate(Operation::Rebalance), &Outlook::default()), Ok(None));
}

#[test]
fn zones_keep_copies_apart_and_failing_that_hosts_do() {
    let zoned = site(6, 8, |member, profile| profile.zone = Some(format!("zone-{}", member / 2)));
    let hosted = site(6, 8, |member, profile| profile.address = format!("host-{}:{member}", member / 2));
    for catalog in [zoned, hosted] {
        for shard in catalog.shards() {
            assert_eq!(catalog.voters(shard).iter().map(|id| id.0 / 2).collect::<BTreeSet<_>>().len(), 3);
        }
        assert_eq!(catalog.loads(3), [4; 6]);
    }
}

#[test]
fn a_new_member_takes_missing_copies_at_once_and_others_only_when_rebalancing() {
    let three = site(2, 4, |_, _| {}).with(2, profile(2));
    assert_eq!(three.loads(3), [4, 4, 4]);
    let four = three.with(3, profile(3)).settled();
    assert_eq!(four.loads(3), [4, 4, 4, 0]);
    let balanced = four.operated(Operation::Rebalance).unwrap();
    assert_eq!((balanced.loads(3), four.moves_to(&balanced).len()), (vec![3; 4], 3));
}

#[test]
fn a_copy_is_rebuilt_only_after_the_delay_and_only_if_it_has_somewhere_to_go() {
    let (three, four) = (site(3, 4, |_, _| {}), site(4, 4, |_, _| {}));
    assert_eq!(four.edited(&Edit::Maintain, &down(1, false)), Ok(None));
    assert_eq!(four.after(Edit::Maintain, &down(1, true)).unwrap().loads(3), [4, 0, 4, 4]);
    assert_eq!(three.after(Edit::Maintain, &down(1, true)).unwrap().loads(3), [4, 4, 4]);
}

#[test]
fn a_copy_is_kept_until_its_group_has_let_it_go_and_its_id_is_never_used_again() {
    let (before, shard) = (site(3, 1, |_, _| {}).with(3, profile(3)).settled(), ShardId(0));
    let shift = |catalog: &Catalog, from, to| {
        catalog.operated(Operation::Move { shard, from: name(from), to: name(to) }).unwrap()
    };
    let copy = |catalog: &Catalog| catalog.placements[&shard].copy_on(MemberId(1));
    let moving = shift(&before, 1, 3);
    assert_eq!(copy(&moving), copy(&before));
    let outdated = moving.after(Edit::Settled(shard, before.placements[&shard].clone()), &Outlook::default()).unwrap();
    assert_eq!((copy(&outdated), copy(&moving.settled())), (copy(&before), None));
    assert!(copy(&shift(&moving.settled(), 3, 1)) > copy(&before));
}

#[test]
fn draining_never_lowers_the_number_of_copies_but_removing_may() {
    let set = |catalog: &Catalog, member, standing| catalog.operated(Operation::SetStanding(name(member), standing));
    let (one, three) = (site(1, 4, |_, _| {}), site(3, 4, |_, _| {}));
    assert!(matches!(set(&three, 1, Standing::Drained), Err(ShardError::Conflict(_))));
    assert!(matches!(set(&one, 0, Standing::Leaving), Err(ShardError::Conflict(_))));
    assert_eq!(set(&three, 1, Standing::Leaving).unwrap().settled().loads(3), [4, 4]);
    assert_eq!(set(&site(4, 4, |_, _| {}), 1, Standing::Drained).unwrap().settled().loads(3), [4, 0, 4, 4]);
}

#[test]
fn a_member_is_not_removed_while_a_shard_would_have_to_wait_for_one_that_is_down() {
    let remove = |catalog: &Catalog, member| {
        catalog.after(Edit::Operate(Operation::SetStanding(name(member), Standing::Leaving)), &down(1, false))
    };
    let (two_copies, three_copies) =
        (site(3, 3, |_, profile| profile.definitions.policy.copies = 2), site(3, 3, |_, _| {}));
    for refusal in [remove(&two_copies, 1), remove(&three_copies, 2)] {
        assert!(refusal.unwrap_err().to_string().contains("without m1, which must be up"));
    }
    assert!(remove(&three_copies, 1).is_ok());
}

#[test]
fn a_member_that_dies_before_it_has_its_copies_can_be_removed() {
    let joining = site(1, 2, |_, _| {}).with(1, profile(1));
    let outlook = Outlook { led_while_moving: joining.shards().collect(), ..down(1, false) };
    let removed = joining.after(Edit::Operate(Operation::SetStanding(name(1), Standing::Leaving)), &outlook);
    assert_eq!(removed.unwrap().settled().loads(3), [2]);
}

#[test]
fn a_name_passes_to_a_new_member_only_while_its_old_bearer_is_down() {
    let catalog = site(3, 2, |_, _| {});
    let declare = |id, is_new| declaration(id, profile(1), is_new);
    assert!(catalog.after(declare(9, true), &Outlook::default()).is_err());
    let replaced = catalog.after(declare(9, true), &down(1, false)).unwrap();
    assert!(
        replaced.shards().all(
            |shard| replaced.voters(shard).contains(&MemberId(9)) && !replaced.voters(shard).contains(&MemberId(1))
        )
    );
    assert!(replaced.after(declare(1, false), &down(9, false)).unwrap_err().to_string().contains("replaced"));
}

#[test]
fn an_empty_disk_does_not_replace_a_copy_that_a_shard_depends_on() {
    let catalog = site(3, 3, |_, profile| profile.definitions.policy.copies = 2);
    let refusal = catalog.after(declaration(9, profile(1), true), &down(1, false));
    assert!(refusal.unwrap_err().to_string().contains("cannot go on without its old one"));
    assert_eq!(catalog.after(Edit::Maintain, &down(1, true)).unwrap().loads(3), catalog.loads(3));
}

#[test]
fn a_fixed_partition_has_its_tags_on_its_members_in_order_and_on_no_other() {
    let catalog = site(4, 2, |_, profile| {
        let partition = Partition { tags: ["eu".to_owned()].into(), members: vec![name(3), name(1), name(99)] };
        profile.definitions.partitions.insert("europe".into(), partition);
    });
    assert_eq!(catalog.shard_of(RegionKind::Partition, "order:{eu}:1"), ShardId(2));
    assert!(catalog.shard_of(RegionKind::Partition, "eu") < ShardId(2));
    assert_eq!(catalog.voters(ShardId(2)), [MemberId(3), MemberId(1)]);
}

/// The member's file, with a sender `b` that `adjust` changes.
fn sending(member: u32, adjust: impl FnOnce(&mut SenderDefinition)) -> Profile {
    let mut profile = profile(member);
    let mut sender = SenderDefinition::new("b".parse().unwrap(), vec![format!("via:{member}")]);
    adjust(&mut sender);
    profile.definitions.senders.insert("b".into(), sender);
    profile
}

#[test]
fn a_file_counts_only_for_what_changed_in_it_and_the_rest_is_reported() {
    let file = |member, batch_size| sending(member, |sender| sender.queue.batch_size = batch_size);
    let size = |catalog: &Catalog| catalog.definitions.senders["b"].queue.batch_size;
    let differences = |catalog: &Catalog, member, batch_size| {
        catalog.differences(MemberId(member), &file(member, batch_size).definitions).len()
    };
    let catalog = site(2, 1, |member, profile| *profile = file(member, 1)).with(2, file(2, 7));
    assert_eq!((size(&catalog), differences(&catalog, 1, 1), differences(&catalog, 2, 7)), (1, 0, 1));
    let catalog = catalog.with(0, file(0, 7)).with(1, file(1, 1));
    assert_eq!((size(&catalog), differences(&catalog, 1, 1), differences(&catalog, 2, 7)), (7, 1, 0));
    let catalog = catalog.with(0, profile(0));
    assert_eq!(
        catalog.differences(MemberId(0), &profile(0).definitions),
        ["the site has sender b, which the file lacks"]
    );
}

/// Every history of four changes among three values, each followed by a start with each value.
#[test]
fn a_start_never_undoes_a_later_change_even_if_the_site_has_changed_back() {
    let file = |batch_size| sending(0, |sender| sender.queue.batch_size = batch_size);
    let size = |catalog: &Catalog| catalog.definitions.senders["b"].queue.batch_size;
    for history in 0..81_usize {
        let mut catalog = site(1, 1, |_, profile| *profile = file(1));
        let sizes = [1, 3, 9, 27].map(|place| 1 + history / place % 3);
        for batch_size in sizes {
            catalog = catalog.redefined(|site| *site = file(batch_size).definitions);
        }
        for in_file in 1..=3 {
            let expected = if sizes == [1; 4] { in_file } else { sizes[3] };
            assert_eq!(size(&catalog.with(0, file(in_file))), expected, "{sizes:?}, and then a file with {in_file}");
        }
    }
}

#[test]
fn each_member_uses_its_own_addresses_until_the_site_is_given_others() {
    let moved = |member| sending(member, |sender| sender.addresses = vec!["new:1".into()]);
    let used = |catalog: &Catalog, member, file: Profile| {
        catalog.sender_at(MemberId(member), &file.definitions, "b").unwrap().addresses.remove(0)
    };
    let catalog = site(2, 1, |member, profile| *profile = sending(member, |_| {}));
    assert_eq!([0, 1].map(|member| used(&catalog, member, sending(member, |_| {}))), ["via:0", "via:1"]);
    let catalog = catalog.redefined(|site| *site = moved(0).definitions).with(0, moved(0)).with(1, sending(1, |_| {}));
    assert_eq!([used(&catalog, 0, moved(0)), used(&catalog, 1, sending(1, |_| {}))], ["new:1", "new:1"]);
    assert_eq!(catalog.differences(MemberId(1), &sending(1, |_| {}).definitions).len(), 1);
}

#[test]
fn what_is_remembered_of_removed_queues_is_bounded() {
    let sender = SenderDefinition::new("b".parse().unwrap(), Vec::new());
    let catalog = (0..300).fold(site(1, 1, |_, _| {}), |catalog, number| {
        let added = catalog.redefined(|site| drop(site.senders.insert(number.to_string(), sender.clone())));
        added.operated(Operation::RemoveQueue(QueueKind::Sender, number.to_string())).unwrap()
    });
    assert_eq!(catalog.baseline(MemberId(0)).unwrap().senders.len(), 257);
}

#[test]
fn a_resolver_and_a_pause_outlast_a_start_that_changes_something_else() {
    let file = |resolver, batch_size| {
        let (mut profile, sender) = (profile(0), SenderDefinition::new("b".parse().unwrap(), Vec::new()));
        profile.definitions.senders.insert(
            "b".into(),
            SenderDefinition { queue: QueueDefinition { batch_size, ..Default::default() }, ..sender },
        );
        profile.definitions.regions.insert("r".parse().unwrap(), RegionDefinition { resolver, ..Default::default() });
        profile
    };
    let state = |catalog: &Catalog| {
        (catalog.definitions.regions["r"].resolver.clone(), catalog.sender("b").unwrap().queue.is_paused)
    };
    let catalog = site(1, 1, |_, profile| *profile = file(Rule::LastWriteWins, 1));
    let catalog = catalog.redefined(|site| site.regions.get_mut("r").unwrap().resolver = Rule::MergeFields);
    let catalog = catalog
        .operated(Operation::SetPaused(QueueKind::Sender, "b".into(), true))
        .unwrap()
        .with(0, file(Rule::LastWriteWins, 2));
    assert_eq!(state(&catalog), (Rule::MergeFields, true));
    assert_eq!(catalog.sender("b").unwrap().queue.batch_size, 2);
}
