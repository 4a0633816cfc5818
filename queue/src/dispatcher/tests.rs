use tidegate_event::{Body, Group, RunsBuilder, SiteName, Source, Version};

use super::*;
use crate::CommitInfo;

/// One change for each letter. Capitals came from site `b`; a `+` joins a change to the next in a group.
fn runs(keys: &str) -> Vec<Run> {
    let mut builder = RunsBuilder::default();
    for (at, letter) in keys.char_indices().filter(|(_, letter)| *letter != '+') {
        let site: SiteName = if letter.is_uppercase() { "b" } else { "a" }.parse().unwrap();
        builder.enter(&Context::of(Source::at(&site, &"r".parse().unwrap())));
        let group = if keys[at + 1..].starts_with('+') { Group::Part(1) } else { Group::Alone };
        let version = Version { key: &keys[at..=at], entry: b"entry", group };
        builder.push(&Change { version, op: None, author: 0, old: Body::Destroyed });
    }
    Run::split(&builder.finish()).unwrap()
}

/// A dispatcher to site `b`, over a log whose record N was committed at millisecond N.
struct Queue {
    dispatcher: Dispatcher,
    log: Vec<&'static str>,
}

impl Queue {
    fn new(batch_size: usize, log: &[&'static str]) -> Self {
        let selection = Selection { regions: ["r".parse().unwrap()].into(), except: "b".parse().ok() };
        let limits = BatchLimits { changes: batch_size, bytes: 1 << 20 };
        Self { dispatcher: Dispatcher::new(selection, limits, Cursor::default()), log: log.to_vec() }
    }

    fn read(&mut self) {
        if let Some(Need::Records { from }) = self.dispatcher.need(false) {
            let commits = (1..).zip(&self.log).skip(from as usize - 1).map(|(index, keys)| {
                let info = CommitInfo { time: Time::from_millis(index), ..CommitInfo::default() };
                Commit { index, info, runs: runs(keys) }
            });
            self.dispatcher.handle_supply(Supply::Records(commits.collect())).unwrap();
        }
    }

    fn batches(&mut self) -> Vec<String> {
        let batch = || {
            let mut keys = String::new();
            self.dispatcher.poll_batch(|_, change| keys += change.version.key).unwrap().then_some(keys)
        };
        std::iter::from_fn(batch).collect()
    }

    fn delivered(&self) -> u64 {
        self.dispatcher.cursor().tally.selected(self.dispatcher.selection())
    }
}

#[test]
fn batches_span_records_skip_echoes_and_keep_groups_whole() {
    let mut queue = Queue::new(2, &["a", "bXc", "d+e+fg", "Y"]);
    queue.read();
    assert_eq!(queue.batches(), ["ab", "cdef", "g"]);
    assert_eq!(queue.dispatcher.cursor().position, Position::default());
    (0..3).for_each(|_| queue.dispatcher.handle_ack());
    assert_eq!((queue.dispatcher.cursor().position, queue.delivered()), (Position::after(4), 7));
    assert_eq!(queue.dispatcher.oldest(), None);
}

#[test]
fn a_rewind_sends_again_exactly_what_was_not_acknowledged() {
    let mut queue = Queue::new(2, &["a", "Xbcd", "e"]);
    queue.read();
    assert_eq!(queue.batches(), ["ab", "cd", "e"]);
    queue.dispatcher.handle_ack();
    queue.dispatcher.rewind();
    assert_eq!((queue.dispatcher.oldest(), queue.delivered()), (Some(Time::from_millis(2)), 2));
    queue.read();
    assert_eq!(queue.batches(), ["cd", "e"]);
    (0..2).for_each(|_| queue.dispatcher.handle_ack());
    assert_eq!(queue.delivered(), 5);
}

#[test]
fn with_no_link_the_cursor_passes_echoes_and_the_oldest_waiting_change_is_known() {
    let mut queue = Queue::new(10, &["X", "", "a", "b"]);
    queue.read();
    assert_eq!(queue.dispatcher.cursor().position, Position::after(2));
    assert_eq!(queue.dispatcher.oldest(), Some(Time::from_millis(3)));
    assert_eq!(queue.dispatcher.need(false), None);
}

#[test]
fn the_batches_in_flight_are_bounded() {
    let mut queue = Queue::new(1, &["a"; MAX_BATCHES_IN_FLIGHT + 5]);
    queue.read();
    assert_eq!(queue.batches().len(), MAX_BATCHES_IN_FLIGHT);
    queue.dispatcher.handle_ack();
    assert_eq!(queue.batches().len(), 1);
}

#[test]
fn a_queue_that_fell_off_the_log_scans_the_state_and_resumes_its_scan_after_a_rewind() {
    let mut queue = Queue::new(10, &[]);
    let target = Cursor { position: Position::after(40), ..Cursor::default() };
    let place = Place { region: "r".parse().unwrap(), key: "b".into() };
    queue.dispatcher.handle_supply(Supply::Gone).unwrap();
    assert_eq!((queue.dispatcher.need(false), queue.dispatcher.need(true)), (None, Some(Need::Checkpoint)));
    queue.dispatcher.handle_supply(Supply::Checkpoint(target.clone())).unwrap();
    for (keys, next) in [("ab", Some(place.clone())), ("c", None)] {
        queue.dispatcher.handle_supply(Supply::Page { runs: runs(keys), next }).unwrap();
        assert_eq!(queue.batches(), [keys]);
    }
    queue.dispatcher.handle_ack();
    queue.dispatcher.rewind();
    assert!(queue.dispatcher.is_catching_up() && queue.dispatcher.oldest().is_some());
    assert_eq!(queue.dispatcher.need(true), Some(Need::Page { since: 1, after: Some(place) }));

    queue.dispatcher.handle_supply(Supply::Page { runs: runs("c"), next: None }).unwrap();
    assert_eq!(queue.batches(), ["c"]);
    queue.dispatcher.handle_ack();
    assert_eq!((queue.dispatcher.cursor(), queue.dispatcher.oldest()), (&target, None));
    assert_eq!(queue.dispatcher.need(true), Some(Need::Records { from: 41 }));
}
