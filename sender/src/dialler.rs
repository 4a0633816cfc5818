//! How connections are made: by TCP, or through the simulation's network.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;
use std::{fmt, io};

use futures_util::future::{BoxFuture, FutureExt};
use tidegate_cluster::{LinkMeters, SenderDefinition, Shards};
use tidegate_event::SiteName;
use tidegate_wire::Transport;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, ReadHalf, WriteHalf};

use crate::meter::{Allowance, Meter};

pub trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Stream for T {}

type Dial = dyn Fn(String, SiteName) -> BoxFuture<'static, io::Result<Box<dyn Stream>>> + Send + Sync;

#[derive(Clone)]
pub struct Dialler {
    dial: Arc<Dial>,
    allowance: Option<Allowance>,
    pub(crate) meters: Option<Arc<LinkMeters>>,
}

impl fmt::Debug for Dialler {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Dialler")
    }
}

impl Dialler {
    pub fn new<S: Stream + 'static, F: Future<Output = io::Result<S>> + Send + 'static>(
        dial: impl Fn(String, SiteName) -> F + Send + Sync + 'static,
    ) -> Self {
        Self {
            dial: Arc::new(move |address, site| dial(address, site).map(|stream| Ok(Box::new(stream?) as _)).boxed()),
            allowance: None,
            meters: None,
        }
    }

    pub fn over(transport: Transport) -> Self {
        Self::new(move |address: String, site| {
            let transport = transport.clone();
            async move { transport.connect(&address, &site).await }
        })
    }

    /// One whose connections keep to the sender's bandwidth, and count as its.
    pub(crate) fn of_sender(&self, shards: &Shards, name: &str, sender: &SenderDefinition) -> Self {
        Self {
            dial: self.dial.clone(),
            allowance: Allowance::of(shards, name, sender),
            meters: Some(shards.meters().link(name)),
        }
    }

    pub(crate) fn dial(&self, address: String, site: &SiteName) -> BoxFuture<'static, io::Result<Socket>> {
        let (meter, meters) = (self.allowance.clone().map(Meter::new), self.meters.clone());
        let socket = |stream| {
            let (reader, writer) = tokio::io::split(stream);
            Socket { reader, writer, meter, meters }
        };
        (self.dial)(address, site.clone()).map(move |stream| stream.map(socket)).boxed()
    }
}

pub(crate) struct Socket {
    reader: ReadHalf<Box<dyn Stream>>,
    writer: WriteHalf<Box<dyn Stream>>,
    meter: Option<Meter>,
    meters: Option<Arc<LinkMeters>>,
}

/// How many bytes have moved.
pub(crate) enum Traffic {
    Read(usize),
    Wrote(usize),
}

impl Socket {
    pub(crate) fn count_payload(&self, bytes: usize) {
        self.meters.iter().for_each(|meters| _ = meters.payload.fetch_add(bytes as u64, Ordering::Relaxed));
    }

    /// Reads or writes, whichever can be done first.
    pub(crate) async fn next(&mut self, input: &mut [u8], output: &[u8]) -> io::Result<Traffic> {
        let write = async {
            let Some(meter) = &mut self.meter else { return self.writer.write(output).await };
            let permitted = meter.permit(output.len()).await;
            self.writer.write(&output[..permitted]).await.inspect(|count| meter.spend(*count))
        };
        let traffic = tokio::select! {
            biased;
            read = self.reader.read(input) => match read? {
                0 => return Err(io::Error::other("the receiver closed the connection")),
                count => Traffic::Read(count),
            },
            wrote = write, if !output.is_empty() => Traffic::Wrote(wrote?),
        };
        match (&self.meters, &traffic) {
            (Some(meters), Traffic::Read(count)) => _ = meters.received.fetch_add(*count as u64, Ordering::Relaxed),
            (Some(meters), Traffic::Wrote(count)) => _ = meters.sent.fetch_add(*count as u64, Ordering::Relaxed),
            (None, _) => {}
        }
        Ok(traffic)
    }
}

/// By the runtime's clock, which the simulation sets.
pub(crate) fn now() -> Instant {
    tokio::time::Instant::now().into_std()
}
