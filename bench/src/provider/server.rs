//! A provider's listener, with a thread for each connection, and its record of requests.

use std::{
    io::{BufReader, Write},
    net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream},
    sync::{Arc, Weak},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use parking_lot::Mutex;
use socket2::{Domain, Socket, Type};

use super::{
    bucket::{Bucket, Class},
    http::{Request, Response},
    line::Link,
};

pub const RETRY_AFTER: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
pub enum Behaviour {
    Normal,
    /// Answers PUTs with 403.
    RefusesWrites,
    /// Answers everything with 429 and [`RETRY_AFTER`].
    Throttles,
    /// Answers everything with 401.
    Unauthorized,
}

/// A request whose head has arrived.
#[derive(Clone)]
pub struct Record {
    pub arrived: Instant,
    pub class: Class,
    pub key: String,
    /// The status of the response, and when that had reached the client, but for its body.
    pub answer: Option<(u16, Instant)>,
    /// Bytes of the response's body that have been sent.
    pub sent: u64,
}

/// A running provider. Dropping it closes its port.
pub struct Provider {
    pub port: u16,
    state: Option<Arc<State>>,
}

struct State {
    round_trip: Duration,
    link: Arc<Link>,
    behaviour: Mutex<Behaviour>,
    bucket: Mutex<Bucket>,
    records: Mutex<Vec<Record>>,
}

impl Provider {
    pub fn start(round_trip: Duration, link: &Arc<Link>) -> Result<Self> {
        let listener = listen(link.up.is_limited()).context("cannot listen on loopback")?;
        let port = listener.local_addr()?.port();
        let state = Arc::new(State {
            round_trip,
            link: link.clone(),
            behaviour: Mutex::new(Behaviour::Normal),
            bucket: Mutex::default(),
            records: Mutex::default(),
        });
        let weak = Arc::downgrade(&state);
        thread::spawn(move || accept(&listener, &weak));
        Ok(Self {
            port,
            state: Some(state),
        })
    }

    pub fn behave(&self, behaviour: Behaviour) {
        *self.state().behaviour.lock() = behaviour;
    }

    /// The requests that have arrived since `start`.
    pub fn records_since(&self, start: Instant) -> Vec<Record> {
        let records = self.state().records.lock();
        let since = records.iter().filter(|record| record.arrived >= start);
        since.cloned().collect()
    }

    pub fn size_of(&self, key: &str) -> Option<u64> {
        self.state().bucket.lock().size_of(key)
    }

    fn state(&self) -> &State {
        self.state.as_ref().expect("only `drop` takes the state")
    }
}

impl Drop for Provider {
    fn drop(&mut self) {
        self.state = None;
        // A connection wakes the listener, which then finds the state gone.
        let _ = TcpStream::connect((Ipv4Addr::LOCALHOST, self.port));
    }
}

/// With loopback's large packets and buffers, the kernel would take megabytes from a sender at
/// once, and hide a slow uplink from it. So a `narrow` listener has those of an ordinary line.
fn listen(narrow: bool) -> std::io::Result<TcpListener> {
    let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
    if narrow {
        socket.set_tcp_mss(1460)?;
        socket.set_recv_buffer_size(32 << 10)?;
    }
    socket.bind(&SocketAddr::from((Ipv4Addr::LOCALHOST, 0)).into())?;
    socket.listen(1024)?;
    Ok(socket.into())
}

fn accept(listener: &TcpListener, state: &Weak<State>) {
    for stream in listener.incoming().flatten() {
        if state.strong_count() == 0 {
            return;
        }
        let state = state.clone();
        // An error is a client that has gone.
        thread::spawn(move || serve(stream, &state).ok());
    }
}

fn serve(stream: TcpStream, state: &Weak<State>) -> Result<()> {
    stream.set_nodelay(true)?;
    let link = state.upgrade().context("stopped")?.link.clone();
    let mut connection = BufReader::new(stream);
    loop {
        let request = Request::read_head(&mut connection, &link.up)?;
        let state = state.upgrade().context("stopped")?;
        state.exchange(request, &mut connection)?;
    }
}

impl State {
    fn exchange(&self, mut request: Request, connection: &mut BufReader<TcpStream>) -> Result<()> {
        let class = Class::of(&request);
        let index = {
            let mut records = self.records.lock();
            records.push(Record {
                arrived: Instant::now(),
                class,
                key: request.key.clone(),
                answer: None,
                sent: 0,
            });
            records.len() - 1
        };
        if request.header("expect").is_some() {
            let stream = connection.get_mut();
            stream.write_all(b"HTTP/1.1 100 Continue\r\n\r\n")?;
        }
        request.read_body(connection, &self.link.up)?;
        let with_body = request.method != "HEAD";

        thread::sleep(self.round_trip / 2);
        let behaviour = *self.behaviour.lock();
        let response = match behaviour {
            Behaviour::RefusesWrites if class == Class::Put => Response::error(403, "AccessDenied"),
            Behaviour::Normal | Behaviour::RefusesWrites => self.bucket.lock().answer(request),
            Behaviour::Throttles => {
                Response::error(429, "SlowDown").with("Retry-After", RETRY_AFTER.as_secs())
            }
            Behaviour::Unauthorized => Response::error(401, "Unauthorized"),
        };
        thread::sleep(self.round_trip / 2);

        self.records.lock()[index].answer = Some((response.status, Instant::now()));
        let sent = |bytes| self.records.lock()[index].sent += bytes as u64;
        response.write(with_body, connection.get_mut(), &self.link.down, sent)
    }
}
