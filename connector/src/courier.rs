//! Taking one batch to a sink, however long that takes.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use tidegate_cluster::ShardError;
use tidegate_queue::{Backoff, Letter, QueueState, Report};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::batch::Batch;
use crate::{Failure, Sink};

const LONGEST_BACKOFF: Duration = Duration::from_secs(5);
/// A consumer that asks for longer is tried again after this.
const LONGEST_WAIT: Duration = Duration::from_secs(3600);
/// How long a delivery that is under way may go on once the courier is told to stop.
const GRACE: Duration = Duration::from_secs(3);
/// How often a courier that may have been succeeded looks again.
const DOUBT_PAUSE: Duration = Duration::from_millis(50);

/// The courier has been told to stop, and the consumer may have any part of the batch.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Stopped;

pub(crate) struct Courier {
    sink: Arc<dyn Sink>,
    /// False if another member may have taken over, and delivered later events of the same keys.
    is_heeded: Box<dyn Fn() -> bool + Send + Sync>,
    stop: CancellationToken,
    /// How the consumer is doing.
    pub(crate) reports: watch::Sender<Report>,
}

impl Courier {
    pub(crate) fn new(
        sink: Arc<dyn Sink>,
        is_heeded: impl Fn() -> bool + Send + Sync + 'static,
        stop: CancellationToken,
    ) -> Self {
        let reports = watch::Sender::new(Report { state: QueueState::Connected, ..Report::default() });
        Self { sink, is_heeded: Box::new(is_heeded), stop, reports }
    }

    /// Returns once the consumer has taken each event, or `bury` has kept it as a dead letter in the shard at a
    /// place. A batch that is rejected goes again in halves, in order, until the events or transactions
    /// at fault stand alone.
    pub(crate) async fn deliver<Burying: Future<Output = Result<(), ShardError>>>(
        &self,
        batch: Batch,
        bury: impl Fn(usize, Vec<Letter>) -> Burying,
    ) -> Result<(), Stopped> {
        let (mut parts, mut backoff) = (Vec::new(), Backoff::new(LONGEST_BACKOFF, fastrand::u64(..)));
        let (mut next, mut is_repeated) = (Some(0..batch.len()), false);
        while let Some(part) = next.take().or_else(|| parts.pop()) {
            let lines = batch.lines(part.clone(), std::mem::replace(&mut is_repeated, true));
            let (state, problem, wait) = match self.attempt(lines).await? {
                Ok(()) => {
                    self.reports.send_if_modified(|report| {
                        report.state = QueueState::Connected;
                        report.problem.take().is_some()
                    });
                    backoff.reset();
                    continue;
                }
                Err(Failure::Rejected(_)) if let Some(middle) = batch.middle(&part) => {
                    parts.extend([middle..part.end, part.start..middle]);
                    continue;
                }
                // Whatever followed it would leave the consumer with entries that are gone.
                Err(Failure::Rejected(reason)) if batch.is_vital => {
                    (QueueState::Refused, format!("a reset or a clear cannot be left out, and {reason}"), None)
                }
                Err(Failure::Rejected(reason)) => {
                    let (shards, letters): (Vec<_>, _) = part.clone().map(|at| batch.letter(at, &reason)).unzip();
                    let Err(cause) = self.stop.run_until_cancelled(bury(shards[0], letters)).await.ok_or(Stopped)?
                    else {
                        continue;
                    };
                    (QueueState::Refused, format!("its dead letters cannot be kept: {cause}"), None)
                }
                Err(Failure::Busy(problem, wait)) => (QueueState::Refused, problem, wait),
                Err(Failure::Unreachable(problem)) => (QueueState::Disconnected, problem, None),
            };
            self.reports.send_modify(|report| {
                (report.state, report.problem, report.failures) = (state, Some(problem), report.failures + 1);
            });
            let wait = backoff.next_wait().max(wait.unwrap_or_default().min(LONGEST_WAIT));
            self.stop.run_until_cancelled(tokio::time::sleep(wait)).await.ok_or(Stopped)?;
            next = Some(part);
        }
        Ok(())
    }

