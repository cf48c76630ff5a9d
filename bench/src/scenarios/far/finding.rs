//! One line of the table.

use std::fmt::{self, Display, Formatter};

pub struct Finding {
    pub case: String,
    pub measured: String,
    pub target: String,
    pub is_met: bool,
}

impl Finding {
    pub const HEADER: &str = "| Case | Measured | Target | Met |\n|---|---|---|---|";
}

impl Display for Finding {
    fn fmt(&self, formatter: &mut Formatter<'_>) -> fmt::Result {
        let met = if self.is_met { "yes" } else { "no" };
        write!(
            formatter,
            "| {} | {} | {} | {met} |",
            self.case, self.measured, self.target
        )
    }
}
