//! Calls and their replies over one TCP connection, matched by number so that none waits for another.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use parking_lot::Mutex;
use serde::Serialize;
use serde::de::DeserializeOwned;
use tidegate_event::codec;
use tidegate_wire::{Stream, Transport, WireError};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader, BufWriter};
use tokio::sync::{mpsc, oneshot};
use tokio::task::JoinSet;
use tokio::time::Instant;
use tokio_util::io::InspectReader;
use tokio_util::task::AbortOnDropHandle;

use super::{Call, Greeting, Reply};
use crate::ShardError;

/// The magic, and the protocol's version.
const PREAMBLE: &[u8; 10] = b"TIDESITE\x02\0";

const TLS_ALERT: [u8; 3] = [21, 3, 3];

const GREETING_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_GREETING_BYTES: usize = 4 << 10;
const MAX_FRAME_BYTES: usize = 1 << 30;
const WAITING_FRAMES: usize = 64;

/// A member pings several times a second, so a connection that is silent for this long has lost its other end.
const SILENCE_LIMIT: Duration = Duration::from_secs(60);

/// While calls arrive, the called end says so this often, in a reply to no call. On a thin link a ping waits behind
/// the data, and this is the only sign of life.
const REASSURANCE_INTERVAL: Duration = Duration::from_millis(500);
const NO_CALL: u64 = u64::MAX;

type Answer = Result<Reply, ShardError>;

/// None once the connection has failed.
type Waiting = Arc<Mutex<Option<HashMap<u64, oneshot::Sender<Answer>>>>>;

/// The calling end. Dropping it closes the connection.
#[derive(Debug)]
pub(crate) struct Connection {
    frames: mpsc::Sender<Vec<u8>>,
    waiting: Waiting,
    calls: AtomicU64,
    /// How many bytes have arrived.
    heard: Arc<AtomicU64>,
    task: AbortOnDropHandle<()>,
}

impl Connection {
    /// An error of kind `PermissionDenied` carries the other member's reason for refusing.
    pub(crate) async fn open(transport: &Transport, address: &str, greeting: &Greeting) -> io::Result<Self> {
        let greet = async {
            let mut stream = transport.connect(address, &greeting.site).await?;
            stream.write_all(&[&PREAMBLE[..], &frame(greeting)].concat()).await?;
            let verdict: Result<(), String> = read_frame(&mut stream, MAX_GREETING_BYTES).await?;
            verdict.map(|()| stream).map_err(|reason| io::Error::new(ErrorKind::PermissionDenied, reason))
        };
        let (reader, writer) = tokio::io::split(tokio::time::timeout(GREETING_TIMEOUT, greet).await??);
        let ((frames, outbox), waiting) = (mpsc::channel(WAITING_FRAMES), Waiting::new(Some(HashMap::new()).into()));
        let (callers, heard) = (waiting.clone(), Arc::default());
        let reader = counting(reader, Arc::clone(&heard));
        let task = tidegate_task::spawn(async move {
            let mut reader = BufReader::with_capacity(64 << 10, reader);
            let hand_out = async {
                while let Ok((number, answer)) = read_frame::<(u64, Answer)>(&mut reader, MAX_FRAME_BYTES).await {
                    if let Some(caller) = callers.lock().as_mut().and_then(|callers| callers.remove(&number)) {
                        let _ = caller.send(answer);
                    }
                }
            };
            tokio::select! {
                () = hand_out => {}
                _ = write_frames(writer, outbox) => {}
            }
            callers.lock().take();
        });
        Ok(Self { frames, waiting, calls: AtomicU64::new(0), heard, task: AbortOnDropHandle::new(task) })
    }

    pub(crate) async fn call(&self, call: &Call) -> Answer {
        let (number, (reply, answer)) = (self.calls.fetch_add(1, Ordering::Relaxed), oneshot::channel());
        let room = self.frames.reserve().await.map_err(|_| ShardError::Unreachable)?;
        self.waiting.lock().as_mut().ok_or(ShardError::Unreachable)?.insert(number, reply);
        room.send(frame(&(number, call)));
        answer.await.unwrap_or(Err(ShardError::Unreachable))
    }

    /// As [`call`](Self::call), but it fails once nothing at all has arrived for so long.
    pub(crate) async fn call_while_heard(&self, call: &Call, silence: Duration) -> Answer {
        let silent = async {
            let (mut heard, mut since, began) = (self.heard.load(Ordering::Relaxed), Instant::now(), Instant::now());
            while since.elapsed() < silence && began.elapsed() < SILENCE_LIMIT {
                tokio::time::sleep(silence / 8).await;
                let now = self.heard.load(Ordering::Relaxed);
                since = if std::mem::replace(&mut heard, now) == now { since } else { Instant::now() };
            }
        };
        tokio::select! {
            biased;
            answer = self.call(call) => answer,
            () = silent => Err(ShardError::Unreachable),
        }
    }

