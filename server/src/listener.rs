//! Listeners that are part of the embedding program.

use std::error::Error;
use std::fmt::{self, Display};
use std::panic::AssertUnwindSafe;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use tidegate_client::Event;
use tidegate_connector::{Failure, Sink};

/// A consumer of events, for a `[listener]` table that has `custom = NAME`.
///
/// ```
/// use tidegate_server::{Config, Event, Listener, ListenerError};
///
/// struct Printer;
///
/// impl Listener for Printer {
///     async fn on_events(&self, events: Vec<Event>) -> Result<(), ListenerError> {
///         for event in events {
///             println!("{:?} {:?}", event.op, event.key);
///         }
///         Ok(())
///     }
/// }
///
/// let text = "site.name = 'london'\nregion.orders = {}\nlistener.audit.custom = 'printer'";
/// let config = Config::parse(text, "london.toml")?.with_listener("printer", Printer);
/// # Ok::<_, Box<dyn std::error::Error>>(())
/// ```
pub trait Listener: Send + Sync + 'static {
    /// Takes a batch. `Ok` acknowledges it, so return only once its events are safe. A panic counts as
    /// [`unavailable`](ListenerError::unavailable).
    ///
    /// Each lane of the queue has one call under way at most, but lanes call at the same time. When the listener is
    /// paused, changed or stopped, a call that goes on for 3 s more is dropped, and its batch comes again.
    fn on_events(&self, events: Vec<Event>) -> impl Future<Output = Result<(), ListenerError>> + Send;
}

/// Why a [`Listener`] has not taken a batch. `?` makes any other error an [`unavailable`](Self::unavailable) one.
#[derive(Debug)]
pub struct ListenerError(Failure);

impl ListenerError {
    /// The batch comes again, with growing pauses, for as long as it takes.
    pub fn unavailable(cause: impl Display) -> Self {
        Self(Failure::Unreachable(cause.to_string()))
    }

    /// The batch comes again, but not before `wait` has passed.
    pub fn busy(cause: impl Display, wait: Duration) -> Self {
        Self(Failure::Busy(cause.to_string(), Some(wait)))
    }

    /// Some event will never be taken. The batch comes again in parts, and an event that is rejected alone becomes a
    /// dead letter.
    pub fn rejected(cause: impl Display) -> Self {
        Self(Failure::Rejected(cause.to_string()))
    }
}

impl<E: Error> From<E> for ListenerError {
    fn from(error: E) -> Self {
        Self::unavailable(error)
    }
}

impl Display for ListenerError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Failure::Unreachable(cause) | Failure::Busy(cause, _) | Failure::Rejected(cause)) = &self.0;
        f.write_str(cause)
    }
}

pub(crate) struct Embedded<L>(pub(crate) L);

impl<L: Listener> Sink for Embedded<L> {
    fn deliver(&self, lines: Bytes) -> BoxFuture<'_, Result<(), Failure>> {
        let call = async move {
            let events = serde_json::Deserializer::from_slice(&lines).into_iter().collect::<Result<_, _>>();
            self.0.on_events(events.map_err(ListenerError::rejected)?).await
        };
        let outcome = AssertUnwindSafe(call).catch_unwind();
        outcome
            .map(|outcome| {
                outcome.unwrap_or_else(|_| Err(ListenerError::unavailable("it has panicked"))).map_err(|error| error.0)
            })
            .boxed()
    }
}
