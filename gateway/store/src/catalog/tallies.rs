//! The table of what has been asked of each backend.
