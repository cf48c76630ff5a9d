//! The public face of every family: choose a code, store it, encode, and get a decoder.

use std::sync::Arc;

use strew_schedules::Program;

use crate::{
    Error, Generator, Plan,
    decoder::{Cache, Decoder},
    descriptor::{self, Descriptor},
    format_1,
    ppc::Ppc,
    reed_solomon::{self, ReedSolomon},
    shape::{block_len, check_shape, check_shares},
};

/// A kind of code.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Family {
    /// Privacy-protecting XOR codes, in which no share holds a block as it is. Up to 16 shares, or
    /// 64 if n = k + 1.
    #[default]
    Ppc,
    /// Systematic Reed-Solomon over GF(2^16), for up to 64 shares. Its privacy degree is 0.
    ReedSolomon,
}

/// A k-of-n erasure code.
#[derive(Debug)]
pub struct Code {
    k: usize,
    n: usize,
    kind: Kind,
    decoders: Cache,
}

#[derive(Debug)]
enum Kind {
    Ppc(Ppc),
    ReedSolomon(ReedSolomon),
}

impl Code {
    /// The cheapest known code with at least the given privacy degree. Never searches.
    ///
    /// A PPC's degree defaults to 1 for k < 4 and to 2 from there on. Later releases may choose
    /// other matrices, so store [`Code::to_bytes`] with the shares.
    ///
    /// ```
    /// use strew_codes::{Code, Family};
    ///
    /// let code = Code::new(Family::Ppc, 4, 6, None)?;
    /// assert_eq!(code.privacy(), 2);
    /// assert!(Code::new(Family::ReedSolomon, 4, 6, Some(2)).is_err());
    /// # Ok::<(), strew_codes::Error>(())
    /// ```
    pub fn new(family: Family, k: usize, n: usize, privacy: Option<usize>) -> Result<Self, Error> {
        check_shape(k, n)?;
        let kind = match (family, privacy) {
            (Family::Ppc, _) => Kind::Ppc(Ppc::choose(k, n, privacy)?),
            (Family::ReedSolomon, None | Some(0)) => Kind::ReedSolomon(ReedSolomon::new(k, n)),
            (Family::ReedSolomon, Some(asked)) => return Err(Error::Systematic { asked }),
        };
        Ok(Self {
            k,
            n,
            kind,
            decoders: Cache::default(),
        })
    }

    /// The code that [`Code::new`] gave in the release that wrote format 1. Fails where that did.
    ///
    /// ```
    /// use strew_codes::{Code, Family};
    ///
    /// // Format 1 had only a Cauchy code for this shape.
    /// assert_eq!(Code::of_format_1(Family::Ppc, 5, 8, None)?.privacy(), 4);
    /// assert!(Code::of_format_1(Family::Ppc, 10, 14, None).is_err());
    /// # Ok::<(), strew_codes::Error>(())
    /// ```
    pub fn of_format_1(
        family: Family,
        k: usize,
        n: usize,
        privacy: Option<usize>,
    ) -> Result<Self, Error> {
        match family {
            Family::Ppc => format_1::generator(k, n, privacy).map(Self::from_generator),
            Family::ReedSolomon => Self::new(family, k, n, privacy),
        }
    }

    /// The PPC with this matrix.
    pub fn from_generator(generator: Generator) -> Self {
        Self::from_ppc(Ppc::new(generator))
    }

    fn from_ppc(ppc: Ppc) -> Self {
        Self {
            k: ppc.generator().k(),
            n: ppc.generator().n(),
            kind: Kind::Ppc(ppc),
            decoders: Cache::default(),
        }
    }

