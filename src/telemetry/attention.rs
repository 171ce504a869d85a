//! What has lately gone wrong in this worker that an operator should hear of.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::clock::{self, DAY, Millis};

/// By topic, each of which comes from the config: when it last happened on the monotonic clock,
/// and what.
static NOTES: Mutex<BTreeMap<String, (Millis, String)>> = Mutex::new(BTreeMap::new());

pub fn note(topic: String, sentence: String) {
    NOTES.lock().insert(topic, (clock::monotonic(), sentence));
}

pub fn clear(topic: &str) {
    NOTES.lock().remove(topic);
}

/// Those of the last day, each with its date.
pub fn recent() -> Vec<(Millis, String)> {
    let notes = NOTES.lock();
    let now = clock::monotonic();
    let recent = notes.values().filter(|(at, _)| now - at < DAY);
    recent.map(|(at, sentence)| (clock::date_of(*at), sentence.clone())).collect()
}