    async fn attempt(&self, lines: Bytes) -> Result<Result<(), Failure>, Stopped> {
        let overdue = async {
            self.stop.cancelled().await;
            tokio::time::sleep(GRACE).await;
        };
        while !(self.is_heeded)() && !self.stop.is_cancelled() {
            self.stop.run_until_cancelled(tokio::time::sleep(DOUBT_PAUSE)).await;
        }
        if self.stop.is_cancelled() {
            return Err(Stopped);
        }
        tokio::select! {
            outcome = self.sink.deliver(lines) => Ok(outcome),
            () = overdue => Err(Stopped),
        }
    }
}

#[cfg(test)]
mod tests {
    use std::future::ready;
    use std::sync::Mutex;

    use futures_util::FutureExt;
    use futures_util::future::BoxFuture;
    use tidegate_event::{Line, Time};
    use tokio::time::Instant;

    use super::*;
    use crate::batch::Origin;

    struct Scripted<F>(F);

    impl<F: Fn(&str) -> Result<(), Failure> + Send + Sync> Sink for Scripted<F> {
        fn deliver(&self, lines: Bytes) -> BoxFuture<'_, Result<(), Failure>> {
            ready(self.0(str::from_utf8(&lines).unwrap())).boxed()
        }
    }

    /// Delivers events with these ids, and gives the ids of the dead letters.
    async fn deliver(
        ids: &[&str],
        consumer: impl Fn(&str) -> Result<(), Failure> + Send + Sync + 'static,
    ) -> Vec<String> {
        let (mut batch, letters) = (Batch::default(), Mutex::new(Vec::new()));
        for id in ids {
            batch.push(Origin { shard: 0, region: None, time: Time::default() }, false, |out| {
                Line::begin(out, id, "create").end()
            });
        }
        let bury = |_, buried: Vec<Letter>| {
            letters.lock().unwrap().extend(buried.iter().map(|letter| letter.id[16..].to_owned()));
            ready(Ok(()))
        };
        Courier::new(Arc::new(Scripted(consumer)), || true, CancellationToken::new())
            .deliver(batch, bury)
            .await
            .unwrap();
        letters.into_inner().unwrap()
    }

    #[tokio::test(start_paused = true)]
    async fn rejected_events_are_isolated_and_the_rest_arrive_once_and_in_order() {
        let taken = Arc::new(Mutex::new(String::new()));
        let kept = taken.clone();
        let consumer = move |lines: &str| match lines.contains("bad") {
            true => Err(Failure::Rejected("no".into())),
            false => {
                kept.lock().unwrap().extend(lines.lines().map(|line| &line[7..8]));
                Ok(())
            }
        };
        assert_eq!(deliver(&["a", "b", "bad1", "c", "d", "e", "bad2"], consumer).await, ["bad1", "bad2"]);
        assert_eq!(*taken.lock().unwrap(), "abcde");
    }

    #[tokio::test(start_paused = true)]
    async fn nothing_is_sent_while_another_member_may_have_taken_over() {
        let regained = Instant::now() + Duration::from_secs(2);
        let consumer = Scripted(move |_: &str| {
            assert!(Instant::now() >= regained);
            Ok(())
        });
        let courier = Courier::new(Arc::new(consumer), move || Instant::now() >= regained, CancellationToken::new());
        assert!(matches!(courier.attempt(Bytes::new()).await, Ok(Ok(()))));
    }

    #[tokio::test(start_paused = true)]
    async fn waits_grow_to_a_limit_and_yield_to_the_consumer_and_repeats_say_so() {
        let attempts = Arc::new(Mutex::new(Vec::new()));
        let noted = attempts.clone();
        let consumer = move |lines: &str| {
            let mut noted = noted.lock().unwrap();
            noted.push((Instant::now(), lines.contains("\"possible_duplicate\":true")));
            match noted.len() {
                ..20 => Err(Failure::Unreachable("down".into())),
                20 => Err(Failure::Busy("later".into(), Some(Duration::from_secs(90)))),
                _ => Ok(()),
            }
        };
        assert!(deliver(&["a"], consumer).await.is_empty());
        let attempts = attempts.lock().unwrap();
        let waits: Vec<_> = attempts.windows(2).map(|pair| (pair[1].0 - pair[0].0).as_millis()).collect();
        assert!(waits[0] <= 51 && waits[8..19].iter().all(|wait| (2500..=5001).contains(wait)), "{waits:?}");
        assert_eq!(waits[19], 90_000);
        assert!(!attempts[0].1 && attempts[1..].iter().all(|(_, is_repeated)| *is_repeated));
    }
}
