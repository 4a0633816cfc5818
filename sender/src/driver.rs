//! Gives a [`Link`] its socket, its clock and its shard.

use std::convert::Infallible;
use std::error::Error;
use std::future::pending;
use std::io;

use futures_util::future::{BoxFuture, FutureExt};
use tidegate_cluster::{Feed, ShardError, Shards};
use tidegate_queue::if_any;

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

/// Runs until it is dropped, or cannot get past something.
pub(crate) async fn run(
    mut link: Link,
    feed: &mut Feed,
    shards: &Shards,
    dialler: &Dialler,
) -> Result<Infallible, Box<dyn Error + Send + Sync>> {
    let (mut connection, mut input) = (Connection::None, vec![0; 4096]);
    let (shard, queue) = (feed.queue().shard(), feed.queue().name().clone());
    let mut burying: Option<BoxFuture<'_, Result<(), ShardError>>> = None;
    let mut timer = std::pin::pin!(tokio::time::sleep_until(link.poll_timeout().into()));
    loop {
        if link.is_waiting() {
            connection = link
                .poll_dial(now())
                .map_or(Connection::None, |address| Connection::Dialling(dialler.dial(address, link.site())));
            burying = None;
        }
        link.fill(now())?;
        link.count(dialler.meters.as_deref(), || shards.wall());
        if let Some(letters) = link.poll_letters() {
            burying = Some(shards.bury(shard, &queue, letters).boxed());
        }
        feed.follow(link.dispatcher(), link.is_open(), &link.report())?;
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
            next = feed.next() => {
                let (shard, supply) = next?;
                link.handle_supply(shard, supply)?;
            }
        }
    }
}
