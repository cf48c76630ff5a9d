//! What must hold for any journal entry and any record.
