//! One end of one connection: bytes in, messages out, and the timers that tell a thin link from a dead one.

use std::time::{Duration, Instant};

use bytes::{Buf, BytesMut};

use crate::{Message, WireError, frame};

/// An end that has had nothing to say for this long says so.
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(2);

/// A connection on which not one byte arrives for this long is dead.
pub const SILENCE_LIMIT: Duration = Duration::from_secs(10);

const MAGIC: &[u8; 8] = b"TIDEGATE";
const VERSION: u16 = 1;
const TLS_ALERT: u8 = 21;
const TLS_HANDSHAKE: u8 = 22;

/// The limit on a first frame, which comes from someone not yet known.
const MAX_FIRST_FRAME_BYTES: usize = 4 << 10;

/// Room for an entry with thirty concurrent values of the largest size.
const MAX_FRAME_BYTES: usize = 256 << 20;

/// A buffer that a large frame grew past this is given back once it is empty.
const KEPT_BUFFER_BYTES: usize = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Expecting {
    Greeting,
    FirstFrame,
    Frames,
}

/// The framing state of a connection. Both ends use it alike.
#[derive(Debug)]
pub struct Channel {
    expecting: Expecting,
    input: BytesMut,
    output: Vec<u8>,
    /// How much of `output` the socket has taken.
    sent: usize,
    payload: usize,
    last_heard: Instant,
    last_spoke: Instant,
}

impl Channel {
    /// A channel on a new connection, with its greeting ready to send.
    pub fn new(now: Instant) -> Self {
        let output = [&MAGIC[..], &VERSION.to_le_bytes(), &VERSION.to_le_bytes()].concat();
        let input = BytesMut::new();
        Self { expecting: Expecting::Greeting, input, output, sent: 0, payload: 0, last_heard: now, last_spoke: now }
    }

    /// Takes bytes from the socket. Any progress is liveness, even in the middle of a frame, except
    /// before the first frame: a stranger cannot hold a connection open by trickling bytes.
    pub fn handle_bytes(&mut self, bytes: &[u8], now: Instant) {
        self.input.extend_from_slice(bytes);
        if self.expecting == Expecting::Frames {
            self.last_heard = now;
        }
    }

    /// Notes that this end has not been reading, so that the silence up to now is its own doing.
    pub fn excuse_silence(&mut self, now: Instant) {
        self.last_heard = now;
    }

    /// The next whole message that has arrived.
    pub fn poll_message(&mut self) -> Result<Option<Message>, WireError> {
        if self.expecting == Expecting::Greeting && !self.take_greeting()? {
            return Ok(None);
        }
        let limit = if self.expecting == Expecting::Frames { MAX_FRAME_BYTES } else { MAX_FIRST_FRAME_BYTES };
        let held = self.input.len();
        let message = frame::take(&mut self.input, limit)?;
        if message.is_some() {
            self.expecting = Expecting::Frames;
            if held > KEPT_BUFFER_BYTES {
                self.input = BytesMut::from(&self.input[..]);
            }
        }
        Ok(message)
    }

    pub fn send(&mut self, message: Message, now: Instant) {
        self.output.drain(..std::mem::take(&mut self.sent));
        self.payload += frame::append(&mut self.output, message);
        self.last_spoke = now;
    }

    /// How many bytes have been sent since the last call, before compression.
    pub fn take_payload(&mut self) -> usize {
        std::mem::take(&mut self.payload)
    }

    /// The bytes that wait for the socket.
    pub fn transmit(&self) -> &[u8] {
        &self.output[self.sent..]
    }

