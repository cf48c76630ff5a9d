//! What the backends are asked, and what that costs.
