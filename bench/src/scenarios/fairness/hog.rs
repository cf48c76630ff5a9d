//! A user with many transfers that hardly move. One thread drives them all.

use std::{
    io::{ErrorKind, Read, Write},
    net::{Ipv4Addr, SocketAddr, TcpStream},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::{self, JoinHandle},
    time::Duration,
};

use anyhow::{Result, anyhow};
use socket2::{Domain, Socket, Type};

use crate::{
    arguments::Habit,
    client::{Client, OTHER_USER},
    data,
    load::MIB,
};

const OBJECT: &str = "film";
/// What an upload sends at once, before it pauses or crawls. It declares a gibibyte.
const BURST: usize = 300 << 10;
/// A crawling transfer moves this much in each step: 8 KiB a second.
const CRAWL: usize = 2 << 10;
const STEP: Duration = Duration::from_millis(250);
/// The transfers are driven in this many groups, so that a step's work is spread out.
const GROUPS: usize = 25;
const STREAMS_PER_CONNECTION: usize = 100;

pub struct Hog {
    is_done: Arc<AtomicBool>,
    driver: JoinHandle<usize>,
}

impl Hog {
    /// Stores the object that the downloads ask for.
    pub fn prepare(port: u16) -> Result<()> {
        let mut client = Client::of(&OTHER_USER, port);
        client.create_bucket()?;
        client.put(OBJECT, 32 * MIB, &|| Ok(()))
    }

    pub fn start(port: u16, habit: Habit, count: usize) -> Result<Self> {
        let each = match habit {
            Habit::UnreadHttp2 => STREAMS_PER_CONNECTION,
            _ => 1,
        };
        let open = |number| Transfers::open(port, habit, number);
        let mut all = (0..count / each).map(open).collect::<Result<Vec<_>>>()?;
        let is_done = Arc::new(AtomicBool::new(false));
        let stop = is_done.clone();
        let driver = thread::spawn(move || {
            for group in (0..GROUPS).cycle().take_while(|_| !stop.load(Relaxed)) {
                let due = all.iter_mut().skip(group).step_by(GROUPS);
                due.for_each(Transfers::step);
                thread::sleep(STEP / GROUPS as u32);
            }
            all.iter_mut().map(Transfers::count_open).sum()
        });
        Ok(Self { is_done, driver })
    }

    /// Closes the transfers, and returns how many the gateway had neither refused nor ended.
    pub fn stop(self) -> Result<usize> {
        self.is_done.store(true, Relaxed);
        self.driver.join().map_err(|_| anyhow!("the hog panicked"))
    }
}

/// The transfers of one connection.
struct Transfers {
    stream: TcpStream,
    habit: Habit,
    key: String,
    sent: usize,
    /// The start of what the gateway has sent.
    answer: Vec<u8>,
    is_closed: bool,
}

impl Transfers {
    fn open(port: u16, habit: Habit, number: usize) -> Result<Self> {
        let socket = Socket::new(Domain::IPV4, Type::STREAM, None)?;
        // As small as a phone's on a bad network. On loopback it would hide megabytes.
        socket.set_recv_buffer_size(32 << 10)?;
        socket.connect(&SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into())?;
        let mut stream = TcpStream::from(socket);
        let key = format!("upload-{number}");
        let host = format!("127.0.0.1:{port}");
        let head = |method, key, length: u64| {
            let target = OTHER_USER.target(method, &host, key);
            format!(
                "{method} {target} HTTP/1.1\r\nHost: {host}\r\nContent-Length: {length}\r\n\r\n"
            )
        };
        stream.write_all(&match habit {
            Habit::PausedUploads | Habit::CrawlingUploads => head("PUT", &key, 1 << 30).into(),
            Habit::UnreadDownloads | Habit::CrawlingDownloads => head("GET", OBJECT, 0).into(),
            Habit::UnreadHttp2 => http2_requests(&host, &OTHER_USER.target("GET", &host, OBJECT)),
        })?;
        stream.set_nonblocking(true)?;
        let mut transfers = Self {
            stream,
            habit,
            key,
            sent: 0,
            answer: Vec::new(),
            is_closed: false,
        };
        transfers.step();
        Ok(transfers)
    }

    fn step(&mut self) {
        match self.habit {
            Habit::PausedUploads | Habit::CrawlingUploads if self.sent < BURST => {
                while self.sent < BURST && self.send((BURST - self.sent).min(data::BLOCK)) {}
            }
            Habit::CrawlingUploads => drop(self.send(CRAWL)),
            Habit::CrawlingDownloads => drop(self.receive(CRAWL)),
            _ => {}
        }
    }

    /// Returns whether anything was sent.
    fn send(&mut self, most: usize) -> bool {
        let mut block = vec![0; most];
        data::fill(&self.key, self.sent as u64, &mut block);
        let sent = self.stream.write(&block).unwrap_or(0);
        self.sent += sent;
        sent > 0
    }

    /// Returns whether anything was received.
    fn receive(&mut self, most: usize) -> bool {
        let mut block = vec![0; most];
        match self.stream.read(&mut block) {
            Ok(received @ 1..) => {
                if self.answer.len() < 16 || self.habit == Habit::UnreadHttp2 {
                    self.answer.extend(&block[..received]);
                }
                return true;
            }
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            Ok(0) | Err(_) => self.is_closed = true,
        }
        false
    }

    fn count_open(&mut self) -> usize {
        while self.receive(CRAWL) && self.habit == Habit::UnreadHttp2 {}
        match self.habit {
            _ if self.is_closed => 0,
            Habit::UnreadHttp2 => count_http2_successes(&self.answer),
            Habit::PausedUploads | Habit::CrawlingUploads => self.answer.is_empty().into(),
            _ => self.answer.starts_with(b"HTTP/1.1 200").into(),
        }
    }
}

const HEADERS: u8 = 1;
const SETTINGS: u8 = 4;

fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    let length = (payload.len() as u32).to_be_bytes();
    [&length[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// The start of a connection that GETs `target` on many streams, and never widens a window.
fn http2_requests(host: &str, target: &str) -> Vec<u8> {
    const END_STREAM_AND_HEADERS: u8 = 5;
    // In HPACK's static table, 2 is GET, 6 is http, and 1 and 4 name the authority and the path.
    let mut block = vec![0x82, 0x86];
    for (name, value) in [(1, host), (4, target)] {
        block.push(name);
        match value.len().checked_sub(127) {
            None => block.push(value.len() as u8),
            Some(rest) => block.extend([127, rest as u8 | 128, (rest >> 7) as u8]),
        }
        block.extend(value.bytes());
    }
    let mut bytes = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".to_vec();
    bytes.extend(frame(SETTINGS, 0, 0, &[]));
    for stream in (1..).step_by(2).take(STREAMS_PER_CONNECTION) {
        bytes.extend(frame(HEADERS, END_STREAM_AND_HEADERS, stream, &block));
    }
    bytes
}

fn count_http2_successes(mut frames: &[u8]) -> usize {
    const STATUS_200: u8 = 0x88;
    let mut count = 0;
    while let [a, b, c, kind, _, _, _, _, _, ref rest @ ..] = *frames {
        count += usize::from(kind == HEADERS && rest.first() == Some(&STATUS_200));
        let length = u32::from_be_bytes([0, a, b, c]) as usize;
        frames = rest.get(length..).unwrap_or_default();
    }
    count
}
