//! Entry points for the benchmarks and the fuzzer. They are not part of the library's interface.

#![allow(missing_docs)]

pub mod bench;
#[cfg(any(test, feature = "fuzz"))]
pub mod fuzz;
