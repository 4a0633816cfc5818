use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};

use super::*;
use crate::disk::{Disk, Loss, SimulatedDisk, SystemDisk};

const LIMITS: LogLimits = LogLimits { segment_bytes: 8 << 10, cache_bytes: 0 };
const FIRST_SEGMENT: &str = "/log/00000000000000000000.log";

fn open(disk: &SimulatedDisk) -> Log {
    Log::open(Folder::new(Arc::new(disk.clone()), "/log"), LIMITS).unwrap()
}

fn record(term: u64, index: u64) -> Record {
    let mut dice = fastrand::Rng::with_seed(term << 32 | index);
    let length = if index % 20 == 19 { 20_000 } else { dice.usize(..900) };
    let payload = std::iter::repeat_with(|| dice.u8(..)).take(length).collect();
    Record { id: RecordId { term, leader: 7, index }, kind: Kind::Data, payload }
}

fn records(term: u64, indexes: Range<u64>) -> Vec<Record> {
    indexes.map(|index| record(term, index)).collect()
}

fn wait(start: impl FnOnce(Done)) -> Result<(), StorageError> {
    let (done, result) = mpsc::channel();
    start(Box::new(move |outcome| done.send(outcome).unwrap()));
    result.recv().unwrap()
}

fn append(log: &Log, term: u64, indexes: Range<u64>) {
    indexes.for_each(|index| wait(|done| log.append(vec![record(term, index)], done)).unwrap());
}

fn read_all(log: &Log) -> Vec<Record> {
    let (mut span, mut all) = (log.span(), Vec::new());
    while !span.is_empty() {
        let some = log.read(span.clone(), 2_000).unwrap();
        span.start += some.len() as u64;
        all.extend(some);
    }
    all
}

fn flip_a_bit(disk: &SimulatedDisk, path: &str, offset: u64) {
    let (file, mut byte) = (disk.open(Path::new(path), false).unwrap(), [0]);
    file.read_at(offset, &mut byte).unwrap();
    file.write_at(offset, &[byte[0] ^ 0x10]).unwrap();
}

#[test]
fn records_and_the_vote_come_back_from_real_files() {
    let dir = tempfile::tempdir().unwrap();
    let open = || Log::open(Folder::new(Arc::new(SystemDisk), dir.path()), LIMITS).unwrap();
    let (log, vote) = (open(), Vote { term: 3, leader: 7, committed: true });
    append(&log, 1, 0..60);
    wait(|done| log.save_vote(vote, done)).unwrap();
    log.close();
    let log = open();
    assert!(log.extents().len() > 3);
    assert_eq!((read_all(&log), log.vote()), (records(1, 0..60), Some(vote)));
}

#[test]
fn a_power_cut_at_any_write_or_sync_keeps_what_was_acknowledged() {
    let (disk, acknowledged) = (SimulatedDisk::default(), Arc::new(AtomicU64::new(0)));
    let (cuts, after_cuts) = mpsc::channel();
    let (seen, mut seed) = (acknowledged.clone(), 0);
    disk.observe(move |disk| {
        seed += 2;
        for loss in [Loss::All, Loss::None, Loss::Some(seed), Loss::Some(seed + 1)] {
            cuts.send((seen.load(Ordering::SeqCst), loss, disk.after_power_cut(loss))).unwrap();
        }
    });
    let log = open(&disk);
    for first in (0..60).step_by(3) {
        wait(|done| log.append(records(1, first..first + 3), done)).unwrap();
        acknowledged.store(first + 3, Ordering::SeqCst);
        if first == 45 {
            log.purge(record(1, 30).id);
        }
    }
    log.close();
    let after_cuts: Vec<_> = after_cuts.try_iter().collect();
    assert!(after_cuts.len() > 300);
    for (acknowledged, loss, disk) in after_cuts {
        let log = open(&disk);
        let span = log.span();
        assert!(span.end >= acknowledged && [0, 31].contains(&span.start), "{loss:?}: {span:?} of {acknowledged}");
        append(&log, 2, span.end..span.end + 1);
        let expected = [records(1, span.clone()), records(2, span.end..span.end + 1)].concat();
        assert_eq!(read_all(&open(&disk.after_power_cut(Loss::All))), expected, "{loss:?}");
    }
}

