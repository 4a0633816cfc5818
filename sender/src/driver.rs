//! Gives a [`Link`] its socket, its clock and its shard.

use std::future::pending;
use std::io;
use std::time::Instant;

use futures_util::future::{BoxFuture, FutureExt};
use tidegate_cluster::{Queue, ShardError};
use tidegate_queue::{Need, QueueState, Report, Supply};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::link::Link;

enum Socket {
    None,
    Dialling(BoxFuture<'static, io::Result<TcpStream>>),
    Open(TcpStream),
}

enum Happening {
    Connected(TcpStream),
    Read(usize),
    Wrote(usize),
}

impl Socket {
    async fn next(&mut self, input: &mut [u8], output: &[u8]) -> io::Result<Happening> {
        match self {
            Self::None => pending().await,
            Self::Dialling(dial) => dial.await.map(Happening::Connected),
            Self::Open(stream) => {
                let (mut reader, mut writer) = stream.split();
                tokio::select! {
                    biased;
                    read = reader.read(input) => read.map(Happening::Read),
                    wrote = writer.write(output), if !output.is_empty() => wrote.map(Happening::Wrote),
                }
            }
        }
    }
}

async fn dial(address: String) -> io::Result<TcpStream> {
    let stream = TcpStream::connect(address).await?;
    stream.set_nodelay(true)?;
    Ok(stream)
}

/// Runs until it is dropped, or the shard stops.
pub(crate) async fn run(mut link: Link, queue: &Queue, report: impl Fn(Report)) {
    let Err(fault) = drive(&mut link, queue, &report).await;
    report(Report { state: QueueState::Stopped, problem: Some(fault.to_string()), ..link.report() });
}

async fn drive(
    link: &mut Link,
    queue: &Queue,
    report: &impl Fn(Report),
) -> Result<std::convert::Infallible, ShardError> {
    let (mut socket, mut input) = (Socket::None, vec![0; 4096]);
    let mut supplying: Option<(Need, BoxFuture<'static, Result<Supply, ShardError>>)> = None;
    let mut timer = std::pin::pin!(tokio::time::sleep_until(link.poll_timeout().into()));
    loop {
        let now = Instant::now();
        if link.is_waiting() {
            socket = link.poll_dial(now).map_or(Socket::None, |address| Socket::Dialling(dial(address).boxed()));
        }
        link.fill(now)?;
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
        let supply = async {
            match &mut supplying {
                Some((_, supply)) => supply.await,
                None => pending().await,
            }
        };
        tokio::select! {
            biased;
            happening = socket.next(&mut input, link.transmit()) => match happening {
                Ok(Happening::Connected(stream)) => {
                    socket = Socket::Open(stream);
                    link.handle_connected(Instant::now());
                }
                Ok(Happening::Read(0)) => link.handle_lost("the receiver closed the connection", Instant::now()),
                Ok(Happening::Read(count)) => link.handle_bytes(&input[..count], Instant::now()),
                Ok(Happening::Wrote(count)) => link.handle_sent(count),
                Err(cause) => link.handle_lost(cause, Instant::now()),
            },
            () = &mut timer => link.handle_timeout(Instant::now()),
            supply = supply => {
                supplying = None;
                link.handle_supply(supply?)?;
            }
        }
    }
}
