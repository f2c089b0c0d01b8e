//! Sends all that a connection has to say in one write.
//!
//! `h2` flushes after each message of over 256 bytes, which is one system call for each check, and
//! one waking of the proxy. Nothing waits here for more to come: what is written during one poll of
//! the connection leaves at the end of that poll.

use std::future::poll_fn;
use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};

use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, BufWriter, ReadBuf};

const BUFFER_BYTES: usize = 64 << 10;

/// A stream whose own `flush` does nothing. Use it only within [`Cork::flushing`].
pub struct Corked<S>(Arc<Mutex<BufWriter<S>>>);

pub struct Cork<S>(Arc<Mutex<BufWriter<S>>>);

pub fn cork<S: AsyncWrite>(stream: S) -> (Corked<S>, Cork<S>) {
    let shared = Arc::new(Mutex::new(BufWriter::with_capacity(BUFFER_BYTES, stream)));
    (Corked(shared.clone()), Cork(shared))
}

impl<S: AsyncWrite + Unpin> Cork<S> {
    /// Runs `work`, and flushes the stream after each poll of it. A failed flush ends it.
    pub async fn flushing<T>(self, work: impl Future<Output = T>) -> io::Result<T> {
        let mut work = pin!(work);
        poll_fn(|context| {
            let polled = work.as_mut().poll(context);
            let flushed = Pin::new(&mut *self.0.lock()).poll_flush(context);
            match (polled, flushed) {
                (Poll::Ready(output), _) => Poll::Ready(Ok(output)),
                (Poll::Pending, Poll::Ready(Err(error))) => Poll::Ready(Err(error)),
                (Poll::Pending, _) => Poll::Pending,
            }
        })
        .await
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Corked<S> {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock()).poll_read(context, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for Corked<S> {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut *self.0.lock()).poll_write(context, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    /// It sends what is left first.
    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.0.lock()).poll_shutdown(context)
    }
}

#[cfg(test)]
mod tests {
    use std::future::pending;

    use futures_util::FutureExt;
    use tokio::io::{AsyncReadExt, AsyncWriteExt, duplex};

    use super::*;

    #[tokio::test]
    async fn what_is_written_leaves_together_as_soon_as_the_writer_waits() {
        let (near, mut far) = duplex(64);
        let (mut stream, cork) = cork(near);
        let mut received = [0; 8];
        let work = async {
            for part in [b"one", b"two"] {
                stream.write_all(part).await.unwrap();
                stream.flush().await.unwrap();
            }
            assert!(far.read(&mut received).now_or_never().is_none());
            far.read(&mut received).await.unwrap()
        };
        let length = cork.flushing(work).await.unwrap();
        assert_eq!(&received[..length], b"onetwo");
    }

    #[tokio::test]
    async fn a_slow_peer_gets_everything_in_order() {
        let (near, mut far) = duplex(1_000);
        let (mut stream, cork) = cork(near);
        let sent: Vec<u8> = (0..3 * BUFFER_BYTES).map(|at| (at % 251) as u8).collect();
        let work = async {
            for part in sent.chunks(700) {
                stream.write_all(part).await.unwrap();
            }
            pending::<()>().await;
        };
        let mut received = vec![0; sent.len()];
        tokio::select! {
            outcome = cork.flushing(work) => panic!("it ended with {outcome:?}"),
            read = far.read_exact(&mut received) => read.unwrap(),
        };
        assert!(received == sent);
    }

    #[tokio::test]
    async fn a_peer_that_has_gone_ends_the_work() {
        let (mut stream, cork) = cork(duplex(64).0);
        let work = async {
            stream.write_all(b"one").await.unwrap();
            pending::<()>().await;
        };
        let error = cork.flushing(work).await.unwrap_err();
        assert_eq!(error.kind(), io::ErrorKind::BrokenPipe);
    }
}