    /// The socket took this many bytes of [`transmit`](Self::transmit).
    pub fn handle_sent(&mut self, count: usize) {
        self.sent += count;
        if self.transmit().is_empty() {
            self.sent = 0;
            self.output.clear();
            self.output.shrink_to(KEPT_BUFFER_BYTES);
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) is next due.
    pub fn poll_timeout(&self) -> Instant {
        (self.last_heard + SILENCE_LIMIT).min(self.last_spoke + HEARTBEAT_INTERVAL)
    }

    pub fn handle_timeout(&mut self, now: Instant) -> Result<(), WireError> {
        if now >= self.last_heard + SILENCE_LIMIT {
            return Err(WireError::Silent(SILENCE_LIMIT.as_secs()));
        }
        if now >= self.last_spoke + HEARTBEAT_INTERVAL {
            self.last_spoke = now;
            if self.expecting == Expecting::Frames && self.transmit().is_empty() {
                self.send(Message::Heartbeat, now);
            }
        }
        Ok(())
    }

    fn take_greeting(&mut self) -> Result<bool, WireError> {
        if matches!(self.input.first(), Some(&(TLS_ALERT | TLS_HANDSHAKE))) {
            return Err(WireError::Tls);
        } else if self.input.iter().zip(MAGIC).any(|(theirs, ours)| theirs != ours) {
            return Err(WireError::Stranger(self.input.iter().copied().take(16).collect()));
        }
        if self.input.len() < MAGIC.len() + 4 {
            return Ok(false);
        }
        self.input.advance(MAGIC.len());
        let (oldest, newest) = (self.input.get_u16_le(), self.input.get_u16_le());
        if !(oldest..=newest).contains(&VERSION) {
            return Err(WireError::Version { oldest, newest, ours: VERSION });
        }
        self.expecting = Expecting::FirstFrame;
        Ok(true)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::{Config, RngSeed};

    use super::*;
    use crate::Sequence;

    fn hearing(bytes: &[u8], now: Instant) -> Channel {
        let mut channel = Channel::new(now);
        channel.handle_sent(channel.transmit().len());
        channel.handle_bytes(bytes, now);
        channel
    }

    fn welcomed(now: Instant) -> Channel {
        let mut other = Channel::new(now);
        other.send(Message::Welcome(Default::default()), now);
        let mut channel = hearing(other.transmit(), now);
        assert_eq!(channel.poll_message(), Ok(Some(Message::Welcome(Default::default()))));
        channel
    }

    #[test]
    fn a_stranger_is_known_by_its_first_wrong_byte() {
        let refused = hearing(b"GE", Instant::now()).poll_message().unwrap_err();
        assert!(refused.to_string().ends_with("it began with \"GE\""), "{refused}");
    }

    #[test]
    fn a_newer_peer_is_accepted_while_it_still_speaks_this_version() {
        assert_eq!(hearing(b"TIDEGATE\x01\0\x05\0", Instant::now()).poll_message(), Ok(None));
        let refused = hearing(b"TIDEGATE\x02\0\x05\0", Instant::now()).poll_message();
        assert_eq!(refused, Err(WireError::Version { oldest: 2, newest: 5, ours: 1 }));
    }

    #[test]
    fn a_frame_that_arrives_a_byte_a_second_keeps_the_link_alive() {
        let mut now = Instant::now();
        let (mut channel, batch, mut bytes) =
            (welcomed(now), Message::Batch(Sequence(1), Default::default(), "runs".into()), Vec::new());
        frame::append(&mut bytes, batch.clone());
        assert!(bytes.len() as u64 > SILENCE_LIMIT.as_secs());
        for byte in bytes {
            now += Duration::from_secs(1);
            channel.handle_timeout(now).unwrap();
            channel.handle_bytes(&[byte], now);
        }
        assert_eq!(channel.poll_message(), Ok(Some(batch)));
        assert_eq!(channel.handle_timeout(now + SILENCE_LIMIT), Err(WireError::Silent(10)));
    }

    #[test]
    fn trickling_a_greeting_does_not_hold_a_connection_open() {
        let start = Instant::now();
        let mut channel = hearing(b"T", start);
        channel.handle_bytes(b"I", start + SILENCE_LIMIT / 2);
        assert!(channel.handle_timeout(start + SILENCE_LIMIT).is_err());
    }

    #[test]
    fn an_idle_end_sends_heartbeats() {
        let mut channel = welcomed(Instant::now());
        channel.handle_timeout(channel.poll_timeout()).unwrap();
        assert_eq!(frame::take(&mut channel.transmit().into(), 100), Ok(Some(Message::Heartbeat)));
    }

    proptest! {
        #![proptest_config(Config { rng_seed: RngSeed::Fixed(3), ..Config::default() })]

        #[test]
        fn noise_on_an_open_connection_is_never_a_message(noise: Vec<u8>) {
            let mut channel = welcomed(Instant::now());
            channel.handle_bytes(&noise, Instant::now());
            prop_assert!(!matches!(channel.poll_message(), Ok(Some(_))));
        }
    }
}
