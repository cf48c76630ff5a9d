//! Privacy-protecting codes: which matrix serves a request, and the programs that run it.

use std::sync::OnceLock;

use strew_schedules::{Matrix, Program, Schedule};

use crate::{
    Error, Generator, Plan,
    catalogue::Entry,
    construction::{cauchy, least_privacy, window},
};

#[derive(Debug)]
pub(crate) struct Ppc {
    generator: Generator,
    /// The stored schedules, if the matrix is in the catalogue.
    entry: Option<&'static Entry>,
    /// Built on first use, because a code that was read from a stored pack is used only to decode.
    encoder: OnceLock<Program>,
}

impl Ppc {
    pub(crate) fn choose(k: usize, n: usize, privacy: Option<usize>) -> Result<Self, Error> {
        let least = least_privacy(k, n, privacy)?;
        let generator = match Entry::all().find(|entry| entry.fits(k, n, least)) {
            Some(entry) => entry.generator(),
            None if n == k + 1 && window::privacy(k) >= least => {
                Generator::new(k, n, window::matrix(k))?
            }
            None => cauchy::generator(k, n),
        };
        Ok(Self::new(generator))
    }

    /// The code with a matrix that was stored. Any but a shipped matrix is checked in full.
    pub(crate) fn restore(k: usize, n: usize, matrix: Matrix) -> Result<Self, Error> {
        let shipped = Entry::of(k, n, &matrix)
            .map(Entry::generator)
            .or_else(|| cauchy::recognize(k, n, &matrix));
        let generator = match shipped {
            Some(generator) => generator,
            None => Generator::new(k, n, matrix)?,
        };
        Ok(Self::new(generator))
    }

    pub(crate) fn new(generator: Generator) -> Self {
        Self {
            entry: Entry::of(generator.k(), generator.n(), generator.matrix()),
            generator,
            encoder: OnceLock::new(),
        }
    }

    pub(crate) fn generator(&self) -> &Generator {
        &self.generator
    }

    pub(crate) fn plan(&self) -> Plan {
        match self.entry {
            Some(entry) => entry.plan(),
            None => Plan::new(self.generator.clone(), self.find_encode()),
        }
    }

    pub(crate) fn encoder(&self) -> &Program {
        self.encoder.get_or_init(|| match self.entry {
            Some(entry) => entry.encoder(),
            None => Program::new(&self.find_encode(), self.generator.width()),
        })
    }

    /// The program that decodes `have`, which must be k share indices in ascending order.
    pub(crate) fn decoder(&self, have: &[usize]) -> Program {
        let stored = self.entry.and_then(|entry| entry.decoder(have));
        stored.unwrap_or_else(|| {
            let schedule = self.generator.find_decode(have);
            Program::new(&schedule, self.generator.width())
        })
    }

    fn find_encode(&self) -> Schedule {
        Schedule::two_way(self.generator.matrix())
    }
}
