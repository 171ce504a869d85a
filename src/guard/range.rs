//! Range requests (RFC 9110, section 14), by which a client could fetch an echo a piece at a time.
//!
//! The upstream is asked for a margin more on both sides than any match is long. The guard
//! searches all of it, and then the margins are cut off. So a piece is masked just where the whole
//! would be, and a clean download resumes as usual.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, StatusCode, header};
use pingora_http::ResponseHeader;

use super::Withheld;
use super::readable::{Coding, is_text_like};
use crate::message::content_range::{content_range, holds_all, in_bytes, is_whole, number};
use crate::message::headers::{Head, media_type, same_name};
use crate::message::{digests, headers};

/// Azure prefers the first to `Range`, and Apache takes the last for it.
const RANGE_HEADERS: [&str; 3] = ["x-ms-range", "range", "request-range"];

/// A request for more gets the whole body, as section 14.2 allows.
const MAX_RANGES: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Spec {
    /// The first byte, and the last.
    From(u64, Option<u64>),
    Last(u64),
}

/// What the client asked for.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum RequestedRange {
    #[default]
    Whole,
    Bytes(Vec<Spec>),
    /// A range that went on as it was: one of other units, or of a request that is no download.
    Other,
}

/// How much more than the client's range the upstream is asked for.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub enum Widening {
    #[default]
    Margins,
    /// For a server that refuses a range which ends past its body, where it should cut it short.
    ToTheEnd,
    /// For text that is stored compressed, which can be read only from its start.
    All,
}

fn parse(list: &str) -> Option<Vec<Spec>> {
    let spec = |text: &str| match text.trim().split_once('-')? {
        ("", count) => number(count).map(Spec::Last),
        (first, "") => Some(Spec::From(number(first)?, None)),
        (first, last) => {
            let first = number(first)?;
            let last = number(last)?;
            (first <= last).then_some(Spec::From(first, Some(last)))
        }
    };
    let specs: Vec<_> =
        list.split(',').filter(|text| !text.trim().is_empty()).map(spec).collect::<Option<_>>()?;
    (1..=MAX_RANGES).contains(&specs.len()).then_some(specs)
}

/// One range that holds all of `specs` and their margins.
fn spanning(specs: &[Spec], margin: u64, widening: Widening) -> String {
    let to_the_end = widening != Widening::Margins;
    // Many servers read these as signed numbers.
    let wider = |number: u64| number.saturating_add(margin).min(i64::MAX as u64);
    let mut first = None::<u64>;
    let mut last = Some(0);
    let mut suffix = None::<u64>;
    for spec in specs {
        match *spec {
            Spec::From(from, to) => {
                first = Some(first.map_or(from, |first| first.min(from)));
                last = last.zip(to).map(|(last, to)| to.max(last));
            }
            Spec::Last(count) => suffix = suffix.max(Some(count)),
        }
    }
    match (
        first.filter(|_| widening != Widening::All).map(|first| first.saturating_sub(margin)),
        last,
        suffix,
    ) {
        (None, _, Some(count)) if !to_the_end => format!("bytes=-{}", wider(count)),
        (Some(first), Some(last), None) if !to_the_end => {
            format!("bytes={first}-{}", wider(last).max(first))
        }
        (Some(first), _, None) => format!("bytes={first}-"),
        _ => "bytes=0-".into(),
    }
}

/// Adds the margins to a request's range, if it `is_download`. Elsewhere a range may say where to write.
pub fn widen(
    request: &mut impl Head,
    is_download: bool,
    margin: u64,
    widening: Widening,
) -> RequestedRange {
    let names_range = |name: &HeaderName| {
        name.as_str().as_bytes().array_windows().any(|word| word == b"range")
            && name != header::IF_RANGE
            && name != header::CONTENT_RANGE
    };
    if !request.map().keys().any(names_range) {
        return RequestedRange::Whole;
    }
    let sent = RANGE_HEADERS.iter().find_map(|own| {
        let mut fields = request.map().iter().filter(|(name, _)| same_name(name, own));
        fields.find_map(|(name, value)| Some((name.clone(), in_bytes(value.as_bytes())?)))
    });
    let Some((name, specs)) = sent.filter(|_| is_download).map(|(name, list)| (name, parse(list)))
    else {
        return RequestedRange::Other;
    };
    // A checksum would be of the wider range.
    request.unset_where(|other| {
        (*other != name || specs.is_none()) && RANGE_HEADERS.iter().any(|own| same_name(other, own))
            || other.as_str().starts_with("x-ms-range-get-content-")
    });
    let Some(specs) = specs else { return RequestedRange::Other };
    let wider = headers::value(spanning(&specs, margin, widening));
    match name == header::RANGE {
        true => request.set("Range", wider),
        false => request.set(name, wider),
    }
    RequestedRange::Bytes(specs)
}

