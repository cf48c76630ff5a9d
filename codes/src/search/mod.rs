//! The search for the PPC with the cheapest encode plus mean decode, counted in scheduled XORs.
//!
//! It is a seeded local search: the same request always gives the same code, but no code is proven
//! the cheapest.

mod anneal;
mod bases;
mod paper;

use anneal::Goal;
use bases::Bases;
use fastrand::Rng;
pub use paper::paper_codes;
use strew_schedules::{Matrix, Schedule};

use crate::{
    Error, Generator, Plan,
    construction::{cauchy, field::Field, least_privacy, window},
    shape::MAX_WIDE_SHARES,
};

/// The kind of matrix to look for.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
pub enum Form {
    /// Whatever is cheapest, with as few rows a share as reach the privacy degree.
    #[default]
    Any,
    /// The form of Jin et al.: n = k+1, one row a share, and at least three blocks in every row.
    Paper,
    /// The construction for any k with n = k+1 whose privacy degree is floor(k/2) - 1.
    Window,
    /// A Cauchy matrix written out as bits, with privacy degree k-1.
    Cauchy,
}

/// What to search for.
#[derive(Debug, Clone)]
pub struct Request {
    /// The shares needed.
    pub k: usize,
    /// The shares made.
    pub n: usize,
    /// The least privacy degree. The default is that of [`Code::new`](crate::Code::new).
    pub privacy: Option<usize>,
    /// The kind of matrix.
    pub form: Form,
    /// Rounds of search, of a second or two each.
    pub effort: u32,
    /// Seeds the random choices. Another seed may find another code.
    pub seed: u64,
}

impl Request {
    /// A short search for any k-of-n code.
    pub fn new(k: usize, n: usize) -> Self {
        Self {
            k,
            n,
            privacy: None,
            form: Form::Any,
            effort: 2,
            seed: 0,
        }
    }
}

/// How far a search has come.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Progress {
    /// A round has ended.
    Matrices {
        /// The number of rows in a share that is being tried.
        width: usize,
        /// Rounds done at this width, out of [`Request::effort`].
        done: u32,
        /// The estimated XORs of the best code so far.
        xors: Option<f64>,
    },
    /// The matrix is chosen, and one more of its schedules is done.
    Schedules {
        /// Schedules done.
        done: usize,
        /// Schedules in all: one to encode, and one to decode each set of k shares.
        total: usize,
    },
}

/// Finds a code, then the best schedules for it.
///
/// ```
/// use strew_codes::Code;
/// use strew_codes::search::{self, Form, Request};
///
/// let plan = search::run(&Request { form: Form::Window, ..Request::new(4, 5) }, |_progress| {})?;
/// assert_eq!(Code::from_generator(plan.generator().clone()).privacy(), 1);
/// # Ok::<(), strew_codes::Error>(())
/// ```
pub fn run(request: &Request, mut progress: impl FnMut(Progress)) -> Result<Plan, Error> {
    let generator = find_matrix(request, &mut progress)?;
    let mut done = 0;
    let total = 1 + generator.share_sets().count();
    Ok(Plan::build(generator, |matrix| {
        let schedule = Schedule::search(matrix);
        done += 1;
        progress(Progress::Schedules { done, total });
        schedule
    }))
}

fn find_matrix(request: &Request, progress: &mut impl FnMut(Progress)) -> Result<Generator, Error> {
    let &Request { k, n, form, .. } = request;
    // These forms have a lower default degree: one row a share cannot reach 2 at k = 4, nor a
    // window code at k = 5.
    let default = matches!(form, Form::Paper | Form::Window)
        .then(|| if form == Form::Paper && k > 4 { 2 } else { 1 });
    let privacy = least_privacy(k, n, request.privacy.or(default))?;
    let widest = Field::with_at_least(n + k).width();
    let widths = match form {
        Form::Paper | Form::Window if n != k + 1 || k < 4 => {
            return Err(Error::NotFound(
                "one row a share needs n = k+1 and k of at least 4".into(),
            ));
        }
        Form::Window if privacy > window::privacy(k) => {
            return Err(Error::NotFound(format!(
                "this window code has privacy degree {}",
                window::privacy(k)
            )));
        }
        Form::Window => return Generator::new(k, n, window::matrix(k)),
        Form::Cauchy if n > MAX_WIDE_SHARES => {
            return Err(Error::NotFound(format!(
                "a Cauchy code has at most {MAX_WIDE_SHARES} shares"
            )));
        }
        Form::Cauchy => widest..=widest,
        Form::Any if n <= MAX_WIDE_SHARES => 1..=widest,
        Form::Any | Form::Paper => 1..=1,
    };
    let goal = Goal {
        privacy,
        row_weight: if form == Form::Paper { 3 } else { 2 },
        mix_blocks: form != Form::Cauchy,
    };
    let mut rng = Rng::with_seed(request.seed);
    for width in widths {
        let mut best: Option<(u64, Bases)> = None;
        for done in 1..=request.effort.max(1) {
            let start = if width == widest {
                Some(light_cauchy(k, n, &mut rng))
            } else {
                any_code(k, n, width)
            };
            let Some(start) = start else { break };
            let found = anneal::round(Bases::of(&Generator::new(k, n, start)?), &goal, &mut rng);
            best = best.into_iter().chain(found).min_by_key(|(cost, _)| *cost);
            let xors = best
                .as_ref()
                .map(|(cost, _)| *cost as f64 / anneal::XOR as f64);
            progress(Progress::Matrices { width, done, xors });
        }
        if let Some((_, bases)) = best {
            return Generator::new(k, n, bases.matrix());
        }
    }
    Err(Error::NotFound(format!(
        "no {k}-of-{n} matrix of this form reached privacy degree {privacy}"
    )))
}

/// Some code that decodes from any k shares, whatever its privacy, if one is known with `width`
/// rows a share.
fn any_code(k: usize, n: usize, width: usize) -> Option<Matrix> {
    if n == k + 1 && width == 1 && k >= 4 {
        return Some(window::matrix(k));
    }
    let field = Field::with_at_least(1 << width);
    let unit = |one: usize| {
        (0..k)
            .map(|column| u32::from(column == one))
            .collect::<Vec<_>>()
    };
    let mut rows: Vec<Vec<u32>> = if n == k + 1 {
        (0..k).map(unit).chain([vec![1; k]]).collect()
    } else {
        // Reed-Solomon: evaluates a polynomial at every element and at infinity. With k = 3 one
        // more point fits.
        let powers = |x| {
            std::iter::successors(Some(1), |&power| Some(field.mul(power, x)))
                .take(k)
                .collect()
        };
        (0..field.size())
            .map(powers)
            .chain([unit(k - 1)])
            .chain((k == 3).then(|| unit(1)))
            .collect()
    };
    rows.truncate(n);
    (rows.len() == n).then(|| field.expand(&rows))
}

/// The Cauchy matrix with the fewest ones among many choices of elements.
fn light_cauchy(k: usize, n: usize, rng: &mut Rng) -> Matrix {
    let mut elements: Vec<_> = (0..cauchy::field(k, n).size()).collect();
    let choices = (0..256).map(|_| {
        rng.shuffle(&mut elements);
        cauchy::on_elements(k, n, &elements)
    });
    choices
        .min_by_key(Matrix::plain_xors)
        .expect("there are choices")
}
