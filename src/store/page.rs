//! Reading a long list of records one page at a time.

use super::Result;

/// Where a page starts, and in which direction it is read.
#[derive(Clone, Copy)]
pub enum Seek {
    /// The records after this position, oldest first.
    After(u64),
    /// The records before this position, newest first.
    Before(u64),
}

impl Seek {
    pub const NEWEST: Self = Self::Before(1 << 53);

    /// Continues in the same direction from `position`.
    pub fn on_from(self, position: u64) -> Self {
        if matches!(self, Self::After(_)) { Self::After(position) } else { Self::Before(position) }
    }
}

/// A page of records. Each comes with its position, from which the next page can start.
pub type Page<T> = Vec<(u64, T)>;

/// Calls `visit` with every record of a listing, reading it a page at a time.
pub fn each<T>(
    mut page: impl FnMut(Seek, usize) -> Result<Page<T>>,
    mut visit: impl FnMut(T),
) -> Result<()> {
    const PAGE: usize = 2000;
    let mut after = 0;
    loop {
        let records = page(Seek::After(after), PAGE)?;
        let Some((last, _)) = records.last() else { return Ok(()) };
        after = *last;
        records.into_iter().for_each(|(_, record)| visit(record));
    }
}
