//! A TCP proxy on loopback that counts, delays, stalls and cuts.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::SeqCst},
    },
    time::Duration,
};

use bytes::BytesMut;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::{mpsc, watch},
    task::{JoinHandle, JoinSet},
    time::Instant,
};

#[derive(Clone, Copy, PartialEq)]
pub enum Link {
    Open,
    /// Nothing passes, and nobody is told, as in a partition.
    Silent,
    /// Connections are closed at once.
    Refused,
    /// Bytes pass until this many have in all, and then it is silent.
    Until(u64),
}

struct Shared {
    bytes: AtomicU64,
    link: watch::Sender<Link>,
    /// Changes at each cut. A connection that is slow to look would miss a `Refused` that is soon over.
    cuts: watch::Sender<()>,
    delay: Duration,
}

pub struct Proxy {
    pub address: String,
    shared: Arc<Shared>,
    accepting: JoinHandle<()>,
}

impl Proxy {
    pub fn start(target: &str) -> Self {
        Self::delayed(target, Duration::ZERO)
    }

    /// Holds every byte back by `delay`, in each direction.
    pub fn delayed(target: &str, delay: Duration) -> Self {
        let listener = crate::block_on(TcpListener::bind(format!("{}:0", crate::loopback()))).unwrap();
        let shared = Arc::new(Shared {
            bytes: 0.into(),
            link: watch::Sender::new(Link::Open),
            cuts: watch::Sender::new(()),
            delay,
        });
        let address = listener.local_addr().unwrap().to_string();
        let target = target.to_owned();
        let state = shared.clone();
        let accepting = crate::runtime().spawn(async move {
            let mut connections = JoinSet::new();
            while let Ok((client, _)) = listener.accept().await {
                connections.spawn(relay(client, target.clone(), state.clone()));
                while connections.try_join_next().is_some() {}
            }
        });
        Self { address, shared, accepting }
    }

    /// All that has passed, in both directions.
    pub fn bytes(&self) -> u64 {
        self.shared.bytes.load(SeqCst)
    }

    pub fn set(&self, link: Link) {
        self.shared.link.send_replace(link);
        if link == Link::Refused {
            self.shared.cuts.send_replace(());
        }
    }

    /// Lets `more` bytes pass while `start` runs, and returns once they have and the link has gone silent.
    pub fn stall_after<T>(&self, more: u64, start: impl FnOnce() -> T) -> T {
        let limit = self.bytes() + more;
        self.set(Link::Until(limit));
        let started = start();
        crate::until("the transfer gets that far", || self.bytes() >= limit);
        started
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.accepting.abort();
    }
}

async fn relay(client: TcpStream, target: String, shared: Arc<Shared>) -> std::io::Result<()> {
    let mut cuts = shared.cuts.subscribe();
    if *shared.link.borrow() == Link::Refused {
        return Ok(());
    }
    let both = async {
        let server = TcpStream::connect(target).await?;
        client.set_nodelay(true)?;
        server.set_nodelay(true)?;
        let (from_client, to_client) = client.into_split();
        let (from_server, to_server) = server.into_split();
        tokio::try_join!(pump(from_client, to_server, &shared), pump(from_server, to_client, &shared))?;
        Ok(())
    };
    tokio::select! {
        biased;
        _ = cuts.changed() => Ok(()),
        result = both => result,
    }
}

async fn pump(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, shared: &Shared) -> std::io::Result<()> {
    let (sender, mut receiver) = mpsc::channel(if shared.delay.is_zero() { 1 } else { 4096 });
    let read = async move {
        let mut buffer = BytesMut::new();
        loop {
            if buffer.capacity() < 32 << 10 {
                buffer.reserve(512 << 10);
            }
            if from.read_buf(&mut buffer).await? == 0 {
                return Ok(());
            }
            let due = Instant::now() + shared.delay;
            if sender.send((due, buffer.split())).await.is_err() {
                return Ok(());
            }
        }
    };
    let write = async {
        let mut link = shared.link.subscribe();
        while let Some((due, chunk)) = receiver.recv().await {
            if due > Instant::now() {
                tokio::time::sleep_until(due).await;
            }
            let passes = |link: &Link| {
                *link == Link::Open || matches!(link, Link::Until(limit) if shared.bytes.load(SeqCst) < *limit)
            };
            let _ = link.wait_for(passes).await;
            to.write_all(&chunk).await?;
            shared.bytes.fetch_add(chunk.len() as u64, SeqCst);
        }
        to.shutdown().await
    };
    tokio::try_join!(read, write)?;
    Ok(())
}
