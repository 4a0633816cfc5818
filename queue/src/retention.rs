//! Which segments a member can give up. Its shards share one budget, so a busy shard can use all of it.

use crate::log::Extent;

/// This much of the newest log stays even when no queue needs it, so that plain streams can resume.
const KEPT_FOR_STREAMS: u64 = 256 << 20;

/// One shard's log, and what still needs it.
#[derive(Clone, Debug)]
pub struct Holding {
    /// Oldest first. The last is still being written.
    pub segments: Vec<Extent>,
    /// Recovery needs the records from this one on.
    pub unsaved_from: u64,
    /// The slowest queue needs the records from this one on.
    pub queued_from: u64,
}

/// For each shard, the last record that can go now. Past `max_backlog`, the oldest go even if queues want them.
pub fn reclaimable(shards: &[Holding], max_backlog: u64) -> Vec<Option<u64>> {
    let mut total: u64 = shards.iter().flat_map(|shard| &shard.segments).map(|segment| segment.bytes).sum();
    // A segment was sealed when the next was created, and ends where that one starts.
    let mut sealed: Vec<_> = (shards.iter().enumerate())
        .flat_map(|(number, shard)| shard.segments.array_windows().map(move |[this, next]| (number, this, next)))
        .collect();
    sealed.sort_by_key(|(_, _, next)| (next.created, next.first));

    let mut newer = total;
    let mut through = vec![None; shards.len()];
    for (number, segment, next) in sealed {
        newer -= segment.bytes;
        let shard = &shards[number];
        let unwanted = next.first <= shard.queued_from && newer >= KEPT_FOR_STREAMS.min(max_backlog);
        if next.first <= shard.unsaved_from && (unwanted || total - segment.bytes >= max_backlog) {
            total -= segment.bytes;
            through[number] = Some(next.first - 1);
        }
    }
    through
}

#[cfg(test)]
mod tests {
    use tidegate_event::Time;

    use super::*;

    const MIB: u64 = 1 << 20;

    /// Segments of 64 MiB and ten records each, created at these times.
    fn shard(created: impl IntoIterator<Item = u64>, unsaved_from: u64, queued_from: u64) -> Holding {
        let extent = |(place, millis): (u64, u64)| Extent {
            first: place * 10,
            created: Time::from_millis(millis),
            bytes: 64 * MIB,
        };
        Holding { segments: (0..).zip(created).map(extent).collect(), unsaved_from, queued_from }
    }

    #[test]
    fn the_newest_256_mib_stay_though_nothing_needs_them() {
        assert_eq!(reclaimable(&[shard(0..10, 100, 100)], 16 << 30), [Some(59)]);
        assert_eq!(reclaimable(&[shard(0..4, 100, 100)], 16 << 30), [None]);
    }

    #[test]
    fn a_slow_queue_holds_the_log_only_up_to_the_limit() {
        assert_eq!(reclaimable(&[shard(0..10, 100, 25)], 16 << 30), [Some(19)]);
        assert_eq!(reclaimable(&[shard(0..10, 100, 25)], 384 * MIB), [Some(39)]);
    }

    #[test]
    fn what_is_not_checkpointed_never_goes() {
        assert_eq!(reclaimable(&[shard(0..10, 19, 100)], 16 * MIB), [Some(9)]);
    }

    #[test]
    fn the_oldest_segments_go_first_whichever_shard_has_them() {
        let shards = [shard([0, 50, 60], 100, 0), shard([0, 10, 20, 70], 100, 0)];
        assert_eq!(reclaimable(&shards, 320 * MIB), [None, Some(19)]);
    }
}
