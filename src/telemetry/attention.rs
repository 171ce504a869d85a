//! Records this worker's recent problems, which the console's overview shows to the operator.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::clock::{self, DAY, Millis};

/// The latest problem for each topic: its time on the monotonic clock, and its description. Topics
/// come from the config and never from a client, so the map stays small.
static NOTES: Mutex<BTreeMap<String, (Millis, String)>> = Mutex::new(BTreeMap::new());

/// Records a problem, replacing any earlier problem with the same topic.
pub fn note(topic: String, sentence: String) {
    NOTES.lock().insert(topic, (clock::monotonic(), sentence));
}

pub fn clear(topic: &str) {
    NOTES.lock().remove(topic);
}

/// Returns the problems of the last 24 hours, each with its time on the wall clock.
pub fn recent() -> Vec<(Millis, String)> {
    let notes = NOTES.lock();
    let now = clock::monotonic();
    let recent = notes.values().filter(|(at, _)| now - at < DAY);
    recent.map(|(at, sentence)| (clock::date_of(*at), sentence.clone())).collect()
}
