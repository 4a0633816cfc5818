use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use redb::backends::InMemoryBackend;
use redb::{BackendError, StorageBackend};
use tidegate_conflict::{Resolver, Rule};
use tidegate_event::*;
use tidegate_query::{Access, Fragment, Index, IndexDefinition, Limits, Query, QueryError};

use crate::*;

#[derive(Clone, Debug, Default)]
struct File(Arc<InMemoryBackend>);

impl StorageBackend for File {
    fn len(&self) -> Result<u64, BackendError> {
        self.0.len()
    }
    fn read(&self, offset: u64, out: &mut [u8]) -> Result<(), BackendError> {
        self.0.read(offset, out)
    }
    fn set_len(&self, len: u64) -> Result<(), BackendError> {
        self.0.set_len(len)
    }
    fn sync_data(&self) -> Result<(), BackendError> {
        Ok(())
    }
    fn write(&self, offset: u64, data: &[u8]) -> Result<(), BackendError> {
        self.0.write(offset, data)
    }
}

impl File {
    /// Flips a bit wherever `text` is stored.
    fn damage(&self, text: &[u8]) {
        let mut bytes = vec![0; self.len().unwrap() as usize];
        self.read(0, &mut bytes).unwrap();
        for (at, _) in bytes.windows(text.len()).enumerate().filter(|(_, window)| *window == text) {
            self.write(at as u64, &[text[0] ^ 1]).unwrap();
        }
    }

    fn open(&self) -> Result<Store, StoreError> {
        Store::open(self.clone(), Path::new("checkpoint.redb"), StoreLimits { row_bytes: 64 << 10, page_bytes: 0 })
    }
}

fn region() -> RegionName {
    "r".parse().unwrap()
}

/// A store with a stand-in for the log: each draft is committed at once.
struct Site {
    name: SiteName,
    clock: Clock,
    file: File,
    store: Store,
    history: History,
    charter: Charter,
    records: Vec<Vec<Run>>,
}

impl Site {
    fn new(name: &str) -> Self {
        let file = File::default();
        Store::format(file.clone(), Path::new("checkpoint.redb")).unwrap();
        Self {
            name: name.parse().unwrap(),
            clock: Clock::default(),
            store: file.open().unwrap(),
            file,
            history: History::default(),
            charter: Charter::default(),
            records: vec![],
        }
    }

