//! What must hold for any delta and any token.
