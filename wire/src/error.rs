//! Why a connection cannot go on.

use tidegate_event::codec::Malformed;

/// A fault of the other end, or of the network in between. The connection is closed after it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum WireError {
    #[error("the other end does not speak Tidegate's link protocol: it began with \"{}\"", .0.escape_ascii())]
    Stranger(Vec<u8>),
    #[error("the other end speaks TLS, and this one has no [tls]")]
    Tls,
    #[error("the other end speaks link protocol versions {oldest} to {newest}, and this one only version {ours}")]
    Version { oldest: u16, newest: u16, ours: u16 },
    #[error("a frame of {size} bytes is over the limit of {limit}")]
    TooLarge { size: usize, limit: usize },
    #[error("a frame does not match its checksum")]
    Checksum,
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("the other end sent a message out of turn")]
    OutOfTurn,
    #[error("nothing has arrived from the other end for {0} s")]
    Silent(u64),
}
