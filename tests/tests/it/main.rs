//! The built binary, seen from outside. One test binary with a module for each topic, because linking is slow.
