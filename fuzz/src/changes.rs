//! The payload of a log record, and the entries that it and a link carry.

use bytes::Bytes;
use tidegate_conflict::Past;
use tidegate_event::{
    Body, Change, Context, Dot, Entry, Epoch, Group, Op, RunsBuilder, Sibling, Source, Time, Version, codec,
};
use tidegate_queue::{Commit, CommitInfo};

pub(crate) const VALUE: &[u8] =
    br#"{"id":7,"total":12.50,"tags":["a","b"],"at":"2026-01-02T03:04:05Z","lines":[{"sku":"tea","n":2}],"note":null}"#;

pub(crate) fn entry(writes: &[(&'static str, Body<'_>)]) -> Vec<u8> {
    let dot = |site| Dot { time: Time::from_millis(9), site, epoch: Epoch(3) };
    codec::encode(&Entry::new(writes.iter().map(|(site, body)| Sibling::new(dot(*site), *body)).collect(), [dot("c")]))
}

pub(crate) fn runs() -> RunsBuilder {
    let (mut runs, name) = (RunsBuilder::default(), "it is a name");
    runs.enter(&Context::of(Source::at(&"a".parse().expect(name), &"r".parse().expect(name))));
    runs
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let mut runs = runs();
    let version = Version { key: "k", entry: &entry(&[("a", Body::Value(VALUE))]), group: Group::Alone };
    runs.push(&Change::new(version, Some(Op::Update), 0, Some(&VALUE[1..])));
    runs.push(&Change::unseen("{t}k", &entry(&[("a", Body::Destroyed), ("b", Body::Value(b"1"))])));
    vec![runs.finish_with(&CommitInfo::default().trailer()).into()]
}

pub(crate) fn run(input: &[u8]) -> Option<()> {
    let mut commit = Commit::decode(1, &Bytes::copy_from_slice(input)).ok()?;
    for run in &commit.runs {
        for change in run.items::<Change<'_>>() {
            let change = change.ok()?;
            assert!(change.old().is_none_or(|old| old.len() <= 2 * input.len()));
            use_entry(change.version.entry)?;
        }
    }
    commit.skip(1).ok()
}

/// Does all to it that a shard would.
pub(crate) fn use_entry(encoded: &[u8]) -> Option<()> {
    let ours = entry(&[("a", Body::Value(VALUE))]);
    let quick = Entry::value_of(encoded);
    let theirs = Entry::decode(encoded).ok()?;
    assert_eq!((quick, Entry::deadline_of(encoded)), (Ok(theirs.value()), theirs.deadline()));
    let _ = (theirs.tag(), theirs.presence_at(Time::MAX), theirs.outline(), theirs.storable(), theirs.is_partial());
    theirs.check().ok()?;
    let merged = tidegate_conflict::merge(Entry::decode(&ours).ok().as_ref(), &theirs, &Past::default());
    assert!(merged.as_ref().is_none_or(|merged| merged.check().is_ok()), "{merged:?}");
    Some(())
}
