//! Removes the usage event, which reports the call's cost, from an OpenAI event stream. This is
//! done when Keyward requested that event and the client did not. The event's `choices` list is
//! empty, so client code that reads `choices[0]` of every event would fail on it.

use bytes::Bytes;
use memchr::{memchr_iter, memmem};
use serde_json::Value;

/// The most bytes of one event that are buffered. A longer event cannot be the usage event, so it
/// is forwarded without waiting for its end.
const MAX_EVENT_BYTES: usize = 16 << 10;

#[derive(Default)]
pub struct AddedUsageFilter {
    /// The start of an incomplete event. Buffering it delays nothing, because a client cannot act
    /// on an event before the event ends.
    pending: Vec<u8>,
}

/// Whether an event has a `usage` object and no choices.
fn is_only_usage(event: &[u8]) -> bool {
    let data = event
        .trim_ascii()
        .strip_prefix(b"data:")
        .filter(|data| memmem::find(data, b"_tokens\"").is_some());
    data.and_then(|data| serde_json::from_slice::<Value>(data).ok()).is_some_and(|event| {
        event["usage"].is_object() && event["choices"].as_array().is_none_or(Vec::is_empty)
    })
}

impl AddedUsageFilter {
    /// Takes the next chunk of the stream, and returns the bytes to forward to the client.
    pub fn push(&mut self, chunk: &[u8], last: bool) -> Bytes {
        let searched = self.pending.len();
        self.pending.extend_from_slice(chunk);
        let mut forwarded = Vec::with_capacity(self.pending.len());
        let mut start = 0;
        for end in memchr_iter(b'\n', chunk).map(|at| searched + at + 1) {
            let event = &self.pending[start..end];
            if event.ends_with(b"\n\n") || event.ends_with(b"\n\r\n") {
                forwarded.extend_from_slice(if is_only_usage(event) { b"" } else { event });
                start = end;
            }
        }
        self.pending.drain(..start);
        if last || self.pending.len() > MAX_EVENT_BYTES {
            // Keep the last two bytes, which may be a line ending. They are needed to recognize the
            // blank line that ends the event.
            let kept = if last { 0 } else { 2 };
            forwarded.extend(self.pending.drain(..self.pending.len() - kept));
        }
        forwarded.into()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn only_the_usage_event_is_removed_at_any_chunk_size(size in 1usize..90, end in "\n\n|\r\n\r\n") {
            let usage = r#""usage":{"total_tokens":3}"#;
            let events = [format!(r#"data: {{"choices":[1],{usage}}}"#), format!(r#"data: {{"choices":[],{usage}}}"#), "data: [DONE]".into()];
            let [first, only_usage, done] = events.map(|event| event + &end);
            let mut filter = AddedUsageFilter::default();
            let forwarded: Vec<_> = format!("{first}{only_usage}{done}").as_bytes().chunks(size).map(|chunk| filter.push(chunk, false)).collect();
            prop_assert_eq!(forwarded.concat(), (first + &done).into_bytes());
        }
    }
}
