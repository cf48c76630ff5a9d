//! Slow lines to the backends.
