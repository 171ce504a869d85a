//! Keyward's processes: a supervisor that owns the listening sockets, and workers that serve
//! requests on those sockets.

pub mod control;
mod protocol;
pub mod supervisor;
pub mod worker;

use std::time::Duration;

/// The longest time that a shutdown takes, even if requests are still open.
const STOP_WITHIN: Duration = Duration::from_secs(30);

/// The extra time that a worker gets, after its drain time is over, to abort open requests, log
/// them and exit. The supervisor kills a worker that is still running after that.
const EXIT_GRACE: Duration = Duration::from_secs(2);

/// Disables transparent huge pages for this process and its children.
///
/// Pingora allocates a 64 KiB buffer for each response, and a stream with little traffic touches
/// only one page of that buffer. With huge pages, the whole buffer would become resident memory.
fn disable_huge_pages() {
    let _ = nix::sys::prctl::set_thp_disable(true);
}

/// Moves recent writes from SQLite's write-ahead log into the database file, so that copying that
/// one file copies the whole store. `file` is `None` if the store is not SQLite.
fn checkpoint_store(file: Option<&std::path::Path>) {
    if let Some(Err(error)) = file.map(crate::store::checkpoint) {
        log::warn!("recent writes stay in the store's -wal file, so keep that with it: {error}");
    }
}
