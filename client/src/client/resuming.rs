//! An event stream that outlasts its connections.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use futures_util::{StreamExt, TryStreamExt, stream};
use hyper::Method;
use percent_encoding::utf8_percent_encode;

use super::{RESERVED, origin};
use crate::{Client, Error, Event, Lines, Op, Start};

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

pub(super) struct Source {
    pub(super) client: Client,
    /// With a query string.
    pub(super) path: String,
    pub(super) max_silence: Duration,
}

struct Resuming {
    source: Source,
    /// Just after the last line that is `ready`, or has been given.
    start: Start,
    connection: Option<(Arc<str>, Lines<Event>)>,
    ready: VecDeque<Event>,
    /// Lines of a change whose last line has yet to come. A new connection sends them again.
    held: Vec<Event>,
    last_op: Op,
    pause: Duration,
}

pub(super) async fn open(source: Source, start: Start) -> Result<Lines<Event>, Error> {
    let connection = Some(source.connect(&start).await?);
    let (ready, held) = Default::default();
    let mut stream = Resuming { source, start, connection, ready, held, last_op: Op::Unknown, pause: FIRST_PAUSE };
    // Only a line tells where a stream has begun, and the first comes at once.
    while stream.start == Start::Now && stream.read().await? {}
    Ok(Lines(
        stream::try_unfold(stream, async |mut stream| Ok(stream.next().await?.map(|event| (event, stream)))).boxed(),
    ))
}

impl Source {
    async fn connect(&self, start: &Start) -> Result<(Arc<str>, Lines<Event>), Error> {
        let path = match start {
            Start::Now => self.path.clone(),
            Start::Snapshot => format!("{}&initial=true", self.path),
            Start::After(id) => format!("{}&after={}", self.path, utf8_percent_encode(id, RESERVED)),
        };
        // A member that is frozen takes the connection, and never answers. One that waits for an election takes seconds.
        let patience = self.client.patience.min(self.max_silence.max(Duration::from_secs(5)));
        let response = Client { patience, ..self.client.clone() }.call(Method::GET, &path, None).await?;
        Ok((origin(&response), Lines::patient(response, self.max_silence)))
    }
}

impl Resuming {
    async fn next(&mut self) -> Result<Option<Event>, Error> {
        while self.ready.is_empty() {
            let is_connected = self.connection.is_some();
            match if is_connected { self.read().await } else { self.reconnect().await } {
                Ok(true) => {}
                Ok(false) => return Ok(None),
                Err(cause) if !cause.is_transient() => return Err(cause),
                Err(cause) => {
                    self.ready.extend(is_connected.then(|| self.notice(Op::Disconnected, Some(cause.to_string()))))
                }
            }
        }
        Ok(self.ready.pop_front())
    }

    /// False at the end of the stream.
    async fn read(&mut self) -> Result<bool, Error> {
        let Some((url, lines)) = &mut self.connection else { return Ok(false) };
        let cause = match lines.try_next().await {
            Ok(Some(event)) if event.more => {
                self.held.push(event);
                return Ok(true);
            }
            Ok(Some(event)) => {
                (self.start, self.last_op, self.pause) = (Start::After(event.id.clone()), event.op, FIRST_PAUSE);
                self.ready.extend(self.held.drain(..).chain([event]));
                return Ok(true);
            }
            Ok(None) if matches!(self.last_op, Op::Clear | Op::Closed) => return Ok(false),
            Err(_) if self.last_op == Op::Closed => return Ok(false),
            Ok(None) => Error::Connection(format!("the stream from {url} has ended")),
            Err(cause) => cause,
        };
        self.source.client.members.note_failure(url);
        (self.connection, self.held) = (None, Vec::new());
        Err(cause)
    }

    async fn reconnect(&mut self) -> Result<bool, Error> {
        tokio::time::sleep(self.pause.mul_f32(0.5 + fastrand::f32())).await;
        self.pause = (2 * self.pause).min(LONGEST_PAUSE);
        self.connection = Some(self.source.connect(&self.start).await?);
        self.ready.push_back(self.notice(Op::Reconnected, None));
        Ok(true)
    }

    fn notice(&self, op: Op, detail: Option<String>) -> Event {
        Event::notice(if let Start::After(id) = &self.start { id } else { Event::NO_POSITION }, op, detail)
    }
}
