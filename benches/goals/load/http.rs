//! HTTP/1.1 requests to Envoy, over 32 connections.

use std::cell::{Cell, RefCell};
use std::net::SocketAddr;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;

use super::template::Template;
use super::traffic::{HEADERS, HOST, KEY, PATH, ROUTE, Traffic};

const CONNECTIONS: usize = 32;

pub struct Client<'a> {
    addr: SocketAddr,
    traffic: &'a Traffic,
    template: Template,
    /// Answers must have quota headers, which they lack when the rate limit filter fails open.
    expects_quota: bool,
    answered: Cell<usize>,
}

impl<'a> Client<'a> {
    pub fn new(addr: SocketAddr, traffic: &'a Traffic, expects_quota: bool) -> Self {
        let headers = HEADERS
            .map(|(name, value)| format!("{name}: {value}\r\n"))
            .concat();
        let request =
            format!("GET {PATH} HTTP/1.1\r\nhost: {HOST}\r\n{headers}x-api-key: {KEY}\r\n\r\n");
        Self {
            addr,
            traffic,
            template: Template::new(request.into(), &[KEY, ROUTE]),
            expects_quota,
            answered: Cell::new(0),
        }
    }

    /// All that it has had answered.
    pub fn answered(&self) -> usize {
        self.answered.get()
    }

    /// As many requests as are answered in this time. Returns how many.
    pub async fn run_at_full_speed(&self, length: Duration) -> Result<usize> {
        let connections = self.connect().await?;
        let before = self.answered();
        let began = Instant::now();
        let work = async |mut connection: Connection| {
            while began.elapsed() < length {
                self.exchange(&mut connection).await?;
            }
            anyhow::Ok(())
        };
        try_join_all(connections.into_iter().map(work)).await?;
        Ok(self.answered() - before)
    }

    /// Requests a second, flat out.
    pub async fn max_rate(&self, length: Duration) -> Result<f64> {
        let began = Instant::now();
        Ok(self.run_at_full_speed(length).await? as f64 / began.elapsed().as_secs_f64())
    }

    /// Sends `rate` requests a second. Returns each one's latency in µs from when it was due, so a
    /// stall counts against every request that it held up.
    pub async fn run_at_rate(&self, rate: f64, length: Duration) -> Result<Vec<f64>> {
        let connections = self.connect().await?;
        let total = (rate * length.as_secs_f64()) as usize;
        let began = Instant::now();
        let released = Arc::new(Semaphore::new(0));
        let due = move |index: usize| began + Duration::from_secs_f64(index as f64 / rate);
        // A thread, since Tokio's timer is only good to a millisecond. It ends by itself when the
        // last request is due.
        thread::spawn({
            let released = released.clone();
            move || {
                for index in 0..total {
                    thread::sleep(due(index).saturating_duration_since(Instant::now()));
                    released.add_permits(1);
                }
                released.add_permits(CONNECTIONS);
            }
        });
        let taken = Cell::new(0);
        let latencies = RefCell::new(Vec::with_capacity(total));
        let work = async |mut connection: Connection| loop {
            released.acquire().await?.forget();
            let index = taken.replace(taken.get() + 1);
            if index >= total {
                return anyhow::Ok(());
            }
            self.exchange(&mut connection).await?;
            latencies
                .borrow_mut()
                .push(due(index).elapsed().as_secs_f64() * 1e6);
        };
        try_join_all(connections.into_iter().map(work)).await?;
        Ok(latencies.take())
    }

    async fn connect(&self) -> Result<Vec<Connection>> {
        let one = async |_| {
            let stream = TcpStream::connect(self.addr).await?;
            stream.set_nodelay(true)?;
            Ok(Connection {
                stream,
                buffer: Vec::with_capacity(4_096),
            })
        };
        try_join_all((0..CONNECTIONS).map(one)).await
    }

    async fn exchange(&self, Connection { stream, buffer }: &mut Connection) -> Result<()> {
        stream
            .write_all(
                &self
                    .traffic
                    .request(&self.template, self.traffic.next_key()),
            )
            .await?;
        buffer.clear();
        while !buffer.ends_with(b"\r\n\r\nok") {
            ensure!(
                stream.read_buf(buffer).await? > 0,
                "Envoy closed a connection"
            );
            // The status line may have arrived only in part.
            let is_ok = buffer
                .iter()
                .zip(b"HTTP/1.1 200 ")
                .all(|(got, wanted)| got == wanted);
            ensure!(is_ok, "refused: {}", String::from_utf8_lossy(buffer));
        }
        let answer = str::from_utf8(buffer)?;
        ensure!(
            !self.expects_quota || answer.contains("\r\nx-ratelimit-remaining: "),
            "no quota was applied: {answer}"
        );
        self.answered.update(|count| count + 1);
        Ok(())
    }
}

struct Connection {
    stream: TcpStream,
    buffer: Vec<u8>,
}
