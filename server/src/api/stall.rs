//! Giving up on a client that takes no bytes.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use tidegate_wire::Stream;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};

use super::Ready;

const STALL_LIMIT: Duration = Duration::from_secs(300);
/// The limit while others are refused for lack of room for answers.
const CROWDED_LIMIT: Duration = Duration::from_secs(5);

pub(super) struct Impatient {
    stream: Stream,
    ready: Ready,
    /// Since when a write has been waiting, and when to look at that again.
    stall: Option<(Instant, Pin<Box<Sleep>>)>,
}

impl Impatient {
    pub(super) fn new(stream: Stream, ready: Ready) -> Self {
        Self { stream, ready, stall: None }
    }

    fn watch<T>(
        &mut self,
        cx: &mut Context<'_>,
        poll: impl FnOnce(Pin<&mut Stream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if let done @ Poll::Ready(_) = poll(Pin::new(&mut self.stream), cx) {
            self.stall = None;
            return done;
        }
        let (since, timer) = self.stall.get_or_insert_with(|| (Instant::now(), Box::pin(sleep(CROWDED_LIMIT))));
        loop {
            ready!(timer.as_mut().poll(cx));
            if since.elapsed() >= STALL_LIMIT || self.ready.get().is_some_and(|site| site.answers.check().is_err()) {
                return Poll::Ready(Err(io::ErrorKind::TimedOut.into()));
            }
            timer.as_mut().reset(Instant::now() + CROWDED_LIMIT);
        }
    }
}

impl AsyncRead for Impatient {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Impatient {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.watch(cx, |stream, cx| stream.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.watch(cx, |stream, cx| stream.poll_write_vectored(cx, slices))
    }

    /// Otherwise hyper would copy the bytes, which would then no longer count.
    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.watch(cx, AsyncWrite::poll_flush)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.watch(cx, AsyncWrite::poll_shutdown)
    }
}
