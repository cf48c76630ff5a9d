//! What must hold for any text of a configuration.
