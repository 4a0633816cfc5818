//! How connections are made: by TCP, or through the simulation's network.

use std::sync::Arc;
use std::time::Instant;
use std::{fmt, io};

use futures_util::future::{BoxFuture, FutureExt};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};
use tokio::net::TcpStream;

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

type Dial = dyn Fn(String) -> BoxFuture<'static, io::Result<Box<dyn Stream>>> + Send + Sync;

#[derive(Clone)]
pub struct Dialler(Arc<Dial>);

impl fmt::Debug for Dialler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Dialler")
    }
}

impl Dialler {
    pub fn new<S: Stream + 'static, F: Future<Output = io::Result<S>> + Send + 'static>(
        dial: impl Fn(String) -> F + Send + Sync + 'static,
    ) -> Self {
        Self(Arc::new(move |address| dial(address).map(|stream| Ok(Box::new(stream?) as _)).boxed()))
    }

    pub fn tcp() -> Self {
        Self::new(async |address| {
            let stream = TcpStream::connect(address).await?;
            stream.set_nodelay(true).map(|()| stream)
        })
    }

    pub(crate) fn dial(&self, address: String) -> BoxFuture<'static, io::Result<Socket>> {
        let socket = |stream| {
            let (reader, writer) = tokio::io::split(stream);
            Socket { reader, writer }
        };
        self.0(address).map(move |stream| stream.map(socket)).boxed()
    }
}

pub(crate) struct Socket {
    reader: ReadHalf<Box<dyn Stream>>,
    writer: WriteHalf<Box<dyn Stream>>,
}

/// How many bytes have moved.
pub(crate) enum Traffic {
    Read(usize),
    Wrote(usize),
}

impl Socket {
    /// Reads or writes, whichever can be done first.
    pub(crate) async fn next(&mut self, input: &mut [u8], output: &[u8]) -> io::Result<Traffic> {
        tokio::select! {
            biased;
            read = self.reader.read(input) => match read? {
                0 => Err(io::Error::other("the receiver closed the connection")),
                count => Ok(Traffic::Read(count)),
            },
            wrote = self.writer.write(output), if !output.is_empty() => wrote.map(Traffic::Wrote),
        }
    }
}

/// By the runtime's clock, which the simulation sets.
pub(crate) fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}