/// The widening under which a `response` that cannot be relayed might become one that can.
pub fn needs(asked: &RequestedRange, response: &ResponseHeader) -> Widening {
    let RequestedRange::Bytes(specs) = asked else { return Widening::Margins };
    let is_open = |spec: &Spec| matches!(spec, Spec::From(_, None));
    let coding = response
        .headers
        .get(header::CONTENT_ENCODING)
        .and_then(|name| Coding::parse(name.as_bytes()));
    match response.status {
        StatusCode::RANGE_NOT_SATISFIABLE if !specs.iter().any(is_open) => Widening::ToTheEnd,
        _ if coding.is_some() && !is_whole(response) && is_text_like(response) => Widening::All,
        _ => Widening::Margins,
    }
}

/// The bytes that `specs` ask for, in order and with overlaps joined.
fn resolve(specs: &[Spec], total: Option<u64>) -> Option<Vec<Range<u64>>> {
    let end = total.unwrap_or(u64::MAX);
    let range = |spec: &Spec| match *spec {
        Spec::From(first, last) => {
            Some(first..last.map_or(end, |last| last.saturating_add(1).min(end)))
        }
        Spec::Last(count) => Some(total?.saturating_sub(count)..end),
    };
    let mut ranges: Vec<_> = specs.iter().map(range).collect::<Option<_>>()?;
    ranges.retain(|range| !range.is_empty());
    ranges.sort_by_key(|range| range.start);
    ranges.dedup_by(|next, last| {
        let overlaps = next.start <= last.end;
        if overlaps {
            last.end = last.end.max(next.end);
        }
        overlaps
    });
    Some(ranges)
}

/// Cuts what was asked for out of the wider body.
pub struct Trimmer {
    /// The offset in the resource of the next byte to come.
    at: u64,
    /// Each range, and what goes before it.
    parts: VecDeque<(Bytes, Range<u64>)>,
    /// Whether the last range has no margin after it, though the resource may go on. The guard
    /// must then keep what it holds at the end, which breaks the response off.
    pub ends_open: bool,
}

