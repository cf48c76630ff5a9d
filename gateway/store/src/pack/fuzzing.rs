//! What must hold for any share and any name at a backend.
