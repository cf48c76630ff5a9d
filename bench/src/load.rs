//! Clients that each send a request as soon as their last is answered, and what they saw.

use std::{
    ops::Range,
    sync::atomic::{AtomicU64, Ordering},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use clap::ValueEnum;

use crate::{
    client::Client,
    data,
    process::{Server, cpu_seconds},
};

pub const MIB: u64 = 1 << 20;

/// Objects of one size, numbered from 0.
#[derive(Clone, Copy)]
pub struct Set {
    pub name: &'static str,
    pub size: u64,
}

impl Set {
    pub fn put(self, client: &mut Client, number: u64) -> Result<()> {
        client.put(&data::key(self.name, number), self.size, &|| Ok(()))
    }

    pub fn get(self, client: &mut Client, number: u64) -> Result<()> {
        client.get(&data::key(self.name, number), self.size, &|| Ok(()))
    }

    pub fn put_all(self, server: &Server, clients: usize, numbers: Range<u64>) -> Result<Sample> {
        drive(
            server,
            clients,
            numbers,
            Duration::MAX,
            self.size,
            |client, number| self.put(client, number),
        )
    }

    pub fn get_all(self, server: &Server, clients: usize, numbers: Range<u64>) -> Result<Sample> {
        drive(
            server,
            clients,
            numbers,
            Duration::MAX,
            self.size,
            |client, number| self.get(client, number),
        )
    }
}

/// The four standard loads.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Load {
    PutLarge,
    GetLarge,
    PutSmall,
    GetSmall,
}

impl Load {
    pub fn is_large(self) -> bool {
        matches!(self, Self::PutLarge | Self::GetLarge)
    }

    fn is_put(self) -> bool {
        matches!(self, Self::PutLarge | Self::PutSmall)
    }

    pub fn title(self) -> String {
        let method = if self.is_put() { "PUT" } else { "GET" };
        format!(
            "{method} {} x{}",
            if self.is_large() { "32 MiB" } else { "4 KiB" },
            self.clients()
        )
    }

    fn clients(self) -> usize {
        if self.is_large() { 4 } else { 32 }
    }

    fn set(self) -> Set {
        Set {
            name: ["put-large", "get-large", "put-small", "get-small"][self as usize],
            size: self.size(),
        }
    }

    fn size(self) -> u64 {
        if self.is_large() { 32 * MIB } else { 4096 }
    }

    /// The number of objects that are written before the clock starts.
    fn prepared(self) -> u64 {
        match self {
            Self::PutLarge => 4,
            Self::GetLarge => 8,
            Self::PutSmall => 256,
            Self::GetSmall => 1024,
        }
    }

    /// Writes what a GET load reads, and warms the server up.
    pub fn prepare(self, server: &Server) -> Result<()> {
        self.set()
            .put_all(server, self.clients(), 0..self.prepared())?;
        if self.is_put() {
            Ok(())
        } else {
            self.read_once(server)
        }
    }

    pub fn read_once(self, server: &Server) -> Result<()> {
        self.set()
            .get_all(server, self.clients(), 0..self.prepared())
            .map(drop)
    }

    /// Runs the load on a prepared server. Every PUT has new content, so a PUT load may run only
    /// once on a store.
    pub fn run(self, server: &Server, time: Duration) -> Result<Sample> {
        let set = self.set();
        let prepared = self.prepared();
        drive(
            server,
            self.clients(),
            prepared..u64::MAX / 2,
            time,
            set.size,
            |client, number| {
                if self.is_put() {
                    set.put(client, number)
                } else {
                    set.get(client, number % prepared)
                }
            },
        )
    }
}

/// One timed run.
pub struct Sample {
    /// The latency of every request, in ascending order.
    latencies: Vec<Duration>,
    request_bytes: u64,
    pub seconds: f64,
    server_cpu: f64,
    client_cpu: f64,
}

impl Sample {
    pub fn requests_a_second(&self) -> f64 {
        self.latencies.len() as f64 / self.seconds
    }

    pub fn megabytes_a_second(&self) -> f64 {
        self.requests_a_second() * self.request_bytes as f64 / 1e6
    }

    /// MB/s for large objects, requests a second for small ones.
    pub fn rate(&self) -> f64 {
        if self.request_bytes >= MIB {
            self.megabytes_a_second()
        } else {
            self.requests_a_second()
        }
    }

    /// The server's CPU seconds a GB for large objects, its CPU microseconds a request for small
    /// ones.
    pub fn cost(&self) -> f64 {
        self.server_cpu / self.seconds / self.rate()
            * if self.request_bytes >= MIB { 1e3 } else { 1e6 }
    }

    pub fn milliseconds(&self, percentile: usize) -> f64 {
        self.latencies
            .get(self.latencies.len() * percentile / 100)
            .map_or(f64::NAN, |time| time.as_secs_f64() * 1e3)
    }

    /// How much of one core the load generator took.
    pub fn client_cores(&self) -> f64 {
        self.client_cpu / self.seconds
    }
}

/// Hands out `numbers` to `clients` until either they or the `time` run out. Any failed request
/// fails the run.
pub fn drive(
    server: &Server,
    clients: usize,
    numbers: Range<u64>,
    time: Duration,
    request_bytes: u64,
    request: impl Fn(&mut Client, u64) -> Result<()> + Sync,
) -> Result<Sample> {
    let cpu = || anyhow::Ok((cpu_seconds(server.id())?, cpu_seconds(std::process::id())?));
    let next = AtomicU64::new(numbers.start);
    let before = cpu()?;
    let start = Instant::now();
    let work = || {
        let mut client = Client::new(server.port);
        let mut latencies = Vec::new();
        loop {
            let number = next.fetch_add(1, Ordering::Relaxed);
            let sent = Instant::now();
            if number >= numbers.end || sent - start >= time {
                return anyhow::Ok(latencies);
            }
            request(&mut client, number)
                .inspect_err(|_| next.store(numbers.end, Ordering::Relaxed))?;
            latencies.push(sent.elapsed());
        }
    };
    let mut latencies = server.blame(in_parallel(clients, |_| work()))?.concat();
    let seconds = start.elapsed().as_secs_f64();
    let after = cpu()?;
    latencies.sort_unstable();
    Ok(Sample {
        latencies,
        request_bytes,
        seconds,
        server_cpu: after.0 - before.0,
        client_cpu: after.1 - before.1,
    })
}

pub fn in_parallel<T: Send>(
    threads: usize,
    work: impl Fn(usize) -> Result<T> + Sync,
) -> Result<Vec<T>> {
    let work = &work;
    thread::scope(|scope| {
        let threads: Vec<_> = (0..threads)
            .map(|index| scope.spawn(move || work(index)))
            .collect();
        threads
            .into_iter()
            .map(|thread| thread.join().expect("a client panicked"))
            .collect()
    })
}
