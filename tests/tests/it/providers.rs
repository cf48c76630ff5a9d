//! Providers that throttle, refuse and bill.
