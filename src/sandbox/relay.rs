//! A stand-in for a WAN: a TCP relay that can be cut.

use std::io;
use std::net::SocketAddr;

use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;
use tokio_util::task::AbortOnDropHandle;

pub(crate) struct Relay {
    pub(crate) address: SocketAddr,
    target: watch::Sender<Option<SocketAddr>>,
    _accepting: AbortOnDropHandle<()>,
}

impl Relay {
    /// A relay that leads nowhere yet.
    pub(crate) async fn new() -> io::Result<Self> {
        let listener = TcpListener::bind("127.0.0.1:0").await?;
        let (address, (target, targets)) = (listener.local_addr()?, watch::channel(None));
        let accepting = tokio::spawn(async move {
            while let Ok((near, _)) = listener.accept().await {
                tokio::spawn(carry(near, targets.clone()));
            }
        });
        Ok(Self { address, target, _accepting: AbortOnDropHandle::new(accepting) })
    }

    pub(crate) fn lead_to(&self, target: SocketAddr) {
        self.target.send_replace(Some(target));
    }

    pub(crate) fn cut(&self) {
        self.target.send_replace(None);
    }
}

async fn carry(mut near: TcpStream, mut targets: watch::Receiver<Option<SocketAddr>>) -> io::Result<()> {
    let Some(target) = *targets.borrow_and_update() else { return Ok(()) };
    let mut far = TcpStream::connect(target).await?;
    near.set_nodelay(true)?;
    far.set_nodelay(true)?;
    tokio::select! {
        biased;
        _ = targets.changed() => Ok(()),
        copied = tokio::io::copy_bidirectional(&mut near, &mut far) => copied.map(drop),
    }
}
