//! The line between a gateway and a provider: it counts what passes, and can make every request
//! wait.

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
    time::Duration,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
};
use tokio_util::task::AbortOnDropHandle;

/// Forwards HTTP/1.1 from its own port to another on loopback.
pub struct Relay {
    pub port: u16,
    state: Arc<State>,
    _accepting: AbortOnDropHandle<()>,
}

#[derive(Default)]
struct State {
    delay_ms: AtomicU64,
    puts: AtomicU64,
    asked_bytes: AtomicU64,
    answered_bytes: AtomicU64,
    /// The bytes that may still pass before a connection is closed, or 0 for no limit.
    fuse: AtomicU64,
}

impl State {
    fn pass(&self, counter: &AtomicU64, bytes: &[u8]) -> io::Result<()> {
        let length = bytes.len() as u64;
        counter.fetch_add(length, Relaxed);
        let fuse = self
            .fuse
            .update(Relaxed, Relaxed, |fuse| fuse.saturating_sub(length));
        if (1..=length).contains(&fuse) {
            Err(io::ErrorKind::ConnectionAborted.into())
        } else {
            Ok(())
        }
    }
}

impl Relay {
    pub async fn to(target: u16) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let port = listener.local_addr().unwrap().port();
        let state = Arc::new(State::default());
        let shared = Arc::clone(&state);
        let accepting = tokio::spawn(async move {
            while let Ok((client, _)) = listener.accept().await {
                tokio::spawn(forward(client, target, Arc::clone(&shared)));
            }
        });
        Self {
            port,
            state,
            _accepting: AbortOnDropHandle::new(accepting),
        }
    }

    pub fn set_delay_ms(&self, milliseconds: u64) {
        self.state.delay_ms.store(milliseconds, Relaxed);
    }

    /// PUT requests since the last call.
    pub fn take_puts(&self) -> u64 {
        self.state.puts.swap(0, Relaxed)
    }

    /// Closes the connection that carries the byte this far ahead, in either direction.
    pub fn break_after(&self, bytes: u64) {
        self.state.fuse.store(bytes, Relaxed);
    }

    /// Bytes to the provider, headers included, since the last call.
    pub fn take_asked_bytes(&self) -> u64 {
        self.state.asked_bytes.swap(0, Relaxed)
    }

    /// Bytes from the provider, headers included, since the last call.
    pub fn take_answered_bytes(&self) -> u64 {
        self.state.answered_bytes.swap(0, Relaxed)
    }
}

/// Without pipelining, the first bytes after an answer start a request.
async fn forward(mut client: TcpStream, target: u16, state: Arc<State>) -> io::Result<()> {
    let mut server = TcpStream::connect(("127.0.0.1", target)).await?;
    client.set_nodelay(true)?;
    server.set_nodelay(true)?;
    let mut up = vec![0; 256 << 10];
    let mut down = vec![0; 256 << 10];
    let mut answered = true;
    loop {
        tokio::select! {
            read = client.read(&mut up) => {
                let bytes @ [_, ..] = &up[..read?] else { return Ok(()) };
                if std::mem::take(&mut answered) {
                    state.puts.fetch_add(bytes.starts_with(b"PUT ").into(), Relaxed);
                    tokio::time::sleep(Duration::from_millis(state.delay_ms.load(Relaxed))).await;
                }
                state.pass(&state.asked_bytes, bytes)?;
                server.write_all(bytes).await?;
            }
            read = server.read(&mut down) => {
                let bytes @ [_, ..] = &down[..read?] else { return Ok(()) };
                answered = true;
                state.pass(&state.answered_bytes, bytes)?;
                client.write_all(bytes).await?;
            }
        }
    }
}
