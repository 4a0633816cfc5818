//! The protocol between a sender and a receiver: greeting, frames, compression and liveness.
//!
//! Apart from [`Transport`], which carries every port, it has no socket and no clock. What the messages mean is for the `sender` and `receiver` crates.

mod atlas;
mod channel;
mod error;
mod frame;
mod message;
mod request;
mod transport;

pub use atlas::{Atlas, News, Notice, RegionNotice};
pub use channel::{Channel, SILENCE_LIMIT};
pub use error::WireError;
pub use message::{Founding, Hello, Manifest, Manner, Message, Sequence};
pub use request::{Lesson, MAX_ASKED, Request, Response, Timing};
pub use transport::{CertificateFiles, CertificateState, Stream, Transport, read_pem, read_roots, site_uri};