impl Trimmer {
    /// Makes the header of `response` say what the client asked for. `None` if the body needs no cut.
    pub fn new(
        asked: &RequestedRange,
        margin: u64,
        response: &mut ResponseHeader,
    ) -> Result<Option<Self>, Withheld> {
        if *asked == RequestedRange::Whole {
            return Ok(None);
        }
        let is_partial = response.status == StatusCode::PARTIAL_CONTENT;
        let held = content_range(&response.headers);
        let specs = match asked {
            // Some servers send a part with the status of a whole.
            RequestedRange::Bytes(specs)
                if is_partial || response.status.is_success() && held.is_some() =>
            {
                specs
            }
            RequestedRange::Other
                if response.status.is_success()
                    && counts_bytes(&response.headers)
                    && !holds_all(response) =>
            {
                return Err(Withheld::Piece);
            }
            _ => return Ok(None),
        };
        let (held, total) = held.ok_or(Withheld::Piece)?;
        let mut ranges = resolve(specs, total).ok_or(Withheld::Piece)?;
        let total_text = total.map_or("*".into(), |total| total.to_string());
        let describe =
            |range: &Range<u64>| format!("bytes {}-{}/{total_text}", range.start, range.end - 1);
        if ranges == [held.clone()] && is_whole(response) && is_partial {
            return Ok(None);
        }
        digests::remove(response);
        response.unset(&header::TRANSFER_ENCODING);
        let mut trimmer = Self { at: held.start, parts: VecDeque::new(), ends_open: false };
        if ranges.is_empty() {
            let _ = response.set_status(StatusCode::RANGE_NOT_SATISFIABLE);
            let _ = response.set_reason_phrase(None);
            response.unset(&header::CONTENT_ENCODING);
            response.set("Content-Range", headers::value(format!("bytes */{total_text}")));
            response.set_text("Content-Length", "0");
            return Ok(Some(trimmer));
        }

        // The margins may have made the range the whole body, which a server can answer with 200.
        if !is_partial && ranges != [held.clone()] && holds_all(response) {
            let _ = response.set_status(StatusCode::PARTIAL_CONTENT);
            let _ = response.set_reason_phrase(None);
        }
        // A server may send less than it was asked for, and the client then gets less too.
        let start = if held.start == 0 { 0 } else { held.start.saturating_add(margin) };
        let mut end = held.end;
        match total {
            Some(total) if total == held.end => {}
            Some(_) if ranges[0].start < held.end.saturating_sub(margin) => end -= margin,
            _ => trimmer.ends_open = true,
        }
        ranges.iter_mut().for_each(|range| range.end = range.end.min(end));
        ranges.retain(|range| !range.is_empty());
        match &ranges[..] {
            [] => return Err(Withheld::Piece),
            [first, ..] if first.start < start => return Err(Withheld::Piece),
            [only] => {
                response.set("Content-Range", headers::value(describe(only)));
                trimmer.parts.push_back((Bytes::new(), only.clone()));
            }
            [.., last] => {
                let boundary = format!("{:032x}", fastrand::u128(..));
                let media = response
                    .headers
                    .get(header::CONTENT_TYPE)
                    .and_then(|value| value.to_str().ok());
                let media =
                    media.map(|media| format!("Content-Type: {media}\r\n")).unwrap_or_default();
                for range in &ranges {
                    let head = format!(
                        "\r\n--{boundary}\r\n{media}Content-Range: {}\r\n\r\n",
                        describe(range)
                    );
                    trimmer.parts.push_back((head.into(), range.clone()));
                }
                trimmer
                    .parts
                    .push_back((format!("\r\n--{boundary}--\r\n").into(), last.end..last.end));
                response.unset(&header::CONTENT_RANGE);
                response.set(
                    "Content-Type",
                    headers::value(format!("multipart/byteranges; boundary={boundary}")),
                );
            }
        }
        let lengths = trimmer
            .parts
            .iter()
            .map(|(head, range)| (range.end - range.start).saturating_add(head.len() as u64));
        response.set("Content-Length", lengths.fold(0, u64::saturating_add).into());
        Ok(Some(trimmer))
    }

    pub fn push(&mut self, chunk: Bytes, last: bool) -> Result<Bytes, Withheld> {
        let here = self.at..self.at.saturating_add(chunk.len() as u64);
        self.at = here.end;
        let mut out = Vec::new();
        while let Some((head, range)) =
            self.parts.front_mut().filter(|(_, range)| range.start <= here.end)
        {
            let offset = |at: u64| (at.clamp(here.start, here.end) - here.start) as usize;
            out.extend([std::mem::take(head), chunk.slice(offset(range.start)..offset(range.end))]);
            if range.end > here.end {
                break;
            }
            self.parts.pop_front();
        }
        if last && !self.parts.is_empty() {
            return Err(Withheld::Piece);
        }
        Ok(super::join(out))
    }
}

fn counts_bytes(response: &HeaderMap) -> bool {
    media_type(response).eq_ignore_ascii_case(b"multipart/byteranges")
        || response
            .get(header::CONTENT_RANGE)
            .is_some_and(|value| in_bytes(value.as_bytes()).is_some())
}

#[cfg(test)]
mod tests {
    use pingora_http::RequestHeader;
    use proptest::prelude::*;

    use super::*;

    const MARGIN: u64 = 5;

    fn widened(range: &str) -> (RequestedRange, Option<String>) {
        let mut request = RequestHeader::build("GET", b"/", None).unwrap();
        request.set("Range", range.parse().unwrap());
        let asked = widen(&mut request, true, MARGIN, Widening::Margins);
        (asked, request.headers.get("range").map(|value| value.to_str().unwrap().into()))
    }

