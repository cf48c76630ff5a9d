//! Privacy-protecting codes: which matrix serves a request, and the programs that run it.

use std::sync::OnceLock;

use strew_schedules::{Program, Schedule};

use crate::{
    Error, Generator, Plan,
    catalogue::{self, Entry},
    construction::{cauchy, least_privacy, window},
};

#[derive(Debug)]
pub(crate) struct Ppc {
    generator: Generator,
    /// The compiled kernels, if the matrix is in the catalogue.
    entry: Option<&'static Entry>,
    /// Built on first use, because a code that was read from a stored pack is used only to decode.
    encoder: OnceLock<Program>,
}

impl Ppc {
    pub(crate) fn choose(k: usize, n: usize, privacy: Option<usize>) -> Result<Self, Error> {
        let least = least_privacy(k, n, privacy)?;
        let generator = match catalogue::find(k, n, least) {
            Some(generator) => generator,
            None if n == k + 1 && window::privacy(k) >= least => {
                Generator::new(k, n, window::matrix(k))?
            }
            None => Generator::new(k, n, cauchy::matrix(k, n))?,
        };
        Ok(Self::new(generator))
    }

    pub(crate) fn new(generator: Generator) -> Self {
        Self {
            entry: Entry::of(&generator),
            generator,
            encoder: OnceLock::new(),
        }
    }

    pub(crate) fn generator(&self) -> &Generator {
        &self.generator
    }

    pub(crate) fn plan(&self) -> Plan {
        self.entry.map_or_else(
            || Plan::build(self.generator.clone(), Schedule::quick),
            Entry::plan,
        )
    }

    pub(crate) fn encoder(&self) -> &Program {
        self.encoder.get_or_init(|| match self.entry {
            Some(entry) => Program::unrolled(entry.encode.kernel),
            None => Program::new(
                &Schedule::quick(self.generator.matrix()),
                self.generator.width(),
            ),
        })
    }

    /// The program that decodes `have`, which must be k share indices in ascending order.
    pub(crate) fn decoder(&self, have: &[usize]) -> Program {
        match self
            .entry
            .and_then(|entry| entry.decode.iter().find(|compiled| compiled.have == have))
        {
            Some(compiled) => Program::unrolled(compiled.kernel),
            None => Program::new(
                &Schedule::quick(&self.generator.inverse(have)),
                self.generator.width(),
            ),
        }
    }
}
