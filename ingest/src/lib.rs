//! hvdf.
