//! One connection of a [`Transport`](super::Transport).

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};

use rustls::{Error, InvalidMessage};
use tidegate_event::SiteName;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;
use tokio_util::either::Either;

use super::credentials::sites_of;

/// Read it and write it from one task: a read also sends what TLS has held back of earlier writes.
#[derive(Debug)]
pub struct Stream(Either<TcpStream, Box<TlsStream<TcpStream>>>);

impl Stream {
    pub(super) fn bare(tcp: TcpStream) -> Self {
        Self(Either::Left(tcp))
    }

    pub(super) fn secure(tls: TlsStream<TcpStream>) -> Self {
        Self(Either::Right(tls.into()))
    }

    /// Those that the other end's certificate names. None without TLS, where any claim is believed.
    pub fn sites(&self) -> Option<Vec<SiteName>> {
        let Either::Right(tls) = &self.0 else { return None };
        Some(tls.get_ref().1.peer_certificates().and_then(<[_]>::first).map(sites_of).unwrap_or_default())
    }

    pub fn check_site(&self, site: &SiteName) -> Result<(), String> {
        match self.sites().as_deref() {
            Some([]) => Err(format!("the certificate names no site, and must name site {site}")),
            Some(sites @ [other, ..]) if !sites.contains(site) => {
                Err(format!("the certificate is of site {other}, not {site}"))
            }
            _ => Ok(()),
        }
    }
}

pub(super) fn explain(error: io::Error) -> io::Error {
    let cause = match error.get_ref().and_then(|cause| cause.downcast_ref()) {
        Some(Error::InvalidMessage(InvalidMessage::InvalidContentType)) => "the other end does not speak TLS".into(),
        Some(alert @ Error::AlertReceived(_)) => format!("the other end refuses this one's certificate: {alert}"),
        Some(cause) => format!("TLS has failed: {cause}"),
        None => return error,
    };
    io::Error::new(ErrorKind::PermissionDenied, cause)
}

impl AsyncRead for Stream {
    fn poll_read(mut self: Pin<&mut Self>, cx: &mut Context<'_>, buffer: &mut ReadBuf<'_>) -> Poll<io::Result<()>> {
        if matches!(&self.0, Either::Right(tls) if tls.get_ref().1.wants_write()) {
            let _ = self.as_mut().poll_flush(cx)?;
        }
        match Pin::new(&mut self.0).poll_read(cx, buffer) {
            // Every protocol here knows by its own framing whether it was cut short.
            Poll::Ready(Err(error)) if error.kind() == ErrorKind::UnexpectedEof => Poll::Ready(Ok(())),
            read => read.map_err(explain),
        }
    }
}

impl AsyncWrite for Stream {
    fn poll_write(mut self: Pin<&mut Self>, cx: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write_vectored(cx, slices)
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}
