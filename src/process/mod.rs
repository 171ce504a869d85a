//! Process-level support: exit codes, atomic file writes, a private runtime folder, and detection
//! of threads that have died.

pub mod atomic_file;
pub mod failure;
pub mod runtime_dir;
pub mod vital;
