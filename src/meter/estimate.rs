//! Estimates the cost of a call whose response did not report it, or reported only a part of it.

use super::bound::{AUDIO_BYTES_PER_SECOND, AUDIO_TOKENS_PER_SECOND};
use super::cost::{Cost, Item};
use super::endpoint::Endpoint;
use super::input::Reach;
use super::request::MeteredRequest;
use crate::clock::Millis;
use crate::quantity::LARGEST_COUNT;

pub const BYTES_PER_TOKEN: u64 = 4;

/// The tokens that a model is assumed to generate in a second in which it shows no text.
const TOKENS_PER_SECOND: u64 = 150;
/// The tokens that are assumed for a request or a response that the meter could not read, and for a
/// generated image.
const UNSEEN_TOKENS: u64 = 4096;
/// The tokens that are assumed for input that is not in the body, such as a stored conversation.
const OUTSIDE_TOKENS: u64 = 16 << 10;
const TOKENS_PER_IMAGE: u64 = 1500;
/// The bytes of a transcript for each second of speech.
const TRANSCRIPT_BYTES_PER_SECOND: u64 = 12;

/// A shorter pause between two pieces of text is the model's normal pace, and not hidden work.
const SHORTEST_SILENCE: Millis = 500;

/// Adds up the time in which a call showed no text. The model may have been reasoning in that time,
/// or writing an answer that is not streamed.
#[derive(Clone, Copy, Default)]
pub struct Silence {
    since: Millis,
    past: Millis,
}

impl Silence {
    pub fn starting_at(now: Millis) -> Self {
        Self { since: now, past: 0 }
    }

    pub fn on_text(&mut self, now: Millis) {
        let gap = now.saturating_sub(std::mem::replace(&mut self.since, now));
        self.past += if gap >= SHORTEST_SILENCE { gap } else { 0 };
    }

    /// Returns the silences that text has ended.
    pub fn past(self) -> Millis {
        self.past
    }

    /// Returns all the silences, including the one that lasts until `now`.
    pub fn until(self, now: Millis) -> Millis {
        self.past + now.saturating_sub(self.since)
    }
}

/// What the meter saw of a response.
#[derive(Clone, Copy, Default)]
pub struct Observed {
    /// The bytes of generated text. `None` if the body is binary or could not be decoded.
    pub text: Option<u64>,
    /// The length of transcribed audio, in seconds.
    pub duration: Option<u64>,
    pub silence: Millis,
    /// Whether the text was sent as it was generated, and not all at the end.
    pub is_streamed: bool,
}

pub fn tokens_in(time: Millis) -> u64 {
    time.saturating_mul(TOKENS_PER_SECOND) / 1000
}

pub fn input(request: &MeteredRequest) -> u64 {
    let Some(length) = request.length else { return UNSEEN_TOKENS };
    let content = request.bound.content;
    let text = length.saturating_sub(content.attachment_bytes + content.audio_bytes);
    // Speech is usually recorded at ten or more times the lowest rate.
    let audio = content.audio_bytes / (10 * AUDIO_BYTES_PER_SECOND) * AUDIO_TOKENS_PER_SECOND;
    let outside = if content.reach == Reach::Body { 0 } else { OUTSIDE_TOKENS };
    text.div_ceil(BYTES_PER_TOKEN) + content.images * TOKENS_PER_IMAGE + audio + outside
}

/// Completes `reported`, which is the part of the cost that the response did report.
pub fn cost(request: &MeteredRequest, reported: Option<Cost>, seen: Observed) -> Cost {
    let mut cost = reported.unwrap_or_default();
    match (request.endpoint, seen.text) {
        (Endpoint::Speech, _) if request.length.is_some() => {
            return Cost::of([(Item::Character, request.bound.characters)]);
        }
        (Endpoint::Transcription, Some(text)) if text > 0 || seen.duration.is_some() => {
            let seconds = seen.duration.unwrap_or(text.div_ceil(TRANSCRIPT_BYTES_PER_SECOND));
            return Cost::of([(Item::Second, seconds)]);
        }
        _ if cost.input() == 0 => cost[Item::Input] = input(request),
        _ => {}
    }
    let shown = seen.text.map_or(UNSEEN_TOKENS, |text| text.div_ceil(BYTES_PER_TOKEN));
    let hidden = tokens_in(seen.silence).saturating_mul(request.answers);
    let (item, output) = match request.endpoint {
        Endpoint::Images => (Item::ImageOutput, UNSEEN_TOKENS.saturating_mul(request.answers)),
        _ if seen.is_streamed => (Item::Output, shown.saturating_add(hidden)),
        _ => (Item::Output, shown.max(hidden)),
    };
    let output = output.min(request.bound.output).min(LARGEST_COUNT);
    cost[item] += output.saturating_sub(cost.output());
    cost
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_long_pauses_and_the_last_one_are_silence() {
        let mut silence = Silence::starting_at(1000);
        [4000, 4020, 4500, 5100].into_iter().for_each(|now| silence.on_text(now));
        assert_eq!([silence.past(), silence.until(5200)], [3600, 3700]);
    }

    #[test]
    fn output_comes_from_the_text_and_the_time_up_to_the_bound() {
        let mut request = MeteredRequest::unknown(&<_>::default());
        (request.length, request.bound.content, request.bound.output) =
            (Some(400), <_>::default(), 2000);
        for (text, silence, is_streamed, expected) in [
            (Some(4000), 0, true, 1000),
            (Some(4000), 2000, true, 1300),
            (Some(4000), 2000, false, 1000),
            (Some(0), 10_000, false, 1500),
            (Some(0), 600_000, true, 2000),
            (None, 0, false, 2000),
        ] {
            let cost =
                cost(&request, None, Observed { text, duration: None, silence, is_streamed });
            assert_eq!(cost, Cost::of([(Item::Input, 100), (Item::Output, expected)]));
        }
    }
}
