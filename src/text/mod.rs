//! Escapes untrusted text, matches wildcard patterns, and writes CSV.

mod csv;
mod escape;
mod wildcard;

pub use self::csv::{csv, csv_text};
pub use self::escape::{escape, is_unprintable};
pub use self::wildcard::{matches, matches_pieces};
