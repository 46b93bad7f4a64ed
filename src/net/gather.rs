//! Gathers HTTP/2 frames into fewer and larger writes. The h2 library flushes each frame of 16 KiB by itself.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tonic::transport::server::Connected;

const ENOUGH_BYTES: usize = 240 << 10;
/// A write of this size counts as a full frame, and is usually followed by another at once.
const FULL_FRAME_BYTES: usize = 15_000;

/// A transport that puts off the flush after a full frame. It suits only a writer that flushes whenever its task is
/// polled.
///
/// A plain transport takes 1.7 times the CPU for each further subscriber of a large update (`docs/performance.md`).
pub(crate) struct Gathering<T> {
    inner: T,
    buffer: Vec<u8>,
    written: usize,
    expects_more: bool,
}

impl<T: AsyncWrite + Unpin> Gathering<T> {
    pub fn new(inner: T) -> Self {
        Self { inner, buffer: Vec::new(), written: 0, expects_more: false }
    }

    fn poll_drain(&mut self, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.written < self.buffer.len() {
            match ready!(Pin::new(&mut self.inner).poll_write(context, &self.buffer[self.written..]))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                count => self.written += count,
            }
        }
        self.buffer.clear();
        self.written = 0;
        Poll::Ready(Ok(()))
    }
}

impl<T: AsyncWrite + Unpin> AsyncWrite for Gathering<T> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        if self.buffer.len() >= ENOUGH_BYTES {
            ready!(self.poll_drain(context))?;
        }
        // A peer may allow huge frames, which need no gathering.
        if bytes.len() >= ENOUGH_BYTES {
            ready!(self.poll_drain(context))?;
            return Pin::new(&mut self.inner).poll_write(context, bytes);
        }
        self.expects_more = bytes.len() >= FULL_FRAME_BYTES;
        if self.expects_more && self.buffer.capacity() < ENOUGH_BYTES {
            self.buffer.reserve_exact(ENOUGH_BYTES + bytes.len());
        }
        self.buffer.extend_from_slice(bytes);
        Poll::Ready(Ok(bytes.len()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if std::mem::take(&mut self.expects_more) {
            context.waker().wake_by_ref();
            return Poll::Ready(Ok(()));
        }
        ready!(self.poll_drain(context))?;
        self.buffer = Vec::new();
        Pin::new(&mut self.inner).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        ready!(self.poll_drain(context))?;
        Pin::new(&mut self.inner).poll_shutdown(context)
    }
}

impl<T: AsyncRead + Unpin> AsyncRead for Gathering<T> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.inner).poll_read(context, buffer)
    }
}

impl<T: Connected> Connected for Gathering<T> {
    type ConnectInfo = T::ConnectInfo;

    fn connect_info(&self) -> Self::ConnectInfo {
        self.inner.connect_info()
    }
}