    fn partial(range: &str) -> ResponseHeader {
        let mut response = ResponseHeader::build(206, None).unwrap();
        response.set("Content-Range", range.parse().unwrap());
        response
    }

    #[test]
    fn other_units_pass_and_a_malformed_range_is_dropped() {
        assert_eq!(widened("items=0-9"), (RequestedRange::Other, Some("items=0-9".into())));
        assert_eq!(widened("bytes=9-1"), (RequestedRange::Other, None));
        assert_eq!(
            widened("Bytes = 9-99999999999999999999").1.unwrap(),
            "bytes=4-9223372036854775807"
        );
        assert!(Trimmer::new(&RequestedRange::Other, MARGIN, &mut partial("0-9/50")).is_ok());
    }

    #[test]
    fn a_piece_without_its_margins_is_withheld_or_cut_shorter() {
        let asked = widened("bytes=10-29").0;
        for (asked, held) in
            [(&RequestedRange::Other, "bytes 0-9/50"), (&asked, "bytes 10-34/50"), (&asked, "x")]
        {
            assert_eq!(
                Trimmer::new(asked, MARGIN, &mut partial(held)).err(),
                Some(Withheld::Piece)
            );
        }
        let mut capped = partial("bytes 5-24/50");
        Trimmer::new(&asked, MARGIN, &mut capped).unwrap();
        assert_eq!(capped.headers["content-range"], "bytes 10-19/50");
        let mut endless = partial("bytes 5-24/*");
        assert!(Trimmer::new(&asked, MARGIN, &mut endless).unwrap().unwrap().ends_open);
        assert_eq!(endless.headers["content-range"], "bytes 10-24/*");
        endless.set_status(200).unwrap();
        assert_eq!(
            Trimmer::new(&RequestedRange::Other, MARGIN, &mut endless).err(),
            Some(Withheld::Piece)
        );
    }

    #[test]
    fn a_piece_of_a_whole_body_has_the_status_of_a_piece() {
        let mut whole = partial("bytes 0-11/12");
        whole.set_status(200).unwrap();
        Trimmer::new(&widened("bytes=4-7").0, MARGIN, &mut whole).unwrap();
        assert_eq!(
            (whole.status.as_u16(), &whole.headers["content-range"]),
            (206, &"bytes 4-7/12".parse().unwrap())
        );
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn the_client_gets_just_the_bytes_that_it_asked_for(
            list in "([1-4]?[0-9]-([4-6][0-9])?|-[1-3]?[0-9]|[0-9]-9)(, ([1-4][0-9]-49|-3|2-4)){0,2}",
            total in 1u64..60,
            size in 1usize..30,
        ) {
            let (asked, Some(wider)) = widened(&format!("bytes={list}")) else { return Ok(()) };
            let served = resolve(&parse(in_bytes(wider.as_bytes()).unwrap()).unwrap(), Some(total));
            let Some(held) = served.unwrap().pop() else { return Ok(()) };
            let mut response = partial(&format!("bytes {}-{}/{total}", held.start, held.end - 1));
            let body: Vec<u8> = held.map(|at| 128 + at as u8).collect();
            let out: Vec<u8> = match Trimmer::new(&asked, MARGIN, &mut response).unwrap() {
                Some(mut trimmer) => {
                    let out: Vec<u8> = body.chunks(size).flat_map(|chunk| trimmer.push(chunk.to_vec().into(), false).unwrap()).collect();
                    prop_assert_eq!(trimmer.push(Bytes::new(), true), Ok(Bytes::new()));
                    prop_assert_eq!(&response.headers["content-length"], &out.len().to_string());
                    out
                }
                None => body,
            };
            let is_asked = |at: &u64| {
                list.split(", ").any(|spec| match spec.split_once('-').unwrap() {
                    ("", count) => at + count.parse::<u64>().unwrap() >= total,
                    (first, last) => (first.parse().unwrap()..=last.parse().unwrap_or(total)).contains(at),
                })
            };
            let wanted: Vec<u8> = (0..total).filter(is_asked).map(|at| 128 + at as u8).collect();
            prop_assert_eq!(response.status == 416, wanted.is_empty());
            prop_assert_eq!(out.into_iter().filter(|byte| *byte >= 128).collect::<Vec<_>>(), wanted);
        }
    }
}
