//! The tables that the build script makes of the catalogue's two files.

use strew_schedules::{Cursor, Kernel, Matrix, Program, Schedule, Unrolled};

use crate::{Generator, Plan};

pub(super) static COMPILED: &[Entry] = include!(concat!(env!("OUT_DIR"), "/catalogue.rs"));
pub(super) static EXTENDED: &[Entry] = include!(concat!(env!("OUT_DIR"), "/extended.rs"));

/// One code of the catalogue.
#[derive(Debug)]
pub(crate) struct Entry {
    k: usize,
    n: usize,
    privacy: usize,
    rows: &'static [u128],
    encode: Stored,
    /// One schedule for each set of k shares, in lexicographic order. Empty in `extended.txt`.
    decode: &'static [Stored],
}

/// One schedule of an entry.
#[derive(Debug)]
struct Stored {
    /// The shares that the schedule decodes. Empty for the schedule that encodes.
    have: &'static [usize],
    optimal: bool,
    steps: &'static [[usize; 2]],
    outputs: &'static [usize],
    kernel: Option<Kernel>,
}

impl Entry {
    /// Every entry, in the order of preference.
    pub(crate) fn all() -> impl Iterator<Item = &'static Self> {
        COMPILED.iter().chain(EXTENDED)
    }

    /// The entry with exactly this matrix.
    pub(crate) fn of(k: usize, n: usize, matrix: &Matrix) -> Option<&'static Self> {
        Self::all().find(|entry| {
            (entry.k, entry.n, entry.rows) == (k, n, matrix.rows())
                && entry.columns() == matrix.columns()
        })
    }

    /// Whether this is a k-of-n code with at least this privacy degree.
    pub(crate) fn fits(&self, k: usize, n: usize, privacy: usize) -> bool {
        (self.k, self.n) == (k, n) && self.privacy >= privacy
    }

    pub(crate) fn generator(&self) -> Generator {
        let matrix =
            Matrix::new(self.columns(), self.rows.to_vec()).expect("tests verify the catalogue");
        Generator::trusted(self.k, self.n, matrix, self.privacy)
    }

    pub(crate) fn plan(&self) -> Plan {
        let plan = Plan::new(self.generator(), self.schedule(&self.encode));
        if self.decode.is_empty() {
            return plan;
        }
        let decode = self.decode.iter().map(|stored| self.schedule(stored));
        plan.with_decode(decode.collect())
    }

    pub(crate) fn encoder(&self) -> Program {
        self.program(&self.encode)
    }

    /// The program that decodes `have`, if the entry has its schedule.
    pub(crate) fn decoder(&self, have: &[usize]) -> Option<Program> {
        let stored = self.decode.iter().find(|stored| stored.have == have)?;
        Some(self.program(stored))
    }

    fn width(&self) -> usize {
        self.rows.len() / self.n
    }

    fn columns(&self) -> usize {
        self.k * self.width()
    }

    fn program(&self, stored: &Stored) -> Program {
        match stored.kernel {
            Some(kernel) => Program::unrolled(kernel),
            None => Program::new(&self.schedule(stored), self.width()),
        }
    }

    fn schedule(&self, stored: &Stored) -> Schedule {
        Schedule::new(
            self.columns(),
            stored.steps.to_vec(),
            stored.outputs.to_vec(),
            stored.optimal,
        )
        .expect("tests verify the catalogue")
    }
}
