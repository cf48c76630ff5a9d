//! Measures [`Code::encode`] and [`Decoder::decode`](crate::Decoder::decode), in GB/s of input.

use std::{
    ops::{Deref, DerefMut},
    thread,
    time::{Duration, Instant},
};

use strew_schedules::LINE;

use crate::{Code, Error};

const MAX_THREADS: usize = 1024;
const MAX_MEMORY_GIB: u128 = 8;

const TRIES: usize = 5;
const WINDOW: Duration = Duration::from_millis(40);

/// The outcome of [`measure`].
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Speed {
    /// The share size that was asked for, rounded up to the code's granule.
    pub share_size: usize,
    /// The GB/s of making all n shares.
    pub encode: f64,
    /// The GB/s of decoding from the last k shares, which is the hardest case for Reed-Solomon.
    pub decode: f64,
}

/// Times encoding and decoding. Each thread codes a stripe of its own, over and over, and at the
/// end what was decoded is compared with that stripe.
pub fn measure(code: &Code, share_size: usize, threads: usize) -> Result<Speed, Error> {
    let k = code.k();
    let n = code.n();
    if share_size == 0 || !(1..=MAX_THREADS).contains(&threads) {
        return Err(Error::Bench(format!(
            "it takes a share size above 0 and 1 to {MAX_THREADS} threads"
        )));
    }
    if share_size as u128 * ((k + n) * threads) as u128 > MAX_MEMORY_GIB << 30 {
        return Err(Error::Bench(format!(
            "it would take over {MAX_MEMORY_GIB} GiB; use smaller shares or fewer threads"
        )));
    }
    let share_size = share_size.next_multiple_of(code.granule());
    let decoder = code.decoder(&Vec::from_iter(n - k..n))?;
    let mut work: Vec<_> = (0..threads)
        .map(|_| Workload::new(k, n, share_size))
        .collect();

    let encoders = work.iter_mut().map(|Workload { stripe, shares }| {
        let mut shares: Vec<_> = shares.iter_mut().map(|share| &mut share[..]).collect();
        move || code.encode(stripe, &mut shares)
    });
    let encode = rate(k * share_size, encoders);
    let decoders = work.iter_mut().map(|Workload { stripe, shares }| {
        let decoder = &decoder;
        let shares: Vec<_> = shares[n - k..].iter().map(|share| &share[..]).collect();
        stripe.fill(0);
        move || decoder.decode(&shares, stripe)
    });
    let decode = rate(k * share_size, decoders);

    let original = Buffer::random(k * share_size, 0);
    if work.iter().any(|work| *work.stripe != *original) {
        return Err(Error::Bench(
            "decoding gave wrong bytes; test this machine's memory, then report a bug".into(),
        ));
    }
    Ok(Speed {
        share_size,
        encode,
        decode,
    })
}

/// The GB/s of all `workers` together, as the best of five tries. Each worker runs on its own
/// thread, and one call of it processes `bytes` bytes.
pub fn rate<W: FnMut() + Send>(bytes: usize, workers: impl IntoIterator<Item = W>) -> f64 {
    let mut workers: Vec<_> = workers.into_iter().collect();
    let mut attempt = || {
        let start = Instant::now();
        let repeat = |worker: &mut W| {
            let mut calls = 0.0;
            while calls == 0.0 || start.elapsed() < WINDOW {
                worker();
                calls += 1.0;
            }
            calls
        };
        let calls = thread::scope(|scope| {
            let threads: Vec<_> = workers
                .iter_mut()
                .map(|worker| scope.spawn(|| repeat(worker)))
                .collect();
            threads
                .into_iter()
                .map(|thread| thread.join().expect("a worker panicked"))
                .sum::<f64>()
        });
        calls * bytes as f64 / start.elapsed().as_secs_f64() / 1e9
    };
    (0..TRIES).map(|_| attempt()).fold(0.0, f64::max)
}

/// A random stripe, and room for its shares.
#[derive(Debug)]
pub struct Workload {
    /// The k blocks, back to back.
    pub stripe: Buffer,
    /// The n shares, each three lines further into its page than the last, so as to use different
    /// cache sets.
    pub shares: Vec<Buffer>,
}

impl Workload {
    /// Allocates the buffers and writes to all of them, so that no measurement pays for page
    /// faults.
    pub fn new(k: usize, n: usize, share_size: usize) -> Self {
        let shares = (1..=n)
            .map(|share| Buffer::random(share_size, 3 * LINE * share))
            .collect();
        Self {
            stripe: Buffer::random(k * share_size, 0),
            shares,
        }
    }
}

/// Bytes at a chosen offset into a page.
#[derive(Debug)]
pub struct Buffer {
    bytes: Vec<u8>,
    start: usize,
}

impl Buffer {
    fn random(len: usize, offset: usize) -> Self {
        const PAGE: usize = 4096;
        let mut bytes = vec![0; len + PAGE];
        let start = offset.wrapping_sub(bytes.as_ptr().addr()) % PAGE;
        bytes.truncate(start + len);
        fastrand::Rng::with_seed(offset as u64).fill(&mut bytes[start..]);
        Self { bytes, start }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[self.start..]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.bytes[self.start..]
    }
}
