//! The search for the PPC with the cheapest encode plus mean decode, counted in scheduled XORs.
//!
//! It is a seeded local search: the same request always gives the same code, but no code is proven
//! the cheapest.
//!
//! There are two methods. `anneal` changes the bases of the whole matrix, which suits small codes.
//! For wide ones, `parity` finds a cheap systematic code and `rewire` makes it private. Where both
//! apply, both run and the cheaper code wins.

mod anneal;
mod bases;
mod paper;
mod parity;
mod rewire;
mod start;

use anneal::{Goal, SAMPLED, XOR};
use bases::Bases;
use fastrand::Rng;
pub use paper::paper_codes;
use strew_schedules::Schedule;

use crate::{
    Error, Generator, Plan,
    construction::{cauchy, least_privacy, window},
    shape::{COMPILED_CODES, MAX_WIDE_SHARES},
};

/// Up to this many sets of shares, [`run`] searches for the best decode of each.
const SEARCHED_DECODES: usize = 84;

/// Above this many columns, annealing the whole matrix runs only if rewiring finds nothing.
const ANNEALED_COLUMNS: usize = 18;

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
    /// Rounds of search, of a few seconds each.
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
        /// Schedules in all: one to encode, and one for each decode that is searched for.
        total: usize,
    },
}

/// Finds a code, then the best schedules for it. With over 84 sets of shares, its decodes are those
/// of [`run_for_encoding`].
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
    let plan = run_for_encoding(request, &mut progress)?;
    let sets = plan.generator().share_sets().count();
    if sets > SEARCHED_DECODES {
        progress(Progress::Schedules { done: 1, total: 1 });
        return Ok(plan);
    }
    let total = 1 + sets;
    progress(Progress::Schedules { done: 1, total });
    let mut decode = Vec::new();
    for inverse in plan.generator().inverses() {
        decode.push(Schedule::search(&inverse));
        let done = 1 + decode.len();
        progress(Progress::Schedules { done, total });
    }
    Ok(plan.with_decode(decode))
}

/// Finds the code and the encode schedule that [`run`] does. The plan's decodes are the quick ones
/// that a [`Code`](crate::Code) finds on first use.
pub fn run_for_encoding(
    request: &Request,
    mut progress: impl FnMut(Progress),
) -> Result<Plan, Error> {
    let &Request { k, n, form, .. } = request;
    // These forms have a lower default degree: one row a share cannot reach 2 at k = 4, nor a
    // window code at k = 5.
    let default = matches!(form, Form::Paper | Form::Window)
        .then(|| if form == Form::Paper && k > 4 { 2 } else { 1 });
    let privacy = least_privacy(k, n, request.privacy.or(default))?;
    let widest = cauchy::field(k, n).width();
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
        Form::Window => return Generator::new(k, n, window::matrix(k)).map(scheduled),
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
        if let Some(plan) = at_width(request, &goal, width, &mut rng, &mut progress)? {
            return Ok(plan);
        }
    }
    Err(Error::NotFound(format!(
        "no {k}-of-{n} matrix of this form reached privacy degree {privacy}"
    )))
}

/// The cheapest code with `width` rows a share that the request's rounds find, if any.
fn at_width(
    request: &Request,
    goal: &Goal,
    width: usize,
    rng: &mut Rng,
    progress: &mut impl FnMut(Progress),
) -> Result<Option<Plan>, Error> {
    let &Request { k, n, form, .. } = request;
    let columns = k * width;
    // The compiled codes come from annealing. They never change, so neither may their search.
    let compiled = COMPILED_CODES.contains(&(k, n, goal.privacy));
    let try_rewiring = form == Form::Any && n <= MAX_WIDE_SHARES && !compiled;
    // Each method has its own random numbers, so that its result does not depend on the other.
    let mut rewiring_rng = Rng::with_seed(request.seed);
    let mut rewired: Option<(u64, Plan)> = None;
    let mut annealed: Option<(u64, Bases)> = None;
    for done in 1..=request.effort.max(1) {
        if try_rewiring {
            let found = rewiring_round(k, n, width, goal.privacy, &mut rewiring_rng)?;
            rewired = cheaper(rewired, found);
        }
        if rewired.is_none() || columns <= ANNEALED_COLUMNS {
            let start = if width == cauchy::field(k, n).width() {
                Some(start::light_cauchy(k, n, rng))
            } else {
                start::any_code(k, n, width)
            };
            if let Some(start) = start {
                let bases = Bases::of(&Generator::new(k, n, start)?, goal.privacy, rng);
                annealed = cheaper(annealed, anneal::round(bases, goal, rng));
            } else if rewired.is_none() {
                break;
            }
        }
        let rewired_cost = rewired.iter().map(|(cost, _)| *cost);
        let annealed_cost = annealed.iter().map(|(cost, _)| *cost);
        let cost = rewired_cost.chain(annealed_cost).min();
        let xors = cost.map(|cost| cost as f64 / XOR as f64);
        progress(Progress::Matrices { width, done, xors });
    }
    let annealed = annealed
        .map(|(_, bases)| Generator::new(k, n, bases.matrix()))
        .transpose()?
        .map(|generator| priced(scheduled(generator)));
    Ok(cheaper(annealed, rewired).map(|(_, plan)| plan))
}

fn rewiring_round(
    k: usize,
    n: usize,
    width: usize,
    privacy: usize,
    rng: &mut Rng,
) -> Result<Option<(u64, Plan)>, Error> {
    let found = parity::search(k, n, width, rng)
        .and_then(|parity| rewire::search(&parity, width, privacy, rng))
        .and_then(|encode| Some((encode.matrix().ok()?, encode)));
    let Some((matrix, encode)) = found else {
        return Ok(None);
    };
    let generator = Generator::new(k, n, matrix)?;
    Ok(Some(priced(Plan::new(generator, encode))))
}

fn scheduled(generator: Generator) -> Plan {
    let encode = Schedule::search(generator.matrix());
    Plan::new(generator, encode)
}

/// Pairs the plan with the estimated cost of an encode and a decode.
fn priced(plan: Plan) -> (u64, Plan) {
    let cost = |schedule: &Schedule| schedule.steps().len() as u64 * XOR;
    let sample = plan.sample_decodes(SAMPLED);
    let decodes: u64 = sample.iter().map(|(_, schedule)| cost(schedule)).sum();
    (cost(plan.encode()) + decodes / sample.len() as u64, plan)
}

/// Whichever costs less, and `a` in a tie.
fn cheaper<T>(a: Option<(u64, T)>, b: Option<(u64, T)>) -> Option<(u64, T)> {
    a.into_iter().chain(b).min_by_key(|(cost, _)| *cost)
}
