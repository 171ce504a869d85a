//! The quantities in which limits are written: counts, amounts of money, and periods.
//!
//! Each type parses the text that an operator types, and prints text that parses to the same value.

mod limit;
mod money;
mod period;
mod spend;

pub use self::limit::{LARGEST_COUNT, Limit};
pub use self::money::{LARGEST_SUM, Money};
pub use self::period::Period;
pub use self::spend::Spend;
