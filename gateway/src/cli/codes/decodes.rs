//! Chooses the decode schedules that a report shows, since a code can have thousands.

use strew_codes::Plan;
use strew_schedules::Schedule;

/// A report on one code shows every decode up to this many shares, or if only one share is spare.
const ALL_UP_TO_SHARES: usize = 12;

/// The most decodes that it shows otherwise. No code with one spare share has more.
const ONE_CODE: usize = 64;

/// The most decodes of each code in a long list.
const LISTED_CODE: usize = 6;

pub struct Decodes {
    /// Some sets of k shares, each with its schedule.
    pub shown: Vec<(Vec<usize>, Schedule)>,
    /// The number of all sets of k shares.
    pub sets: usize,
}

impl Decodes {
    pub fn for_one_code(plan: &Plan) -> Self {
        let show_all = plan.generator().n() <= ALL_UP_TO_SHARES;
        Self::at_most(plan, if show_all { usize::MAX } else { ONE_CODE })
    }

    pub fn for_a_list(plan: &Plan) -> Self {
        Self::at_most(plan, LISTED_CODE)
    }

    fn at_most(plan: &Plan, most: usize) -> Self {
        Self {
            shown: plan.sample_decodes(most),
            sets: plan.generator().share_sets().count(),
        }
    }

    pub fn is_sample(&self) -> bool {
        self.shown.len() < self.sets
    }

    pub fn schedules(&self) -> impl Iterator<Item = &Schedule> {
        self.shown.iter().map(|(_, schedule)| schedule)
    }

    pub fn mean_xors(&self) -> f64 {
        let xors: usize = self.schedules().map(|each| each.steps().len()).sum();
        xors as f64 / self.shown.len() as f64
    }
}