#[test]
fn a_flipped_bit_in_any_record_is_reported_with_its_place_and_never_cut_off() {
    let disk = SimulatedDisk::default();
    let log = open(&disk);
    let mut starts = vec![u64::from(segment::LABEL_BYTES)];
    for index in 0..3 {
        append(&log, 1, index..index + 1);
        starts.push(log.extents()[0].bytes);
    }
    for (index, &[start, end]) in (0..).zip(starts.array_windows()) {
        for offset in (start..start + 60).chain([end - 1]) {
            let disk = disk.after_power_cut(Loss::None);
            flip_a_bit(&disk, FIRST_SEGMENT, offset);
            let log = open(&disk);
            assert_eq!(log.span(), 0..3, "offset {offset}");
            let error = log.read(index..3, 1 << 20).unwrap_err().to_string();
            assert!(error.starts_with(&format!("{FIRST_SEGMENT} is damaged at offset {start}:")), "{error}");
            assert_eq!(log.read(index + 1..3, 1 << 20).unwrap(), records(1, index + 1..3));
        }
    }
}

#[test]
fn a_damaged_label_or_state_file_is_refused_by_name() {
    for path in [FIRST_SEGMENT, "/log/raft-state"] {
        let disk = SimulatedDisk::default();
        append(&open(&disk), 1, 0..1);
        flip_a_bit(&disk, path, 13);
        let error = Log::open(Folder::new(Arc::new(disk), "/log"), LIMITS).unwrap_err().to_string();
        assert!(error.starts_with(&format!("{path} is damaged at offset 0")), "{error}");
    }
}

#[test]
fn a_missing_segment_is_reported_when_its_records_are_read() {
    let disk = SimulatedDisk::default();
    let log = open(&disk);
    append(&log, 1, 0..60);
    let lost = log.extents()[1].first;
    disk.remove(Path::new(&format!("/log/{lost:020}.log"))).unwrap();
    let error = open(&disk).read(lost..60, 1).unwrap_err().to_string();
    assert!(error.contains(&format!("record {lost} is missing")), "{error}");
}

#[test]
fn a_missing_last_segment_is_not_taken_for_a_shorter_log() {
    let disk = SimulatedDisk::default();
    let log = open(&disk);
    append(&log, 1, 0..60);
    let lost = format!("/log/{:020}.log", log.extents().last().unwrap().first);
    disk.remove(Path::new(&lost)).unwrap();
    let error = Log::open(Folder::new(Arc::new(disk), "/log"), LIMITS).unwrap_err().to_string();
    assert!(error.starts_with(&format!("cannot open {lost}")), "{error}");
}

#[test]
fn truncation_reaches_back_across_segments_for_good() {
    let disk = SimulatedDisk::default();
    let log = open(&disk);
    append(&log, 1, 0..60);
    wait(|done| log.truncate(5, done)).unwrap();
    append(&log, 2, 5..7);
    let expected = [records(1, 0..5), records(2, 5..7)].concat();
    assert_eq!(read_all(&log), expected);
    assert_eq!(read_all(&open(&disk.after_power_cut(Loss::All))), expected);
}

#[test]
fn purging_removes_whole_segments_and_may_pass_the_end() {
    let disk = SimulatedDisk::default();
    let log = open(&disk);
    append(&log, 1, 0..60);
    log.purge(record(1, 40).id);
    assert!(matches!(log.read(40..60, 1), Err(ReadError::Reclaimed)));
    append(&log, 1, 60..61);
    assert!(disk.open(Path::new(FIRST_SEGMENT), false).is_err());
    assert_eq!(read_all(&log), records(1, 41..61));

    log.purge(record(2, 99).id);
    append(&log, 2, 100..101);
    assert_eq!(read_all(&open(&disk.after_power_cut(Loss::All))), records(2, 100..101));
}

#[test]
fn after_a_failed_sync_nothing_more_is_written() {
    let disk = SimulatedDisk::default();
    let log = open(&disk);
    append(&log, 1, 0..2);
    disk.fail_syncs();
    for index in 2..4 {
        let error = wait(|done| log.append(vec![record(1, index)], done)).unwrap_err();
        assert!(error.to_string().starts_with(&format!("cannot sync {FIRST_SEGMENT}")), "{error}");
    }
    assert_eq!(open(&disk.after_power_cut(Loss::None)).span(), 0..3);
}

#[test]
fn an_append_that_meets_a_full_disk_waits_for_space() {
    let disk = SimulatedDisk::default();
    let folder = Folder::new(Arc::new(disk.clone()), "/log");
    let log = Log::open(folder.clone(), LIMITS).unwrap();
    append(&log, 1, 0..19);
    disk.set_capacity(disk.files().iter().map(|(_, length)| length).sum::<u64>() + 10_000);
    std::thread::scope(|scope| {
        scope.spawn(|| append(&log, 1, 19..20));
        while folder.free_bytes().unwrap() > 0 {
            std::thread::yield_now();
        }
        disk.set_capacity(1 << 30);
    });
    assert_eq!(read_all(&open(&disk.after_power_cut(Loss::All))), records(1, 0..20));
}