    fn write(&mut self, millis: u64, writes: &[Write<'_>]) -> Verdict {
        self.write_from(&self.name.clone(), millis, writes)
    }

    fn write_from(&mut self, site: &SiteName, millis: u64, writes: &[Write<'_>]) -> Verdict {
        let mut runs = RunsBuilder::default();
        runs.enter(&Context::of(Source::at(site, &region())));
        for write in writes {
            runs.push(write);
        }
        let mut request = Request::new(Run::split(&runs.finish()).unwrap());
        loop {
            let author =
                Author { site: &self.name, epoch: Epoch(1), clock: &self.clock, wall: Time::from_millis(millis) };
            let resolver = Resolver::new(&Rule::LastWriteWins, |_| None).map(Arc::new);
            let terms = |_: &_| Terms {
                custody: None,
                history: self.history.clone().into(),
                resolver: resolver.clone(),
                writer: None,
                charter: self.charter.clone().into(),
                locks: Arc::default(),
            };
            let mut draft = Draft::default();
            let verdict = draft.decide(&self.store, author, terms, &mut request).unwrap();
            for effect in std::mem::take(&mut draft.effects).into_values() {
                self.history.enter(effect, &self.name, Epoch(1));
            }
            self.records.push(Run::split(&draft.finish(&[])).unwrap());
            self.store.apply(self.records.len() as u64, self.records.last().unwrap()).unwrap();
            if let Some(verdict) = verdict {
                return verdict;
            }
        }
    }

    fn put(&mut self, millis: u64, key: &str, value: &str) -> Verdict {
        self.write(millis, &[Write::new(key, Action::Put(value.as_bytes()))])
    }

    fn merge(&mut self, from: &Site, key: &str) {
        let row = from.store.get(&Table::entries(&region()), key).unwrap().unwrap();
        self.write(0, &[Write::new(key, Action::Merge { entry: row.contents(), epoch: Epoch(1) })]);
    }

    fn get(&self, key: &str) -> Option<String> {
        let row = self.store.get(&Table::entries(&region()), key).unwrap()?;
        Entry::decode(row.contents()).unwrap().value().map(text)
    }

    fn checkpoint(&self) {
        self.store.save(self.store.begin_checkpoint(), b"note").unwrap();
    }

    /// The op and the old value of each change in the last record.
    fn last_changes(&self) -> Vec<(Option<Op>, Option<String>)> {
        let changes = self.records.last().unwrap().iter().flat_map(Run::items::<Change<'_>>).map(Result::unwrap);
        changes.map(|change| (change.op, change.old().as_deref().map(text))).collect()
    }
}

fn text(bytes: &[u8]) -> String {
    String::from_utf8(bytes.to_vec()).unwrap()
}

fn read(mut view: View) -> Vec<(String, String)> {
    let mut all = Vec::new();
    while view.next_page(|key, value| all.push((key.to_owned(), text(value)))).unwrap() {}
    all
}

#[test]
fn writes_in_one_record_see_each_other() {
    let mut site = Site::new("a");
    let actions = [Action::Put(b"{\"a\":1}"), Action::Patch(b"{\"b\":2}"), Action::Destroy, Action::Destroy];
    site.write(1, &actions.map(|action| Write::new("k", action)));
    let old = |value: &str| Some(value.to_owned());
    let expected =
        [(Some(Op::Create), None), (Some(Op::Update), old("{\"a\":1}")), (Some(Op::Destroy), old("{\"a\":1,\"b\":2}"))];
    assert_eq!(site.last_changes(), expected);
}

#[test]
fn a_condition_is_judged_by_the_visible_version() {
    let mut site = Site::new("a");
    let when = |if_match, if_none_match| {
        [Write { condition: Some(Condition { if_match, if_none_match }), ..Write::new("k", Action::Put(b"1")) }]
    };
    assert_eq!(site.write(1, &when(Some(Tags::Any), None)), Verdict::ConditionFailed);
    let Verdict::Created(first) = site.write(1, &when(None, Some(Tags::Any))) else { panic!("not created") };
    assert_eq!(site.write(1, &when(None, Some(Tags::Any))), Verdict::ConditionFailed);
    assert!(matches!(site.write(1, &when(Some(Tags::OneOf(vec![first])), None)), Verdict::Updated(_)));
    assert_eq!(site.write(1, &when(Some(Tags::OneOf(vec![first])), None)), Verdict::ConditionFailed);
    site.write(1, &[Write::new("k", Action::Destroy)]);
    assert!(matches!(site.write(1, &when(None, Some(Tags::Any))), Verdict::Created(_)));
}

#[test]
fn the_loser_of_a_conflict_is_recorded_without_an_event_and_a_duplicate_not_at_all() {
    let (mut a, mut b) = (Site::new("a"), Site::new("b"));
    a.put(2_000, "k", "\"late\"");
    b.put(1_000, "k", "\"early\"");
    a.merge(&b, "k");
    assert_eq!(a.last_changes(), [(None, None)]);
    b.merge(&a, "k");
    assert_eq!(b.last_changes(), [(Some(Op::Update), Some("\"early\"".into()))]);
    a.merge(&b, "k");
    assert_eq!(a.last_changes(), []);
    assert_eq!([a.get("k"), b.get("k")], [Some("\"late\"".into()), Some("\"late\"".into())]);
}

#[test]
fn a_record_ends_when_it_is_full_but_never_inside_a_group() {
    let mut site = Site::new("a");
    let value = format!("\"{}\"", "x".repeat(600_000));
    let groups = [Group::Alone, Group::Part(1), Group::Part(1), Group::Last(1), Group::Alone];
    site.write(1, &groups.map(|group| Write { group, ..Write::new("k", Action::Put(value.as_bytes())) }));
    assert_eq!(site.records.iter().map(|runs| runs[0].count).collect::<Vec<_>>(), [4, 1]);
}

#[test]
fn a_short_group_that_replaces_long_values_is_cut_before_its_record_grows_without_bound() {
    let (mut site, value) = (Site::new("a"), format!("\"{}\"", "x".repeat(7 << 20)));
    let keys: Vec<_> = (0..12).map(|n| n.to_string()).collect();
    keys.iter().for_each(|key| _ = site.put(1, key, &value));
    site.write(
        1,
        &keys.iter().map(|key| Write { group: Group::Part(0), ..Write::new(key, Action::Destroy) }).collect::<Vec<_>>(),
    );
    assert_eq!(site.records[12..].iter().map(|runs| runs[0].count).collect::<Vec<_>>(), [10, 2]);
}

#[test]
fn gets_and_views_agree_with_a_model_through_checkpoints_and_evictions() {
    let (mut site, mut model, mut dice) = (Site::new("a"), BTreeMap::new(), fastrand::Rng::with_seed(5));
    let (mut views, mut running, mut from_disk) = (Vec::new(), None, 0);
    for step in 0..6_000 {
        let key = format!("k{}", dice.u32(..1_500));
        from_disk +=
            usize::from(model.contains_key(&key) && site.store.get_cached(&Table::entries(&region()), &key).is_none());
        assert_eq!(site.get(&key).as_ref(), model.get(&key));
        if dice.u8(..5) == 0 {
            site.write(step, &[Write::new(&key, Action::Destroy)]);
            model.remove(&key);
        } else {
            let value = format!("\"{step}{}\"", "x".repeat(100 * dice.usize(..5)));
            site.put(step, &key, &value);
            model.insert(key, value);
        }
        if let Some(unsaved) = running.take_if(|_| site.store.is_checkpoint_due() || dice.u8(..40) == 0) {
            site.store.save(unsaved, b"").unwrap();
        }
        if site.store.is_checkpoint_due() {
            running = Some(site.store.begin_checkpoint());
        }
        if step % 700 == 0 {
            views.push((site.store.views(&[region()], Time::default()).remove(0), model.clone()));
        }
    }
    assert!(from_disk > 2_000, "only {from_disk} reads went to disk");
    for (view, model) in views {
        assert_eq!(read(view), model.into_iter().collect::<Vec<_>>());
    }
}

#[test]
fn digests_depend_only_on_the_versions_held_and_lead_to_the_key_that_differs() {
    let (mut a, mut b) = (Site::new("a"), Site::new("b"));
    let keys: Vec<_> = (0..200).map(|n| format!("{{tag}}{n}")).collect();
    for round in 0..2 {
        for key in &keys {
            a.put(round, key, "1");
        }
        a.checkpoint();
    }
    keys.iter().for_each(|key| b.merge(&a, key));
    b.write(9, &[Write::new(&keys[7], Action::Destroy)]);
    b.checkpoint();
    let mut branch = Branch::ROOT;
    while branch.as_leaf().is_none() {
        let [at_a, at_b] = [&a, &b].map(|site| site.store.checkpoint().digests(&region(), &[branch]).unwrap()[0]);
        let differing: Vec<_> = (0..FAN_OUT).filter(|child| at_a[*child] != at_b[*child]).collect();
        assert_eq!(differing.len(), 1);
        branch = branch.children()[differing[0]];
    }
    let mut listed = Vec::new();
    let list = |row: Row| {
        listed.push(row.name().to_owned());
        Ok(1)
    };
    b.store.checkpoint().visit_leaves(&region(), &[branch.as_leaf().unwrap()], 1, list).unwrap();
    assert!(listed.contains(&keys[7]) && listed.len() < 12);
}

#[test]
fn tombstones_are_found_in_memory_and_on_disk_and_leave_nothing_behind_once_forgotten() {
    let mut site = Site::new("a");
    for n in 0..400 {
        site.put(1, &format!("k{n}"), "1");
        if n % 2 == 0 {
            site.write(1, &[Write::new(&format!("k{n}"), Action::Destroy)]);
        }
        if n == 250 {
            site.checkpoint();
        }
    }
    let tombstones = |site: &Site| {
        let (mut keys, mut next) = (Vec::new(), Some(None));
        while let Some(after) = next {
            let page =
                site.store.page(&Table::entries(&region()), Rows::Irregular, Option::as_deref(&after), 500).unwrap();
            keys.extend(page.rows.iter().map(|row| row.name().to_owned()));
            next = page.next.map(Some);
        }
        keys
    };
    let keys = tombstones(&site);
    assert!(keys.len() == 200 && keys.is_sorted_by(|a, b| a < b));
    let reviews: Vec<_> = keys.iter().map(|key| Write::new(key, Action::Review)).collect();
    site.write(1, &reviews);
    assert_eq!((site.history.entries, site.history.tombstones), (200, 200));
    site.history.past.forgotten = site.history.past.authored.clone();
    site.write(1, &reviews);
    assert!(site.store.get(&Table::entries(&region()), "k0").unwrap().is_none());
    site.checkpoint();
    assert_eq!(
        (
            tombstones(&site).len(),
            site.history.tombstones,
            read(site.store.views(&[region()], Time::default()).remove(0)).len()
        ),
        (0, 0, 200)
    );
}

#[test]
fn a_write_that_arrives_again_between_a_clear_and_its_sweep_makes_no_event() {
    let (mut a, mut b) = (Site::new("a"), Site::new("b"));
    a.put(1, "k", "1");
    b.merge(&a, "k");
    b.history.past.cleared = a.history.past.authored.clone();
    b.merge(&a, "k");
    assert_eq!((b.last_changes(), b.get("k"), b.history.entries), (vec![(None, None)], None, 0));
}

#[test]
fn a_change_is_kept_from_the_site_that_sent_it_only_if_that_has_the_very_same_writes() {
    let (mut a, mut b) = (Site::new("a"), Site::new("b"));
    let merge_from_b = |a: &mut Site, b: &Site, key| {
        let row = b.store.get(&Table::entries(&region()), key).unwrap().unwrap();
        a.write_from(&b.name, 0, &[Write::new(key, Action::Merge { entry: row.contents(), epoch: Epoch(1) })]);
        let Source { origin, via, .. } = &a.records.last().unwrap()[0].context.source;
        format!("{origin}{via}")
    };
    a.put(1, "both", "1");
    ["both", "theirs"].iter().for_each(|key| _ = b.put(2, key, "2"));
    assert_eq!([merge_from_b(&mut a, &b, "theirs"), merge_from_b(&mut a, &b, "both")], ["bb", "aa"]);
}

#[test]
fn a_store_can_be_replaced_by_another_copys_checkpoint() {
    let (mut source, mut copy) = (Site::new("a"), Site::new("a"));
    source.put(1, "new", "1");
    copy.put(1, "saved", "1");
    source.checkpoint();
    copy.checkpoint();
    copy.put(1, "unsaved", "1");
    copy.store.replace(&source.store.checkpoint()).unwrap();
    assert_eq!(read(copy.store.views(&[region()], Time::default()).remove(0)), [("new".into(), "1".into())]);
    assert_eq!(copy.store.checkpoint().note(), b"note");
}

#[test]
fn a_destroyed_region_is_gone_from_memory_and_from_the_next_checkpoint() {
    let mut site = Site::new("a");
    site.put(1, "saved", "1");
    site.checkpoint();
    site.put(1, "unsaved", "1");
    site.store.destroy(Table::entries(&region()));
    site.checkpoint();
    assert_eq!(site.store.checkpoint().digests(&region(), &[Branch::ROOT]).unwrap(), [[0; FAN_OUT]]);
    site.put(2, "new", "2");
    assert_eq!(read(site.store.views(&[region()], Time::default()).remove(0)), [("new".into(), "2".into())]);
}

#[test]
fn a_flipped_bit_in_the_checkpoint_is_reported_on_reading_and_on_opening() {
    let mut site = Site::new("a");
    site.put(1, "k", "\"precious\"");
    // More pages than redb keeps cached, however small its cache is told to be.
    for n in 0..600 {
        site.put(1, &format!("z{n}"), &"1".repeat(3_000));
    }
    site.checkpoint();
    let Site { file, store, .. } = site;
    drop(store);
    let store = file.open().unwrap();
    read(store.views(&[region()], Time::default()).remove(0));
    file.damage(b"precious");
    let error = store.get(&Table::entries(&region()), "k").unwrap_err().to_string();
    assert_eq!(error, "checkpoint.redb is damaged: an entry does not match its checksum");
    drop(store);
    let error = file.open().unwrap_err().to_string();
    assert!(error.starts_with("checkpoint.redb is damaged"), "{error}");
}

#[test]
fn a_page_that_is_damaged_while_the_checkpoint_is_open_is_reported() {
    let mut site = Site::new("a");
    (0..600).for_each(|n| _ = site.put(1, &format!("z{n}"), &"1".repeat(3_000)));
    site.checkpoint();
    let Site { file, store, .. } = site;
    drop(store);
    let store = file.open().unwrap();
    (4096..file.len().unwrap()).step_by(4096).for_each(|page| file.write(page, &[0xff; 16]).unwrap());
    let errors = Vec::from_iter((0..600).filter_map(|n| store.get(&Table::entries(&region()), &format!("z{n}")).err()));
    assert!(!errors.is_empty() && errors.iter().all(|error| matches!(error, StoreError::Damaged { .. })), "{errors:?}");
    store.close();
}

fn found(mut search: Search) -> Vec<String> {
    let mut keys = Vec::new();
    loop {
        while search.next_page(&mut |_, key, _| keys.push(key.to_owned())).unwrap() {}
        if !search.has_further_leads() {
            return keys;
        }
        search.look_further().unwrap();
    }
}

#[test]
fn an_index_finds_what_a_scan_would_through_building_checkpoints_drops_and_restarts() {
    struct Indexed(Arc<Index>, std::cell::RefCell<Option<Access>>);
    impl tidegate_query::Source for Indexed {
        fn indexes(&self, _: &str) -> Result<Vec<(String, Arc<Index>)>, QueryError> {
            Ok(vec![("n".into(), self.0.clone())])
        }
        fn scan(&self, fragment: Arc<Fragment>) -> Box<dyn Iterator<Item = Result<tidegate_query::Page, QueryError>>> {
            self.1.replace(Some(fragment.access.clone()));
            Box::new(std::iter::empty())
        }
        fn shards(&self, _: &str, _: &Access) -> usize {
            1
        }
    }
    let index = Arc::new(Index::new("r", &IndexDefinition { expression: "n".into(), from: None }).unwrap());
    let access = |way| {
        let (source, limits) = (
            Indexed(index.clone(), None.into()),
            Limits { timeout: Duration::MAX, spent: Duration::ZERO, memory: 1 << 20 },
        );
        let query =
            Query::parse(&format!("SELECT * FROM /r WHERE n >= 2 ORDER BY n {way} LIMIT 99"), &[""; 0]).unwrap();
        query.run(&source, limits, |_| Ok(())).unwrap();
        source.1.take().unwrap()
    };
    let (accesses, mut served) = (["ASC", "DESC"].map(access), 0);
    for seed in 0..20 {
        let (mut dice, mut site, mut model) = (fastrand::Rng::with_seed(seed), Site::new("a"), BTreeMap::new());
        let mut open = Vec::new();
        for step in 0..400 {
            let (key, wanted) = (format!("k{}", dice.u8(..40)), [(region(), index.clone())]);
            match dice.u8(..40) {
                0 => drop(site.store.set_indexes([])),
                1..6 => drop(site.store.set_indexes(wanted)),
                6..12 => site.store.save(site.store.begin_checkpoint(), &[]).unwrap(),
                12 => {
                    open.clear();
                    site.store.close();
                    site.store = site.file.open().unwrap();
                    site.store.set_indexes(wanted);
                    let unsaved = site.records.iter().zip(1..).skip(site.store.checkpoint().index() as usize);
                    unsaved.for_each(|(runs, record)| site.store.apply(record, runs).unwrap());
                }
                13..18 => drop((site.write(step, &[Write::new(&key, Action::Destroy)]), model.remove(&key))),
                _ => {
                    let n = dice.u8(..6);
                    site.put(step, &key, &format!(r#"{{"n":{n}}}"#));
                    model.insert(key, n);
                }
            }
            let way = dice.usize(..2);
            let search = site.store.search(&region(), &accesses[way], false, Time::default()).unwrap();
            let mut expected: Vec<_> =
                model.iter().filter(|(_, n)| **n >= 2).map(|(key, n)| (*n, key.clone())).collect();
            expected.sort_by(|a, b| if way == 0 { a.cmp(b) } else { b.cmp(a) });
            open.extend(search.is_indexed().then_some((search, expected)));
            for (search, expected) in open.extract_if(.., |_| dice.bool()) {
                assert_eq!(
                    found(search),
                    Vec::from_iter(expected.into_iter().map(|(_, key)| key)),
                    "seed {seed}, step {step}"
                );
                served += 1;
            }
        }
    }
    assert!(served > 2000, "the index has served only {served} searches");
}

fn mortal(key: &str, millis: u64) -> Write<'_> {
    Write { ttl: Some(Ttl::For(Duration::from_millis(millis))), ..Write::new(key, Action::Put(b"1")) }
}

#[test]
fn an_entry_past_its_deadline_is_gone_for_readers_and_writers_before_it_is_reaped() {
    let mut site = Site::new("a");
    site.write(10, &[mortal("saved", 5)]);
    site.checkpoint();
    site.write(10, &[mortal("fresh", 5), mortal("later", 50)]);
    let keys = Access::Keys(["fresh", "saved"].map(String::from).into());
    for (now, count) in [(14, 3), (15, 1)] {
        let (now, mut found) = (Time::from_millis(now), 0);
        site.store.search(&region(), &keys, true, now).unwrap().next_page(&mut |_, _, _| found += 1).unwrap();
        assert_eq!((read(site.store.views(&[region()], now).remove(0)).len(), found), (count, count - 1));
    }
    let condition = Some(Condition { if_match: None, if_none_match: Some(Tags::Any) });
    assert!(matches!(
        site.write(15, &[Write { condition, ..Write::new("saved", Action::Put(b"2")) }]),
        Verdict::Created(_)
    ));
    assert_eq!(site.last_changes(), [(Some(Op::Expire), Some("1".into())), (Some(Op::Create), None)]);
}

#[test]
fn the_timetable_gives_exactly_the_earliest_deadlines_wherever_they_are_held() {
    let (mut site, mut model, mut dice) = (Site::new("a"), BTreeMap::new(), fastrand::Rng::with_seed(7));
    for _ in 0..2_000 {
        let (key, ttl) = (format!("k{}", dice.u8(..60)), dice.u64(1..100));
        match dice.u8(..20) {
            0 => site.checkpoint(),
            1..4 => drop((site.write(0, &[Write::new(&key, Action::Destroy)]), model.remove(&key))),
            4..7 => drop((site.put(0, &key, "1"), model.remove(&key))),
            _ => drop((site.write(0, &[mortal(&key, ttl)]), model.insert(key, Time::from_millis(ttl)))),
        }
        let (through, most) = (Time::from_millis(dice.u64(..100)), dice.usize(1..20));
        let mut due: Vec<_> =
            model.iter().filter(|(_, time)| **time <= through).map(|(key, time)| (*time, key.clone())).collect();
        due.sort();
        due.truncate(most);
        assert_eq!(
            (site.store.earliest(&Table::entries(&region()), through, most).unwrap(), site.history.mortal),
            (due, model.len() as u64)
        );
    }
}

#[test]
fn sites_agree_on_a_conflict_whether_its_writes_expire_before_or_after_they_meet() {
    for (first, second) in [(5, 500), (500, 5), (5, 5)] {
        let [mut a, mut b] = ["a", "b"].map(Site::new);
        a.write(1, &[mortal("k", first)]);
        b.write(2, &[mortal("k", second)]);
        a.merge(&b, "k");
        [&mut a, &mut b].into_iter().for_each(|site| drop(site.write(100, &[Write::new("k", Action::Expire)])));
        b.merge(&a, "k");
        let [ours, theirs] = [&a, &b].map(|site| site.store.get(&Table::entries(&region()), "k").unwrap().unwrap());
        assert_eq!((ours.contents(), a.get("k").is_some()), (theirs.contents(), second > 100));
    }
}
