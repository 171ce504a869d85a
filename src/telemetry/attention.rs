//! What has lately gone wrong in this worker that an operator should hear of.

use std::collections::BTreeMap;

use parking_lot::Mutex;

use crate::clock::{self, DAY, Millis};

/// By topic, each of which comes from the config: when it last happened, and what.
static NOTES: Mutex<BTreeMap<String, (Millis, String)>> = Mutex::new(BTreeMap::new());

pub fn note(topic: String, sentence: String) {
    NOTES.lock().insert(topic, (clock::now(), sentence));
}

pub fn clear(topic: &str) {
    NOTES.lock().remove(topic);
}

/// Those of the last day.
pub fn recent() -> Vec<(Millis, String)> {
    let since = clock::now() - DAY;
    NOTES.lock().values().filter(|(at, _)| *at > since).cloned().collect()
}
