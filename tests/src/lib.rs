//! Part of Strew.
