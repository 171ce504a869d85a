//! The exact search of a text for a set of forms. A form is a secret itself or an encoding of it,
//! such as base64.
//!
//! One vectorised pass looks for every form's anchor, a short substring that escaping cannot
//! change. The slow, exact comparison runs only around the hits. This search needs a case-folded
//! copy of the text, so the cheaper sieve runs first.

use std::ops::Range;

use aho_corasick::Span;
use aho_corasick::packed::{Config, Searcher};

use super::form::{EchoForm, FOLD, MAX_NULS, Match};

/// The maximum number of anchors (short substrings of secrets) that one pass over the text looks
/// for. With more, checking the chance hits would cost more than a second pass.
const ANCHORS_PER_PASS: usize = 32;

/// The number of bytes per character in ASCII, UTF-16 and UTF-32.
const WIDTHS: [usize; 3] = [1, 2, MAX_NULS + 1];

pub struct AnchorSearch(Vec<AnchorPass>);

impl AnchorSearch {
    pub fn new(forms: &[EchoForm]) -> Self {
        let passes = (0..forms.len()).step_by(ANCHORS_PER_PASS).flat_map(|start| {
            let range = start..forms.len().min(start + ANCHORS_PER_PASS);
            WIDTHS.map(|width| AnchorPass::new(forms, range.clone(), width))
        });
        Self(passes.collect())
    }

    /// Returns every complete match in `text`. `forms` must be the forms that were passed to `new`.
    pub fn find(&self, forms: &[EchoForm], text: &[u8]) -> Vec<Range<usize>> {
        let folded: Vec<u8> = text.iter().map(|byte| byte | FOLD).collect();
        let has_nul = memchr::memchr(0, text).is_some();
        let mut found = Vec::new();
        for pass in self.0.iter().filter(|pass| pass.width == 1 || has_nul) {
            pass.find(forms, text, &folded, &mut found);
        }
        found
    }
}

/// One pass over a text, which looks for the anchors (short substrings) of some of the secrets'
/// forms. It assumes `width` bytes per character: 1 for ASCII, 2 for UTF-16 or 4 for UTF-32.
struct AnchorPass {
    forms: Range<usize>,
    width: usize,
    anchors: Vec<Vec<u8>>,
    /// The vectorised searcher. It is `None` if an anchor is empty or the processor lacks the
    /// vector instructions, and every offset is then tried.
    searcher: Option<Searcher>,
}

impl AnchorPass {
    fn new(all: &[EchoForm], forms: Range<usize>, width: usize) -> Self {
        let anchor = |form: &EchoForm| {
            let folded = form.anchor.iter().map(|byte| vec![byte | FOLD]);
            folded.collect::<Vec<_>>().join(&vec![FOLD; width - 1][..])
        };
        let anchors: Vec<_> = all[forms.clone()].iter().map(anchor).collect();
        let searcher =
            Config::new().heuristic_pattern_limits(false).builder().extend(&anchors).build();
        Self { forms, width, anchors, searcher }
    }

    fn find(&self, all: &[EchoForm], text: &[u8], folded: &[u8], found: &mut Vec<Range<usize>>) {
        let next_hit = |start| match &self.searcher {
            Some(searcher) => {
                Some(searcher.find_in(folded, Span { start, end: folded.len() })?.start())
            }
            None => (start < folded.len()).then_some(start),
        };
        // For each secret or encoding in this pass, `untried` holds the first offset that has not
        // yet been tried as the start of a match.
        let mut untried = [0; ANCHORS_PER_PASS];
        for hit in std::iter::successors(next_hit(0), |hit| next_hit(hit + 1)) {
            let forms = all[self.forms.clone()].iter().zip(&self.anchors).zip(&mut untried);
            for ((form, anchor), untried) in forms {
                if !folded[hit..].starts_with(anchor) {
                    continue;
                }
                for start in
                    hit.saturating_sub(form.max_before_anchor * self.width).max(*untried)..=hit
                {
                    if let Match::Whole(end) = form.match_at(text, start) {
                        found.push(start..end);
                    }
                }
                *untried = hit + 1;
            }
        }
    }
}
