//! The codes that ship ready-made, each schedule compiled to run in registers.
//!
//! `catalogue.txt` is the [`text`] of what the [`requests`] find, and the build script turns it
//! into the table here.

use strew_schedules::{Cursor, Kernel, Matrix, Schedule, Unrolled};

use crate::{Generator, Plan, search::Request};

/// Each code as k, n and the least privacy degree. Among entries of one shape the cheapest comes
/// first.
const WANTED: [(usize, usize, usize); 15] = [
    (2, 3, 1),
    (2, 4, 1),
    (2, 5, 1),
    (3, 4, 1),
    (3, 4, 2),
    (3, 5, 1),
    (3, 5, 2),
    (3, 6, 1),
    (4, 5, 1),
    (4, 5, 2),
    (4, 6, 2),
    (5, 6, 2),
    (6, 7, 2),
    (6, 9, 2),
    (7, 8, 2),
];

const EFFORT: u32 = 4;

const HEADER: &str = "\
# Written by `strew codes search > codes/catalogue.txt`.
#
# A share is its rows; the leftmost digit is part 0 of block 0. In a schedule, values are numbered \
                      inputs first and
# then one for each step A^B, and the outputs follow the arrow. A decode schedule reads the shares \
                      in its brackets.
";

static ENTRIES: &[Entry] = include!(concat!(env!("OUT_DIR"), "/catalogue.rs"));

/// One code of the catalogue.
#[derive(Debug)]
pub(crate) struct Entry {
    k: usize,
    n: usize,
    rows: &'static [u128],
    pub(crate) encode: Compiled,
    /// One schedule for each set of k shares, in lexicographic order.
    pub(crate) decode: &'static [Compiled],
}

/// One schedule, both as data and as a kernel.
#[derive(Debug)]
pub(crate) struct Compiled {
    /// The shares that the schedule decodes. Empty for the schedule that encodes.
    pub(crate) have: &'static [usize],
    optimal: bool,
    steps: &'static [[usize; 2]],
    outputs: &'static [usize],
    pub(crate) kernel: Kernel,
}

impl Entry {
    /// The entry with exactly this matrix.
    pub(crate) fn of(generator: &Generator) -> Option<&'static Self> {
        let wanted = (generator.k(), generator.n(), generator.matrix().rows());
        ENTRIES
            .iter()
            .find(|entry| (entry.k, entry.n, entry.rows) == wanted)
    }

    fn generator(&self) -> Generator {
        let matrix = Matrix::new(self.rows.len() / self.n * self.k, self.rows.to_vec()).ok();
        matrix
            .and_then(|matrix| Generator::new(self.k, self.n, matrix).ok())
            .expect("tests verify the catalogue")
    }

    pub(crate) fn plan(&self) -> Plan {
        let generator = self.generator();
        let inputs = generator.matrix().columns();
        let schedule = |stored: &Compiled| {
            Schedule::new(
                inputs,
                stored.steps.to_vec(),
                stored.outputs.to_vec(),
                stored.optimal,
            )
            .expect("tests verify the catalogue")
        };
        Plan::new(
            generator,
            schedule(&self.encode),
            self.decode.iter().map(schedule).collect(),
        )
    }
}

/// The cheapest k-of-n entry with at least this privacy degree.
pub(crate) fn find(k: usize, n: usize, privacy: usize) -> Option<Generator> {
    let same_shape = ENTRIES.iter().filter(|entry| (entry.k, entry.n) == (k, n));
    same_shape
        .map(Entry::generator)
        .find(|generator| generator.privacy() >= privacy)
}

/// Every code of the catalogue, with its schedules.
///
/// ```
/// let plan = strew_codes::catalogue::plans().next().unwrap();
/// assert!(plan.encode().computes(plan.generator().matrix()));
/// ```
pub fn plans() -> impl Iterator<Item = Plan> {
    ENTRIES.iter().map(Entry::plan)
}

/// The search that finds each code of the catalogue. All together take about half a minute.
pub fn requests() -> impl Iterator<Item = Request> {
    WANTED.into_iter().map(|(k, n, privacy)| Request {
        privacy: Some(privacy),
        effort: EFFORT,
        ..Request::new(k, n)
    })
}

/// The text of `catalogue.txt` for these codes.
pub fn text(plans: &[Plan]) -> String {
    plans
        .iter()
        .fold(HEADER.to_owned(), |text, plan| format!("{text}\n{plan}"))
}
