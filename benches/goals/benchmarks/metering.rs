//! What a meter adds to a stream of events through Envoy. The benchmark plays both the client and
//! the upstream, so one clock times each event.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde_json::json;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::time::{sleep, timeout};

use crate::bench::Bench;
use crate::report::{Goal, Row, format_value, percentile};
use crate::servers::envoy::Envoy;
use crate::servers::keyward::{Keyward, Setup};
use crate::servers::process::HANG_TIMEOUT;
use crate::servers::rest::{WORKSPACE, list, number};

const CONFIG: &str = "meters: {tokens: {from: openai, reserve: 4000}}
limits: {budget: {meter: tokens, limits: {day: 1000000000}}}
routes: [{path: /metered, meter: tokens, limit: budget}, {path: /plain}]";
/// It does not ask for its usage, so Keyward edits it and must hide an event.
const REQUEST: &str =
    r#"{"model":"large","messages":[{"role":"user","content":"Hello"}],"stream":true}"#;
const EVENT: &str = r#"{"id":"chatcmpl-0123456789abcdefghijklmnopqrs","object":"chat.completion.chunk","created":1800000000,"model":"large","choices":[{"index":0,"delta":{"content":" word"},"logprobs":null,"finish_reason":null}],"usage":null}"#;
const USAGE: &str = r#"{"choices":[],"usage":{"prompt_tokens":3,"completion_tokens":4}}"#;
const TOKENS: usize = 7;
/// Each stream takes two of the 1,024 files that a process may usually open.
const STREAMS: usize = 400;

struct Gateway {
    envoy: Envoy,
    keyward: Keyward,
    upstream: TcpListener,
    key: String,
}

struct EventStream {
    client: TcpStream,
    upstream: TcpStream,
}

async fn read_until(stream: &mut TcpStream, end: &str) -> Result<()> {
    let mut bytes = Vec::with_capacity(1_024);
    while !String::from_utf8_lossy(&bytes).contains(end) {
        let count = timeout(HANG_TIMEOUT, stream.read_buf(&mut bytes)).await??;
        ensure!(
            count > 0,
            "a stream ended after {}",
            String::from_utf8_lossy(&bytes)
        );
    }
    Ok(())
}

impl Gateway {
    async fn start(bench: &Bench<'_>) -> Result<Self> {
        let setup = Setup {
            config: CONFIG,
            routes: 0,
            ..Setup::default()
        };
        let keyward = Keyward::empty(bench, setup).await?;
        let upstream = TcpListener::bind("127.0.0.1:0").await?;
        Ok(Self {
            envoy: Envoy::in_front_of(bench, keyward.addr(), upstream.local_addr()?).await?,
            key: keyward.admin.create_key(json!({"name": "app"})).await?.1,
            keyward,
            upstream,
        })
    }

    /// Its first event has come through.
    async fn open(&self, path: &str) -> Result<EventStream> {
        let mut client = TcpStream::connect(self.envoy.addr()).await?;
        let request = format!(
            "POST {path} HTTP/1.1\r\nhost: bench\r\nx-api-key: {}\r\ncontent-type: application/json\r\n\
             content-length: {}\r\n\r\n{REQUEST}",
            self.key,
            REQUEST.len()
        );
        client.write_all(request.as_bytes()).await?;
        let (mut upstream, _) = timeout(HANG_TIMEOUT, self.upstream.accept()).await??;
        upstream.set_nodelay(true)?;
        let end = if path == "/plain" {
            REQUEST
        } else {
            "\r\n0\r\n\r\n"
        };
        read_until(&mut upstream, end).await?;
        let head =
            b"HTTP/1.1 200 OK\r\ncontent-type: text/event-stream\r\nconnection: close\r\n\r\n";
        upstream.write_all(head).await?;
        let mut stream = EventStream { client, upstream };
        stream.pass_event().await?;
        Ok(stream)
    }

    /// Waits until the meter has exactly this many streams' tokens.
    async fn verify_metered(&self, streams: usize) -> Result<()> {
        self.keyward
            .await_total(&["write_count"], streams * 2)
            .await?;
        let path = format!("{WORKSPACE}/usage/meters");
        let report = self.keyward.admin.get(&path).await?;
        let tokens: usize = list(&report, "items")?
            .iter()
            .map(|day| number(day, "quantity"))
            .sum::<Result<_>>()?;
        ensure!(
            tokens == streams * TOKENS,
            "{streams} streams were charged {tokens} tokens"
        );
        Ok(())
    }

    fn resident_kib(&self) -> Result<[f64; 2]> {
        Ok([
            self.keyward.process.resident_mib()? * 1_024.0,
            self.envoy.process.resident_mib()? * 1_024.0,
        ])
    }
}

impl EventStream {
    /// Returns how long it took from the upstream to the client.
    async fn pass_event(&mut self) -> Result<Duration> {
        let event = format!("data: {EVENT}\n\n");
        let sent = Instant::now();
        self.upstream.write_all(event.as_bytes()).await?;
        read_until(&mut self.client, "}\n\n").await?;
        Ok(sent.elapsed())
    }

    async fn finish(mut self) -> Result<()> {
        self.upstream
            .write_all(format!("data: {USAGE}\n\ndata: [DONE]\n\n").as_bytes())
            .await?;
        drop(self.upstream);
        read_until(&mut self.client, "\r\n0\r\n\r\n").await
    }
}

pub async fn events(bench: &Bench<'_>) -> Result<()> {
    let gateway = Gateway::start(bench).await?;
    let p99 = async |path| {
        let mut stream = gateway.open(path).await?;
        let mut times = Vec::new();
        let began = Instant::now();
        while began.elapsed() < bench.round() {
            // As between a model's tokens, every thread has time to fall asleep.
            sleep(Duration::from_millis(1)).await;
            times.push(stream.pass_event().await?.as_secs_f64() * 1e3);
        }
        stream.finish().await?;
        Ok(percentile(times, 99))
    };
    let pairs = bench
        .interleave(async || p99("/metered").await, async || p99("/plain").await)
        .await?;
    gateway.verify_metered(pairs.len()).await?;
    bench.add(Row::excess(
        "p99 that a meter adds to an event",
        Goal::AtMost(1.0),
        &pairs,
        " ms",
    ));
    Ok(())
}

pub async fn open_streams(bench: &Bench<'_>) -> Result<()> {
    let gateway = Gateway::start(bench).await?;
    let mut streams = Vec::new();
    let mut kib_for_each = async |path| {
        // What is set up only once does not count.
        streams.push(gateway.open(path).await?);
        let before = gateway.resident_kib()?;
        for _ in 1..STREAMS / 2 {
            let mut stream = gateway.open(path).await?;
            for _ in 0..20 {
                stream.pass_event().await?;
            }
            streams.push(stream);
        }
        let after = gateway.resident_kib()?;
        anyhow::Ok(
            [0, 1].map(|process| (after[process] - before[process]) / (STREAMS / 2 - 1) as f64),
        )
    };
    let plain = kib_for_each("/plain").await?;
    let metered = kib_for_each("/metered").await?;
    for stream in streams {
        stream.finish().await?;
    }
    gateway.verify_metered(STREAMS / 2).await?;

    let pair = (metered.iter().sum(), plain.iter().sum());
    let work = "Memory that a meter adds to an open stream, in Keyward and Envoy";
    let note = format!("{} of it in Keyward", format_value(metered[0] - plain[0]));
    bench.add(Row::excess(work, Goal::AtMost(64.0), &[pair], " KiB").note(note));
    Ok(())
}
