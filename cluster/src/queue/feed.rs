//! The I/O of one lane's [`Dispatcher`]: it supplies what that needs, and takes its marks and reports to the shards.

use std::future::{pending, poll_fn};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::{BoxFuture, join_all, try_join_all};
use tidegate_queue::{Consumer, Dispatcher, Mark, Need, QueueState, Report, Sieve, Stall, Supply};
use tokio::sync::watch;
use tokio::time::sleep;
use tokio_util::task::AbortOnDropHandle;

use crate::network::unpack;
use crate::state::{Answer, Opening, Question, Statement, Ticket};
use crate::{Queue, ShardError, ShardId, id};

/// A serial lane reports to each shard at most and at least this often.
const REPORT_PAUSE: Duration = Duration::from_millis(10);
const REPORT_INTERVAL: Duration = Duration::from_secs(2);
/// Before a shard that has not answered is asked again. Status shows what is wrong with it.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

type Asked = Option<(Need, BoxFuture<'static, Result<Supply, ShardError>>)>;

pub struct Feed {
    queue: Arc<Queue>,
    ticket: Arc<Ticket>,
    sources: Vec<Source>,
    statements: u64,
    failures: u64,
    logged: Option<QueueState>,
    /// The latest version of the catalog that is known to agree with the lane's own.
    checked: u64,
}

/// One shard.
struct Source {
    shard: ShardId,
    mark: Mark,
    asked: [Asked; 2],
    /// A serial lane's latest statement, and the task that takes it there until another driver has the lane.
    reporter: Option<(watch::Sender<Statement>, AbortOnDropHandle<ShardError>)>,
}

impl Queue {
    /// Takes the lane over, as soon as each of its shards can be asked. Gives where it starts in each.
    pub async fn open(self) -> (Feed, Vec<Opening>) {
        let (selection, lanes) = (self.name.selection(&self.definition), self.definition.lanes);
        let ticket = Ticket { queue: self.name.clone(), selection, lanes, lane: self.lane, run: id::random() };
        let open = async |shard| loop {
            match self.ask(shard, Question::Open(ticket.clone())).await {
                Ok(Answer::Opening(opening)) => {
                    let source = Source { shard, mark: opening.mark.clone(), asked: [None, None], reporter: None };
                    return (source, *opening);
                }
                _ => sleep(RETRY_PAUSE).await,
            }
        };
        let (sources, openings) = join_all(self.sources().into_iter().map(open)).await.into_iter().unzip();
        let checked = self.catalog.version;
        (
            Feed {
                queue: self.into(),
                ticket: ticket.into(),
                sources,
                statements: 0,
                failures: 0,
                logged: None,
                checked,
            },
            openings,
        )
    }

    /// It goes on trying, unless this member's own copy has stopped.
    async fn supply(self: Arc<Self>, shard: ShardId, need: Need) -> Result<Supply, ShardError> {
        if let Some(led) = self.local() {
            return led.supply(need, None).await;
        }
        loop {
            match self.ask(shard, Question::Supply(need.clone())).await {
                Ok(answer) => return unpack!(answer, Answer::Supply(supply) => supply),
                Err(fault @ ShardError::Fault(_)) => return Err(fault),
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
    }

    async fn keep_reporting(
        self: Arc<Self>,
        shard: ShardId,
        ticket: Arc<Ticket>,
        mut latest: watch::Receiver<Statement>,
    ) -> ShardError {
        loop {
            let question = Question::Report(Ticket::clone(&ticket), latest.borrow_and_update().clone().into(), false);
            match self.ask(shard, question).await {
                Ok(_) => {
                    sleep(REPORT_PAUSE).await;
                    let _ = tokio::time::timeout(REPORT_INTERVAL, latest.changed()).await;
                }
                Err(ShardError::Overtaken) => return ShardError::Overtaken,
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
    }
}

impl Feed {
    pub fn queue(&self) -> &Queue {
        &self.queue
    }

    /// In the order of the dispatcher's.
    pub fn shards(&self) -> Vec<ShardId> {
        self.sources.iter().map(|source| source.shard).collect()
    }

    pub fn dispatcher(&self, consumer: Consumer, marks: Vec<Mark>, batch_bytes: usize) -> Result<Dispatcher, Stall> {
        let Queue { shards, definition, lane, .. } = &*self.queue;
        let sieve =
            Sieve { selection: self.ticket.selection.clone(), lens: shards.lens(&definition.lens)?.into(), consumer };
        let replicated = self.sources.iter().position(|source| source.shard == ShardId::CATALOG);
        Ok(Dispatcher::new(definition, *lane, sieve, marks, batch_bytes).with_replicated(replicated))
    }

    /// Asks for what the dispatcher needs now, and tells the shards how it stands.
    pub fn follow(&mut self, dispatcher: &Dispatcher, delivering: bool, report: &Report) -> Result<(), ShardError> {
        for (at, (source, mark)) in self.sources.iter_mut().zip(dispatcher.marks()).enumerate() {
            source.mark.clone_from(mark);
            for (asked, need) in source.asked.iter_mut().zip(dispatcher.needs(at, delivering)) {
                if need.as_ref() != asked.as_ref().map(|(need, _)| need) {
                    *asked = need.map(|need| (need.clone(), self.queue.clone().supply(source.shard, need).boxed()));
                }
            }
        }
        if let count @ 1.. = report.failures.saturating_sub(std::mem::replace(&mut self.failures, report.failures)) {
            self.queue.shards.meters().count_failures(&self.queue.name, count);
        }
        self.tell(|at| dispatcher.report(at, report))
    }

    /// The answer to one of the needs, and the place of its shard. Nothing is lost if this is cancelled.
    pub async fn next(&mut self) -> Result<(usize, Supply), ShardError> {
        // The lane is about to be replaced, and a write made after a pause or a new filter must not get past it.
        if !self.is_current() {
            return pending().await;
        }
        let next = poll_fn(|cx| {
            for (at, source) in self.sources.iter_mut().enumerate() {
                if let Some(Poll::Ready(ending)) = source.reporter.as_mut().map(|(_, task)| task.poll_unpin(cx)) {
                    source.reporter = None;
                    return Poll::Ready(Err(ending.unwrap_or(ShardError::Overtaken)));
                }
                for asked in &mut source.asked {
                    if let Some(Poll::Ready(supply)) = asked.as_mut().map(|(_, supply)| supply.poll_unpin(cx)) {
                        *asked = None;
                        return Poll::Ready(supply.map(|supply| (at, supply)));
                    }
                }
            }
            Poll::Pending
        });
        let next = next.await;
        if self.is_current() { next } else { pending().await }
    }

    /// Returns once the marks, one for each shard, are on disk.
    pub async fn store(&mut self, marks: Vec<Mark>, report: &Report) -> Result<(), ShardError> {
        self.sources.iter_mut().zip(marks).for_each(|(source, mark)| source.mark = mark);
        self.tell(|_| report.clone())?;
        let store = |source: &Source| {
            let statement = Statement { number: self.statements, mark: source.mark.clone(), report: report.clone() };
            self.queue.ask(source.shard, Question::Report(Ticket::clone(&self.ticket), statement.into(), true))
        };
        try_join_all(self.sources.iter().map(store)).await.map(drop)
    }

    /// Shows why the lane cannot go on, for a while before it is started again.
    pub async fn fail(&mut self, cause: impl ToString) {
        let report = Report { state: QueueState::Stopped, problem: Some(cause.to_string()), ..Report::default() };
        let oldest: Vec<_> = self.sources.iter().map(|source| source.mark.cursor.time).collect();
        if self.tell(|at| Report { oldest: Some(oldest[at]), ..report.clone() }).is_ok() {
            sleep(Duration::from_secs(1)).await;
        }
    }

    fn is_current(&mut self) -> bool {
        let latest = self.queue.shards.catalog();
        if latest.version != self.checked && self.queue.catalog.agrees_on(&latest, &self.queue.name) {
            self.checked = latest.version;
        }
        latest.version == self.checked
    }

    fn tell(&mut self, report: impl Fn(usize) -> Report) -> Result<(), ShardError> {
        self.statements += 1;
        let mut news = None;
        for (at, source) in self.sources.iter_mut().enumerate() {
            let statement = Statement { number: self.statements, mark: source.mark.clone(), report: report(at) };
            if self.logged.replace(statement.report.state) != Some(statement.report.state) {
                news = Some((statement.report.state, statement.report.problem.clone()));
            }
            match (self.queue.local(), &source.reporter) {
                (Some(led), _) => led.hear(self.queue.epoch, &self.ticket, statement)?,
                (None, Some((latest, _))) => {
                    latest.send_if_modified(|latest| {
                        let is_news = statement.mark.is_news_to(&latest.mark) || statement.report != latest.report;
                        *latest = statement;
                        is_news
                    });
                }
                (None, None) => {
                    let (latest, statements) = watch::channel(statement);
                    let reporting = self.queue.clone().keep_reporting(source.shard, self.ticket.clone(), statements);
                    source.reporter = Some((latest, AbortOnDropHandle::new(tidegate_task::spawn(reporting))));
                }
            }
        }
        news.into_iter().for_each(|news| self.log(news));
        Ok(())
    }

    /// Logs one line if the state of the queue, over this member's shards, has changed.
    fn log(&self, own: (QueueState, Option<String>)) {
        let Queue { shards, name, .. } = &*self.queue;
        let joint =
            self.queue.local().filter(|led| led.is_heeded()).and_then(|_| shards.led_queue_status().remove(name));
        // Catching up may be over before another shard, which is worse off, has reconnected.
        let joint = joint.filter(|_| own.0 != QueueState::CatchingUp);
        let (state, problem) = joint.map_or(own, |status| (status.state, status.problem));
        shards.log_state(name, state, problem);
    }
}
