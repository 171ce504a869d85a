//! The most that one call can use, and the most that this can cost.

use super::cost::Item::{self, *};
use super::input::{Input, Reach};
use super::price::Price;
use super::price_list::ModelLimits;
use crate::quantity::Money;

/// The largest context window of current models, in tokens.
const MAX_INPUT_TOKENS: u64 = 2 << 20;
/// The longest output of current models, in tokens.
pub const MAX_OUTPUT_TOKENS: u64 = 128 << 10;

/// The input tokens that cover text that the vendor adds: its own system prompt and tool
/// descriptions.
const VENDOR_INPUT_TOKENS: u64 = 4096;

/// The most tokens of one image, as input or as output. Vendors scale a larger image down.
pub const IMAGE_TOKENS: u64 = 16 << 10;
/// `gpt-4o-mini` counts many more tokens for an image than any other model.
const GPT_4O_MINI_IMAGE_TOKENS: u64 = 48 << 10;

/// The bytes of a second of audio at 6 kbit/s, which is the lowest rate of common codecs.
pub const AUDIO_BYTES_PER_SECOND: u64 = 750;
pub const AUDIO_TOKENS_PER_SECOND: u64 = 32;

/// The web searches that are reserved for a call in which the vendor runs tools.
const MAX_SEARCHES: u64 = 50;

#[derive(Clone, Copy, Default)]
pub struct Bound {
    /// Input tokens of any kind.
    pub input: u64,
    /// Output tokens of any kind.
    pub output: u64,
    pub characters: u64,
    pub seconds: u64,
    /// What the request has, which decides the kinds of token that it may be billed.
    pub content: Input,
}

impl Bound {
    /// Bounds the input of a request that has `length` bytes.
    pub fn of_input(content: Input, length: u64, model: Option<&str>, limits: ModelLimits) -> Self {
        let is_mini = model.is_some_and(|model| model.contains("4o-mini"));
        let images = content.images * if is_mini { GPT_4O_MINI_IMAGE_TOKENS } else { IMAGE_TOKENS };
        let audio = content.audio_bytes.div_ceil(AUDIO_BYTES_PER_SECOND) * AUDIO_TOKENS_PER_SECOND;
        let text = length.saturating_sub(content.attachment_bytes + content.audio_bytes);
        let in_body = text + images + audio + VENDOR_INPUT_TOKENS;
        let input = in_body.max(match content.reach {
            Reach::Body => 0,
            Reach::Window => limits.input.unwrap_or(MAX_INPUT_TOKENS),
            Reach::Tools => MAX_INPUT_TOKENS,
        });
        Self { input, content, ..Self::default() }
    }

    pub fn units(&self) -> u64 {
        [self.output, self.characters, self.seconds]
            .into_iter()
            .fold(self.input, u64::saturating_add)
    }

    /// Returns the price if every token is of the dearest kind that it could be.
    pub fn spend(&self, price: &Price, tier: Option<&str>) -> Money {
        let Input { reach, images, audio_bytes, wants_media, sets_cache_time, .. } = self.content;
        let is_open = reach != Reach::Body;
        let dearest = |items: &[(Item, bool)], count| {
            let possible = items.iter().filter(|(_, is_possible)| *is_possible);
            let rates = possible.flat_map(|(item, _)| {
                [(None, 0), (None, self.input), (tier, 0), (tier, self.input)]
                    .map(|(tier, input)| price.rate(*item, tier, input))
            });
            if count == 0 {
                Money::default()
            } else {
                rates.max().unwrap_or_default().for_units(count)
            }
        };
        let inputs = [
            (Item::Input, true),
            (Cached, true),
            (CacheWrite, true),
            (CacheWrite1h, sets_cache_time),
            (ImageInput, is_open || images > 0),
            (AudioInput, is_open || audio_bytes > 0),
        ];
        let outputs = [(Output, true), (AudioOutput, wants_media), (ImageOutput, wants_media)];
        let searches = if price.bills_one_search { 1 } else { MAX_SEARCHES };
        dearest(&inputs, self.input)
            .plus(dearest(&outputs, self.output))
            .plus(dearest(&[(Character, true)], self.characters))
            .plus(dearest(&[(Second, true)], self.seconds))
            .plus(dearest(&[(Search, reach == Reach::Tools)], searches))
    }
}
