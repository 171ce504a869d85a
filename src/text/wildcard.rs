//! Patterns in which `*` matches any text.

/// Whether `text` matches a pattern that has been split at each `*` into `pieces`.
pub fn matches_pieces(pieces: &[impl AsRef<[u8]>], text: &[u8]) -> bool {
    let [first, middle @ .., last] = pieces else {
        return pieces.first().is_some_and(|only| only.as_ref() == text);
    };
    let inner = text.strip_prefix(first.as_ref()).and_then(|rest| rest.strip_suffix(last.as_ref()));
    let skip = |rest: &[u8], piece: &[u8]| Some(memchr::memmem::find(rest, piece)? + piece.len());
    inner.is_some_and(|inner| {
        middle
            .iter()
            .try_fold(0, |at, piece| Some(at + skip(&inner[at..], piece.as_ref())?))
            .is_some()
    })
}

/// Whether `text` matches `pattern`, in which `*` matches any text.
pub fn matches(pattern: &str, text: &str) -> bool {
    matches_pieces(&pattern.split('*').collect::<Vec<_>>(), text.as_bytes())
}
