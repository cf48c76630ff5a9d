//! What must hold for any segment file.
