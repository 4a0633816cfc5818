//! Keeping a task running for each duty that a member has to a queue, so that queues follow the leaders.

use std::time::Duration;

use tidegate_queue::QueueName;
use tokio::task::{Id, JoinSet};
use tokio_util::sync::CancellationToken;

use crate::Shards;

/// A task that ends by itself is started again no sooner than this.
const RESTART_PAUSE: Duration = Duration::from_millis(100);

struct Running<Duty> {
    queue: QueueName,
    duty: Duty,
    stop: CancellationToken,
    id: Id,
}

impl Shards {
    /// Performs each of the `duties` for as long as an equal one is among them. A task is told when to stop, and must
    /// then end soon. After `stop`, this returns once all have; dropping it ends them at once.
    pub async fn supervise<Duty: Clone + PartialEq, Task: Future<Output = ()> + Send + 'static>(
        &self,
        stop: CancellationToken,
        duties: impl Fn() -> Vec<(QueueName, Duty)>,
        perform: impl Fn(Duty, CancellationToken) -> Task,
    ) {
        let mut changes = self.host.surroundings().duties.subscribe();
        let (mut running, mut tasks) = (Vec::<Running<Duty>>::new(), JoinSet::new());
        while !(stop.is_cancelled() && running.is_empty()) {
            let wanted = if stop.is_cancelled() { Vec::new() } else { duties() };
            running
                .iter()
                .filter(|task| wanted.iter().all(|(_, duty)| *duty != task.duty))
                .for_each(|task| task.stop.cancel());
            for (queue, duty) in wanted {
                // A driver that is on its way out must not deliver, or move its mark, after its successor has.
                if running.iter().all(|task| task.duty != duty && !(task.stop.is_cancelled() && task.queue == queue)) {
                    let stop = stop.child_token();
                    let task = tidegate_task::watched(perform(duty.clone(), stop.clone()));
                    let stopped = stop.clone();
                    let task = tasks.spawn(async move {
                        task.await;
                        stopped.run_until_cancelled(tokio::time::sleep(RESTART_PAUSE)).await;
                    });
                    running.push(Running { queue, duty, stop, id: task.id() });
                }
            }
            tokio::select! {
                biased;
                Some(first) = tasks.join_next_with_id() => {
                    for ended in [first].into_iter().chain(std::iter::from_fn(|| tasks.try_join_next_with_id())) {
                        let id = ended.map_or_else(|cause| cause.id(), |(id, ())| id);
                        running.retain(|task| task.id != id);
                    }
                }
                () = stop.cancelled(), if running.iter().any(|task| !task.stop.is_cancelled()) || running.is_empty() => {}
                Ok(()) = changes.changed() => {}
            }
        }
    }
}