    /// Fails the calls under way.
    pub(crate) fn close(&self) {
        self.task.abort();
        self.waiting.lock().take();
    }
}

/// Serves the called end of a connection, if `admit` takes its greeting. Each call runs as a task of its own.
pub(crate) async fn accept<F: Future<Output = Answer> + Send + 'static>(
    mut stream: Stream,
    admit: impl FnOnce(&Greeting) -> Result<(), String>,
    answer: impl Fn(Call) -> F,
) -> io::Result<()> {
    let greeting = tokio::time::timeout(GREETING_TIMEOUT, async {
        let mut preamble = [0; PREAMBLE.len()];
        stream.read_exact(&mut preamble).await?;
        if preamble != *PREAMBLE {
            // So that a caller with TLS can tell why.
            stream.write_all(PREAMBLE).await?;
            return Err(invalid("the caller does not speak this version of the cluster protocol"));
        }
        read_frame(&mut stream, MAX_GREETING_BYTES).await
    });
    let greeting: Greeting = greeting.await??;
    let verdict = stream.check_site(&greeting.site).and_then(|()| admit(&greeting));
    stream.write_all(&frame(&verdict)).await?;
    verdict.map_err(invalid)?;

    let ((reader, writer), (frames, outbox)) = (tokio::io::split(stream), mpsc::channel(WAITING_FRAMES));
    let heard = Arc::<AtomicU64>::default();
    let (mut reader, mut running) =
        (BufReader::with_capacity(64 << 10, counting(reader, heard.clone())), JoinSet::new());
    let reassure = async {
        loop {
            tokio::time::sleep(REASSURANCE_INTERVAL).await;
            if heard.swap(0, Ordering::Relaxed) > 0 {
                let _ = frames.try_send(frame(&(NO_CALL, Answer::Ok(Reply::Done))));
            }
        }
    };
    let take_calls = async {
        loop {
            let (number, call): (u64, Call) =
                tokio::time::timeout(SILENCE_LIMIT, read_frame(&mut reader, MAX_FRAME_BYTES)).await??;
            let (answering, frames) = (answer(call), frames.clone());
            running.spawn(async move { frames.send(frame(&(number, answering.await))).await });
            while running.try_join_next().is_some() {}
        }
    };
    tokio::select! {
        ending = take_calls => ending,
        ending = reassure => ending,
        ending = write_frames(writer, outbox) => ending,
    }
}

fn counting(reader: impl AsyncRead + Unpin, count: Arc<AtomicU64>) -> impl AsyncRead + Unpin {
    InspectReader::new(reader, move |bytes: &[u8]| _ = count.fetch_add(bytes.len() as u64, Ordering::Relaxed))
}

/// The length, a checksum, and the message.
fn frame(message: &impl Serialize) -> Vec<u8> {
    let mut frame = vec![0; 8];
    codec::append(&mut frame, message);
    let header = [frame.len() as u32 - 8, crc32fast::hash(&frame[8..])].map(u32::to_le_bytes);
    frame[..8].copy_from_slice(header.as_flattened());
    frame
}

async fn read_frame<T: DeserializeOwned>(reader: &mut (impl AsyncRead + Unpin), limit: usize) -> io::Result<T> {
    let length = reader.read_u32_le().await? as usize;
    if limit == MAX_GREETING_BYTES && length.to_le_bytes().starts_with(&TLS_ALERT) {
        return Err(io::Error::new(ErrorKind::PermissionDenied, WireError::Tls));
    } else if length > limit {
        return Err(invalid("a frame is over the limit"));
    }
    let sum = reader.read_u32_le().await?;
    // Beyond the size of an ordinary record, memory is taken only as the bytes arrive.
    let mut body = Vec::with_capacity(length.min(4 << 20));
    if reader.take(length as u64).read_to_end(&mut body).await? < length || crc32fast::hash(&body) != sum {
        return Err(invalid("a frame does not match its checksum"));
    }
    codec::decode(&body).map_err(invalid)
}

async fn write_frames(writer: impl AsyncWrite + Unpin, mut frames: mpsc::Receiver<Vec<u8>>) -> io::Result<()> {
    let mut writer = BufWriter::new(writer);
    while let Some(frame) = frames.recv().await {
        writer.write_all(&frame).await?;
        if frames.is_empty() {
            writer.flush().await?;
        }
    }
    Ok(())
}

fn invalid(cause: impl ToString) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, cause.to_string())
}
