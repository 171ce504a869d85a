//! Text that comes from operators and clients: escaping it, matching it, and writing it as CSV.

mod csv;
mod escape;
mod wildcard;

pub use self::csv::{csv, csv_text};
pub use self::escape::{escape, is_unprintable};
pub use self::wildcard::{has_pieces, matches};