    /// Reads what [`Code::to_bytes`] wrote, in this release or an earlier one, and checks that it
    /// is a code.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self, Error> {
        match descriptor::read(bytes)? {
            Descriptor::Ppc { k, n, matrix } => Ppc::restore(k, n, matrix).map(Self::from_ppc),
            Descriptor::ReedSolomon { k, n } => Self::new(Family::ReedSolomon, k, n, None),
        }
    }

    /// A descriptor that holds all it takes to decode the shares, the matrix included. Under 900
    /// bytes.
    pub fn to_bytes(&self) -> Vec<u8> {
        match &self.kind {
            Kind::Ppc(ppc) => descriptor::write_ppc(ppc.generator()),
            Kind::ReedSolomon(_) => descriptor::write_reed_solomon(self.k, self.n),
        }
    }

    /// The number of blocks in a stripe, and of shares needed to decode it.
    pub fn k(&self) -> usize {
        self.k
    }

    /// The number of shares.
    pub fn n(&self) -> usize {
        self.n
    }

    /// The family of the code.
    pub fn family(&self) -> Family {
        match self.kind {
            Kind::Ppc(_) => Family::Ppc,
            Kind::ReedSolomon(_) => Family::ReedSolomon,
        }
    }

    /// The matrix, if this is a PPC.
    pub fn generator(&self) -> Option<&Generator> {
        self.ppc().map(Ppc::generator)
    }

    /// The schedules that this code runs, if it is a PPC.
    pub fn plan(&self) -> Option<Plan> {
        self.ppc().map(Ppc::plan)
    }

    /// What [`Code::encode`] runs, if this is a PPC.
    pub fn program(&self) -> Option<&Program> {
        self.ppc().map(Ppc::encoder)
    }

    fn ppc(&self) -> Option<&Ppc> {
        match &self.kind {
            Kind::Ppc(ppc) => Some(ppc),
            Kind::ReedSolomon(_) => None,
        }
    }

    /// The privacy degree: the largest number t such that no t shares can compute any part of any
    /// block.
    pub fn privacy(&self) -> usize {
        self.generator().map_or(0, Generator::privacy)
    }

    /// A block's length must be a multiple of this: 64 bytes for each row of a share.
    pub fn granule(&self) -> usize {
        self.generator().map_or(reed_solomon::GRANULE, |generator| {
            generator.width() * strew_schedules::LINE
        })
    }

    /// Codes `stripe`, which is k blocks back to back, into n `shares` of one block's length each.
    ///
    /// Runs on the calling thread; stripes are independent, so callers spread them. Buffers that
    /// start at a multiple of 64 are fastest, and those at a multiple of 16 nearly so.
    ///
    /// # Panics
    /// If the lengths do not fit each other or the granule.
    pub fn encode(&self, stripe: &[u8], shares: &mut [&mut [u8]]) {
        assert_eq!(shares.len(), self.n, "wrong number of shares");
        let block = block_len(
            stripe.len(),
            self.k,
            self.granule(),
            shares.iter().map(|share| share.len()),
        );
        match &self.kind {
            _ if block == 0 => {}
            Kind::Ppc(ppc) => ppc.encoder().run(
                stripe.chunks(block),
                shares.iter_mut().map(|share| &mut **share),
            ),
            Kind::ReedSolomon(code) => code.encode(stripe, shares),
        }
    }

    /// The decoder for exactly k shares, given by their ascending indices. Unless its schedule is
    /// compiled in, the first call finds one, in a few milliseconds at most. Up to 256 decoders are
    /// cached.
    ///
    /// ```
    /// use strew_codes::{Code, Family};
    ///
    /// let code = Code::new(Family::ReedSolomon, 2, 4, None)?;
    /// let stripe = [[1; 64], [2; 64]].concat();
    /// let [mut a, mut b, mut c, mut d] = [[0; 64]; 4];
    /// code.encode(&stripe, &mut [&mut a, &mut b, &mut c, &mut d]);
    ///
    /// // Shares 0 and 1 are lost.
    /// let mut decoded = vec![0; stripe.len()];
    /// code.decoder(&[2, 3])?.decode(&[&c, &d], &mut decoded);
    /// assert_eq!(decoded, stripe);
    /// # Ok::<(), strew_codes::Error>(())
    /// ```
    pub fn decoder(&self, have: &[usize]) -> Result<Arc<Decoder>, Error> {
        check_shares(self.k, self.n, have)?;
        Ok(self.decoders.get_or_build(have, || match &self.kind {
            Kind::Ppc(ppc) => Decoder::xor(self.k, self.granule(), ppc.decoder(have)),
            Kind::ReedSolomon(code) => {
                Decoder::reed_solomon(self.k, self.granule(), code.decoder(have))
            }
        }))
    }
}
