//! Takes out of a stream the usage event that Keyward asked for and its client did not. Code that
//! reads `choices[0]` of every event would fail on it.

use bytes::Bytes;
use memchr::{memchr_iter, memmem};
use serde_json::Value;

/// A longer event is not that one, and is not waited for.
const LONGEST: usize = 16 << 10;

#[derive(Default)]
pub struct AddedUsageFilter {
    /// The start of an event, which no client can act on before its end.
    open: Vec<u8>,
}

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
    pub fn push(&mut self, chunk: &[u8], last: bool) -> Bytes {
        let searched = self.open.len();
        self.open.extend_from_slice(chunk);
        let mut passed = Vec::with_capacity(self.open.len());
        let mut start = 0;
        for end in memchr_iter(b'\n', chunk).map(|at| searched + at + 1) {
            let event = &self.open[start..end];
            if event.ends_with(b"\n\n") || event.ends_with(b"\n\r\n") {
                passed.extend_from_slice(if is_only_usage(event) { b"" } else { event });
                start = end;
            }
        }
        self.open.drain(..start);
        if last || self.open.len() > LONGEST {
            // The last line end stays, so that the blank line after it is seen.
            let kept = if last { 0 } else { 2 };
            passed.extend(self.open.drain(..self.open.len() - kept));
        }
        passed.into()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn only_that_event_goes_however_the_stream_is_cut(size in 1usize..90, end in "\n\n|\r\n\r\n") {
            let usage = r#""usage":{"total_tokens":3}"#;
            let events = [format!(r#"data: {{"choices":[1],{usage}}}"#), format!(r#"data: {{"choices":[],{usage}}}"#), "data: [DONE]".into()];
            let [first, only_usage, done] = events.map(|event| event + &end);
            let mut filter = AddedUsageFilter::default();
            let passed: Vec<_> = format!("{first}{only_usage}{done}").as_bytes().chunks(size).map(|chunk| filter.push(chunk, false)).collect();
            prop_assert_eq!(passed.concat(), (first + &done).into_bytes());
        }
    }
}
