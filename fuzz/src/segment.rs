//! A log whose file has been changed. An input is a list of changes: two bytes of place, and one to flip there, or zero to
//! cut the file. Whatever is then read must be what was written.

use std::sync::{Arc, mpsc};

use tidegate_queue::disk::{Folder, SimulatedDisk};
use tidegate_queue::log::{Kind, Log, LogLimits, Record, RecordId};

const RECORDS: u64 = 6;
const LIMITS: LogLimits = LogLimits { segment_bytes: 4 << 10, cache_bytes: 0 };

fn record(index: u64) -> Record {
    Record {
        id: RecordId { term: 1, leader: 7, index },
        kind: Kind::Data,
        payload: vec![index as u8; 10 * index as usize].into(),
    }
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    vec![vec![255, 3, 1]]
}

pub(crate) fn run(input: &[u8]) -> Option<()> {
    let (folder, works) = (Folder::new(Arc::new(SimulatedDisk::default()), "/log"), "a sound log works");
    folder.create().expect(works);
    let log = Log::open(folder.clone(), LIMITS).expect(works);
    for first in [0, RECORDS / 2] {
        let (done, outcome) = mpsc::channel();
        log.append((first..first + RECORDS / 2).map(record).collect(), Box::new(move |result| drop(done.send(result))));
        outcome.recv().expect(works).expect(works);
    }
    drop(log);
    let file = folder.open("00000000000000000000.log").expect(works);
    for [low, high, flip] in input.as_chunks().0.iter().take(16) {
        let (at, mut byte) = (u64::from(u16::from_le_bytes([*low, *high]) % 1024), [0]);
        let _ = match flip {
            0 => file.set_length(at),
            _ => file.read_at(at, &mut byte).and_then(|()| file.write_at(at, &[byte[0] ^ flip])),
        };
    }
    let log = Log::open(folder, LIMITS).ok()?;
    let read = log.span().filter_map(|index| Some((index, log.read(index..index + 1, 0).ok()?)));
    (read.inspect(|(index, records)| assert_eq!(*records, [record(*index)])).count() as u64 == RECORDS).then_some(())
}
