//! A TCP proxy in front of PostgreSQL that a test can break. It reads the server's messages, so it
//! needs `sslmode=disable`.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::sync::{Arc, LazyLock};

use tokio::io::{self, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::runtime::Runtime;
use tokio::sync::watch;

use super::{Postgres, new_runtime};

/// Not the one that the clients share. Behind another test's crowd, a link would stall for long
/// enough that the database counts as away.
static RUNTIME: LazyLock<Runtime> = LazyLock::new(new_runtime);

// The types of the server's messages, from PostgreSQL's wire protocol.
const NOTIFICATION: u8 = b'A';
const COMMAND_COMPLETE: u8 = b'C';
const DATA_ROW: u8 = b'D';
const ROW_DESCRIPTION: u8 = b'T';

/// A column that tells the look-up of a key from other queries.
const LOOKUP_COLUMN: &[u8] = b"retires_at";

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Condition {
    /// Everything passes.
    Healthy,
    /// Notifications are dropped, and all else passes.
    DroppingNotifications,
    /// Every connection is closed, new ones too.
    Cut,
    /// Nothing passes, and nothing is closed.
    Silent,
    /// The rows of a key's look-up are held back.
    HoldingLookups,
}

#[derive(Clone, Copy)]
struct Target {
    /// Where new connections go.
    addr: SocketAddr,
    /// Each increase closes the connections that are open.
    failovers: u32,
}

pub struct Link {
    pub addr: SocketAddr,
    target: watch::Sender<Target>,
    condition: watch::Sender<Condition>,
    lookups: Arc<AtomicUsize>,
}

impl Link {
    pub fn new() -> Self {
        Self::to(Postgres::addr())
    }

    pub fn to(server: SocketAddr) -> Self {
        let listener = RUNTIME.block_on(TcpListener::bind("127.0.0.1:0")).unwrap();
        let link = Self {
            addr: listener.local_addr().unwrap(),
            target: watch::Sender::new(Target {
                addr: server,
                failovers: 0,
            }),
            condition: watch::Sender::new(Condition::Healthy),
            lookups: Arc::default(),
        };
        RUNTIME.spawn(accept_until_dropped(
            listener,
            link.target.subscribe(),
            link.condition.subscribe(),
            link.lookups.clone(),
        ));
        link
    }

    pub fn set(&self, condition: Condition) {
        self.condition.send_replace(condition);
    }

    /// Leads new connections to another server, as a change in DNS does. Those that are open stay.
    pub fn redirect_to(&self, server: SocketAddr) {
        self.target.send_modify(|target| target.addr = server);
    }

    /// Closes the open connections too, as a failover does.
    pub fn fail_over_to(&self, server: SocketAddr) {
        self.target.send_modify(|target| {
            target.addr = server;
            target.failovers += 1;
        });
    }

    /// How many look-ups of a key the database has answered.
    pub fn lookups(&self) -> usize {
        self.lookups.load(SeqCst)
    }
}

async fn accept_until_dropped(
    listener: TcpListener,
    target: watch::Receiver<Target>,
    condition: watch::Receiver<Condition>,
    lookups: Arc<AtomicUsize>,
) {
    let mut link_dropped = condition.clone();
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            // No value satisfies this, so it ends only when the sender is dropped.
            _ = link_dropped.wait_for(|_| false) => return,
        };
        let Ok((client, _)) = accepted else { return };
        let Target { addr, failovers } = *target.borrow();
        let connection = proxy(client, addr, condition.clone(), lookups.clone());
        let mut target = target.clone();
        tokio::spawn(async move {
            tokio::select! {
                _ = connection => {}
                _ = target.wait_for(|target| target.failovers > failovers) => {}
            }
        });
    }
}

/// Forwards one connection both ways, until either side closes it or the link is cut.
async fn proxy(
    mut client: TcpStream,
    server: SocketAddr,
    condition: watch::Receiver<Condition>,
    lookups: Arc<AtomicUsize>,
) -> io::Result<()> {
    let mut server = TcpStream::connect(server).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let (mut from_client, to_client) = client.split();
    let (from_server, mut to_server) = server.split();
    let mut cut = condition.clone();
    tokio::select! {
        biased;
        _ = cut.wait_for(|now| *now == Condition::Cut) => Ok(()),
        ended = forward_replies(from_server, to_client, condition, &lookups) => ended,
        ended = io::copy(&mut from_client, &mut to_server) => ended.map(drop),
    }
}

/// Forwards the server's messages one by one, and holds or drops those that the condition names.
async fn forward_replies(
    from_server: ReadHalf<'_>,
    mut to_client: WriteHalf<'_>,
    mut condition: watch::Receiver<Condition>,
    lookups: &AtomicUsize,
) -> io::Result<()> {
    let mut from_server = BufReader::new(from_server);
    let mut in_lookup = false;
    loop {
        let kind = from_server.read_u8().await?;
        // The length counts its own four bytes.
        let length = from_server.read_u32().await?;
        let mut body = vec![0; length as usize - 4];
        from_server.read_exact(&mut body).await?;

        if kind == ROW_DESCRIPTION {
            in_lookup = body
                .windows(LOOKUP_COLUMN.len())
                .any(|name| name == LOOKUP_COLUMN);
        }
        let answers_lookup = in_lookup && matches!(kind, DATA_ROW | COMMAND_COMPLETE);
        if answers_lookup {
            in_lookup = false;
            lookups.fetch_add(1, SeqCst);
        }

        let may_pass = |now: &Condition| match now {
            Condition::Silent => false,
            Condition::HoldingLookups => !answers_lookup,
            _ => true,
        };
        let now = *condition
            .wait_for(may_pass)
            .await
            .map_err(io::Error::other)?;
        if kind == NOTIFICATION && now == Condition::DroppingNotifications {
            continue;
        }
        let message = [&[kind][..], &length.to_be_bytes(), &body].concat();
        to_client.write_all(&message).await?;
    }
}
