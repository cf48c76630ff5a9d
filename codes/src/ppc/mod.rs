//! Privacy-protecting codes: which matrix serves a request, and the programs that run it.

pub(crate) mod cauchy;
pub(crate) mod field;
mod generator;
pub(crate) mod window;

use std::sync::OnceLock;

pub use generator::Generator;
pub(crate) use generator::{MAX_WIDE_SHARES, check_ppc_shape};
use strew_schedules::{Program, Schedule};

use crate::Error;

#[derive(Debug)]
pub(crate) struct Ppc {
    generator: Generator,
    /// Built on first use: a code that was read from an old pack only decodes.
    encoder: OnceLock<Program>,
}

impl Ppc {
    pub(crate) fn choose(k: usize, n: usize, privacy: Option<usize>) -> Result<Self, Error> {
        let least = least_privacy(k, n, privacy)?;
        let matrix = if n == k + 1 && window::privacy(k) >= least { window::matrix(k) } else { cauchy::matrix(k, n) };
        Generator::new(k, n, matrix).map(Self::new)
    }

    pub(crate) fn new(generator: Generator) -> Self {
        Self { generator, encoder: OnceLock::new() }
    }

    pub(crate) fn generator(&self) -> &Generator {
        &self.generator
    }

    pub(crate) fn encoder(&self) -> &Program {
        self.encoder.get_or_init(|| Program::new(&Schedule::quick(self.generator.matrix()), self.generator.width()))
    }

    /// `have` is k ascending shares.
    pub(crate) fn decoder(&self, have: &[usize]) -> Program {
        let inverse = self.generator.inverse(have).expect("any k shares of a generator decode");
        Program::new(&Schedule::quick(&inverse), self.generator.width())
    }
}

/// The degree that a request comes to, if some k-of-n PPC has it. Never 0: that would not be a PPC.
pub(crate) fn least_privacy(k: usize, n: usize, privacy: Option<usize>) -> Result<usize, Error> {
    check_ppc_shape(k, n)?;
    let asked = privacy.unwrap_or(if k < 4 { 1 } else { 2 }).max(1);
    let most = if n > MAX_WIDE_SHARES { window::privacy(k) } else { k - 1 };
    if asked > most { Err(Error::Privacy { k, n, asked, most }) } else { Ok(asked) }
}
