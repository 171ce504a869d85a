//! What every Keyward process needs from its environment: exit codes, a private folder, and threads
//! that must not die unnoticed.

pub mod atomic_file;
pub mod failure;
pub mod runtime_dir;
pub mod vital;
