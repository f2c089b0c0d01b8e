//! A link to PostgreSQL that a test can break. It reads the server's messages, so it needs `sslmode=disable`.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use tokio::io::{self, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::{Postgres, RUNTIME, block_on};

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Condition {
    Whole,
    /// Notifications are dropped, and all else passes.
    Deaf,
    /// Every connection is closed, new ones too.
    Cut,
    /// Nothing passes, and nothing is closed.
    Silent,
    /// The rows of a key's look-up are held back.
    HoldingLookups,
}

pub struct Link {
    pub addr: SocketAddr,
    /// Where new connections go, and how many failovers there have been.
    server: watch::Sender<(SocketAddr, u32)>,
    condition: watch::Sender<Condition>,
    lookups: Arc<AtomicUsize>,
}

impl Link {
    pub fn new() -> Self {
        Self::to(Postgres::addr())
    }

    pub fn to(server: SocketAddr) -> Self {
        let listener = block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let link = Self {
            addr: listener.local_addr().unwrap(),
            server: watch::Sender::new((server, 0)),
            condition: watch::Sender::new(Condition::Whole),
            lookups: Arc::default(),
        };
        let (server, condition, lookups) = (
            link.server.subscribe(),
            link.condition.subscribe(),
            link.lookups.clone(),
        );
        RUNTIME.spawn(async move {
            let mut dropped = condition.clone();
            while let Some(Ok((client, _))) =
                tokio::select! { next = listener.accept() => Some(next), _ = dropped.wait_for(|_| false) => None }
            {
                let (addr, failovers) = *server.borrow();
                let carrying = carry(client, addr, condition.clone(), lookups.clone());
                let mut server = server.clone();
                tokio::spawn(async move {
                    tokio::select! {
                        _ = carrying => {}
                        _ = server.wait_for(|(_, count)| *count > failovers) => {}
                    }
                });
            }
        });
        link
    }

    pub fn set(&self, condition: Condition) {
        self.condition.send_replace(condition);
    }

    /// Leads new connections to another server, as a change in DNS does. Those that are open stay.
    pub fn lead_to(&self, server: SocketAddr) {
        self.server.send_modify(|(addr, _)| *addr = server);
    }

    /// Closes the open connections too, as a failover does.
    pub fn fail_over_to(&self, server: SocketAddr) {
        self.server
            .send_modify(|state| *state = (server, state.1 + 1));
    }

    /// How many look-ups of a key the database has answered.
    pub fn lookups(&self) -> usize {
        self.lookups.load(SeqCst)
    }
}

async fn carry(
    mut client: TcpStream,
    server: SocketAddr,
    mut condition: watch::Receiver<Condition>,
    lookups: Arc<AtomicUsize>,
) -> io::Result<()> {
    let mut server = TcpStream::connect(server).await?;
    client.set_nodelay(true).and(server.set_nodelay(true))?;
    let ((mut from_client, mut to_client), (from_server, mut to_server)) =
        (client.split(), server.split());
    let (mut from_server, mut cut) = (BufReader::new(from_server), condition.clone());
    let answers = async {
        let mut is_lookup = false;
        loop {
            let (kind, length) = (from_server.read_u8().await?, from_server.read_u32().await?);
            let mut body = vec![0; length as usize - 4];
            from_server.read_exact(&mut body).await?;
            if kind == b'T' {
                is_lookup = body.windows(10).any(|name| name == b"retires_at");
            }
            let is_answer = is_lookup && matches!(kind, b'D' | b'C');
            if is_answer {
                is_lookup = false;
                lookups.fetch_add(1, SeqCst);
            }
            let open = |now: &Condition| {
                *now != Condition::Silent && !(is_answer && *now == Condition::HoldingLookups)
            };
            let now = *condition.wait_for(open).await.map_err(io::Error::other)?;
            if kind != b'A' || now != Condition::Deaf {
                to_client
                    .write_all(&[&[kind][..], &length.to_be_bytes(), &body].concat())
                    .await?;
            }
        }
    };
    tokio::select! {
        biased;
        _ = cut.wait_for(|now| *now == Condition::Cut) => Ok(()),
        ended = answers => ended,
        ended = io::copy(&mut from_client, &mut to_server) => ended.map(drop),
    }
}
