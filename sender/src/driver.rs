//! Gives a [`Link`] its socket, its clock and its shard.

use std::convert::Infallible;
use std::future::pending;
use std::io;

use futures_util::future::{BoxFuture, FutureExt};
use tidegate_cluster::{Queue, ShardError};
use tidegate_queue::{Need, QueueState, Report, Supply};

use crate::Dialler;
use crate::dialler::{Socket, Traffic, now};
use crate::link::Link;

enum Connection {
    None,
    Dialling(BoxFuture<'static, io::Result<Socket>>),
    Open(Socket),
}

impl Connection {
    /// None when it has just opened.
    async fn next(&mut self, input: &mut [u8], output: &[u8]) -> io::Result<Option<Traffic>> {
        match self {
            Self::None => pending().await,
            Self::Dialling(dial) => {
                *self = Self::Open(dial.await?);
                Ok(None)
            }
            Self::Open(socket) => socket.next(input, output).await.map(Some),
        }
    }
}

async fn if_any<T>(work: Option<impl Future<Output = T>>) -> T {
    match work {
        Some(work) => work.await,
        None => pending().await,
    }
}

/// Runs until it is dropped, or the shard stops.
pub(crate) async fn run(mut link: Link, queue: &Queue, dialler: &Dialler, report: impl Fn(Report)) {
    let Err(fault) = drive(&mut link, queue, dialler, &report).await;
    report(Report { state: QueueState::Stopped, problem: Some(fault.to_string()), ..link.report() });
}

async fn drive(
    link: &mut Link,
    queue: &Queue,
    dialler: &Dialler,
    report: &impl Fn(Report),
) -> Result<Infallible, ShardError> {
    let (mut connection, mut input) = (Connection::None, vec![0; 4096]);
    let mut supplying: Option<(Need, BoxFuture<'static, Result<Supply, ShardError>>)> = None;
    let mut burying: Option<BoxFuture<'static, Result<(), ShardError>>> = None;
    let mut timer = std::pin::pin!(tokio::time::sleep_until(link.poll_timeout().into()));
    loop {
        if link.is_waiting() {
            connection =
                link.poll_dial(now()).map_or(Connection::None, |address| Connection::Dialling(dialler.dial(address)));
            burying = None;
        }
        link.fill(now())?;
        if let Some(letters) = link.poll_letters() {
            burying = Some(queue.clone().bury(letters).boxed());
        }
        if let Some(cursor) = link.poll_cursor() {
            queue.move_cursor(cursor);
        }
        report(link.report());
        let need = link.need();
        if need.as_ref() != supplying.as_ref().map(|(asked, _)| asked) {
            supplying = need.map(|need| (need.clone(), queue.clone().supply(need).boxed()));
        }
        // Traffic only moves the deadline later, and a timer that fires early does no harm.
        if timer.is_elapsed() || timer.deadline() > link.poll_timeout().into() {
            timer.as_mut().reset(link.poll_timeout().into());
        }
        tokio::select! {
            biased;
            buried = if_any(burying.as_mut()) => {
                burying = None;
                link.handle_buried(buried, now());
            }
            traffic = connection.next(&mut input, link.transmit()) => match traffic {
                Ok(None) => link.handle_connected(now()),
                Ok(Some(Traffic::Read(count))) => link.handle_bytes(&input[..count], now()),
                Ok(Some(Traffic::Wrote(count))) => link.handle_sent(count),
                Err(cause) => link.handle_lost(cause, now()),
            },
            () = &mut timer => link.handle_timeout(now()),
            supply = if_any(supplying.as_mut().map(|(_, supply)| supply)) => {
                supplying = None;
                link.handle_supply(supply?)?;
            }
        }
    }
}
