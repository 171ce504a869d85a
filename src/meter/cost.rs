//! What a call used, split into the items that vendors price differently.

use std::ops::{Index, IndexMut};

/// Something that has its own price. The items do not overlap: `Input` is only the input that is
/// none of the other kinds of input.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Item {
    Input,
    /// Input that the vendor read from its prompt cache.
    Cached,
    /// Input that the vendor wrote to its prompt cache, for its default time.
    CacheWrite,
    /// Input that the vendor wrote to its prompt cache for an hour.
    CacheWrite1h,
    AudioInput,
    CachedAudio,
    ImageInput,
    CachedImage,
    Output,
    AudioOutput,
    ImageOutput,
    /// A character of text that is turned into speech.
    Character,
    /// A second of audio that is transcribed.
    Second,
    /// A web search that the vendor ran for the model.
    Search,
}

impl Item {
    pub const ALL: [Self; 14] = {
        use Item::*;
        [
            Input,
            Cached,
            CacheWrite,
            CacheWrite1h,
            AudioInput,
            CachedAudio,
            ImageInput,
            CachedImage,
            Output,
            AudioOutput,
            ImageOutput,
            Character,
            Second,
            Search,
        ]
    };
}

/// One value for each `Item`.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct PerItem<T>([T; Item::ALL.len()]);

impl<T> Index<Item> for PerItem<T> {
    type Output = T;

    fn index(&self, item: Item) -> &T {
        &self.0[item as usize]
    }
}

impl<T> IndexMut<Item> for PerItem<T> {
    fn index_mut(&mut self, item: Item) -> &mut T {
        &mut self.0[item as usize]
    }
}

/// How many of each item a call used.
pub type Cost = PerItem<u64>;

fn sum(counts: &[u64]) -> u64 {
    counts.iter().fold(0, |sum, count| sum.saturating_add(*count))
}

impl Cost {
    pub fn of<const N: usize>(counts: [(Item, u64); N]) -> Self {
        let mut cost = Self::default();
        counts.into_iter().for_each(|(item, count)| cost[item] = count);
        cost
    }

    /// The meter's units, which are all the items except searches.
    pub fn units(&self) -> u64 {
        sum(&self.0[..Item::Search as usize])
    }

    /// The input tokens of all kinds.
    pub fn input(&self) -> u64 {
        sum(&self.0[..Item::Output as usize])
    }

    /// The output tokens of all kinds.
    pub fn output(&self) -> u64 {
        sum(&self.0[Item::Output as usize..=Item::ImageOutput as usize])
    }
}
