//! Decoding from one set of shares, and the cache that keeps such decoders.

use std::{
    collections::HashMap,
    sync::{Arc, PoisonError, RwLock},
};

use strew_schedules::Program;

use crate::{reed_solomon::Recovery, shape::block_len};

/// Turns one particular set of k shares back into stripes.
#[derive(Debug)]
pub struct Decoder {
    k: usize,
    granule: usize,
    method: Method,
}

#[derive(Debug)]
enum Method {
    Xor(Program),
    ReedSolomon(Recovery),
}

impl Decoder {
    pub(crate) fn xor(k: usize, granule: usize, program: Program) -> Self {
        Self {
            k,
            granule,
            method: Method::Xor(program),
        }
    }

    pub(crate) fn reed_solomon(k: usize, granule: usize, recovery: Recovery) -> Self {
        Self {
            k,
            granule,
            method: Method::ReedSolomon(recovery),
        }
    }

    /// What [`Decoder::decode`] runs, if the code is a PPC.
    pub fn program(&self) -> Option<&Program> {
        match &self.method {
            Method::Xor(program) => Some(program),
            Method::ReedSolomon(_) => None,
        }
    }

    /// Overwrites `stripe` with the k blocks that `shares` encode. The shares come in the order
    /// that was given to [`Code::decoder`](crate::Code::decoder).
    ///
    /// # Panics
    /// If the lengths do not fit each other or the granule.
    pub fn decode(&self, shares: &[&[u8]], stripe: &mut [u8]) {
        assert_eq!(shares.len(), self.k, "wrong number of shares");
        let block = block_len(
            stripe.len(),
            self.k,
            self.granule,
            shares.iter().map(|share| share.len()),
        );
        match &self.method {
            _ if block == 0 => {}
            Method::Xor(program) => program.run(shares.iter().copied(), stripe.chunks_mut(block)),
            Method::ReedSolomon(recovery) => recovery.decode(shares, stripe),
        }
    }
}

/// A code's decoders, keyed by their set of shares as a bit mask.
#[derive(Debug, Default)]
pub(crate) struct Cache(RwLock<HashMap<u64, Arc<Decoder>>>);

impl Cache {
    /// Beyond this, an arbitrary decoder is evicted. Reads use only a few sets of shares at a time,
    /// so that is enough.
    const CAPACITY: usize = 256;

    pub(crate) fn get_or_build(
        &self,
        have: &[usize],
        build: impl FnOnce() -> Decoder,
    ) -> Arc<Decoder> {
        let key = have.iter().fold(0, |set, share| set | 1 << share);
        if let Some(decoder) = self
            .0
            .read()
            .unwrap_or_else(PoisonError::into_inner)
            .get(&key)
        {
            return decoder.clone();
        }
        // The decoder is built outside the lock, so that other lookups do not wait for it.
        let decoder = Arc::new(build());
        let mut decoders = self.0.write().unwrap_or_else(PoisonError::into_inner);
        if decoders.len() >= Self::CAPACITY {
            decoders.extract_if(|_, _| true).next();
        }
        decoders.entry(key).or_insert(decoder).clone()
    }
}
