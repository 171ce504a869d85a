//! Guards range requests (RFC 9110, section 14), with which a client could otherwise fetch an
//! echoed secret a few bytes at a time.
//!
//! Keyward asks the upstream for a wider range than the client requested. The extra bytes on each
//! side, called the margins, are longer than any echo of a secret. The echo guard searches the
//! wider body, and the margins are then cut off. A range is therefore masked exactly where the
//! whole body would be, and a download without secrets resumes as usual.

use std::collections::VecDeque;
use std::ops::Range;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, StatusCode, header};
use pingora_http::ResponseHeader;

use super::Withheld;
use super::readable::{Coding, is_text_like};
use crate::message::content_range::{
    content_range, covers_whole_resource, is_whole, number, strip_bytes_unit,
};
use crate::message::headers::{Head, media_type, same_name};
use crate::message::{digests, headers};

/// The headers that can request a range, in order of precedence. Azure prefers `x-ms-range` to
/// `Range`, and Apache accepts `Request-Range` in place of `Range`.
const RANGE_HEADERS: [&str; 3] = ["x-ms-range", "range", "request-range"];

/// The maximum number of ranges in one request. A request with more gets the whole body, as RFC
/// 9110, section 14.2, allows.
const MAX_RANGES: usize = 100;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ByteRangeSpec {
    /// A range that starts from an offset, as in `10-19` or `10-`. The values are the offset of the
    /// first byte and, unless the range is open-ended, of the last byte.
    From(u64, Option<u64>),
    /// The last N bytes of the resource, as in `-500`. The value is N.
    Last(u64),
}

/// The range that the client requested.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum RequestedRange {
    #[default]
    Whole,
    Bytes(Vec<ByteRangeSpec>),
    /// Any other range, which Keyward does not enlarge for the echo guard. Its unit is not bytes,
    /// or it is malformed, or its request is not a download.
    Other,
}

/// How much more than the client's range Keyward requests from the upstream. The extra bytes let
/// the echo guard find a secret that crosses the edge of the client's range.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub enum Widening {
    /// Request a margin of extra bytes on each side of the range. This is the smallest widening.
    #[default]
    Margins,
    /// Request everything up to the end of the resource. This is for servers that reject a range
    /// which ends past the end of the resource, instead of shortening it as they should.
    ToTheEnd,
    /// Request the whole resource. Text that is stored compressed can be decoded only from its
    /// start.
    All,
}

/// Parses the list after `bytes=`. Returns `None` if it is malformed or has too many ranges.
fn parse(list: &str) -> Option<Vec<ByteRangeSpec>> {
    let spec = |text: &str| match text.trim().split_once('-')? {
        ("", count) => number(count).map(ByteRangeSpec::Last),
        (first, "") => Some(ByteRangeSpec::From(number(first)?, None)),
        (first, last) => {
            let first = number(first)?;
            let last = number(last)?;
            (first <= last).then_some(ByteRangeSpec::From(first, Some(last)))
        }
    };
    let specs: Vec<_> =
        list.split(',').filter(|text| !text.trim().is_empty()).map(spec).collect::<Option<_>>()?;
    (1..=MAX_RANGES).contains(&specs.len()).then_some(specs)
}

/// Returns a `Range` value with a single range that covers all of `specs`, plus at least `margin`
/// extra bytes on each side.
fn covering_range(specs: &[ByteRangeSpec], margin: u64, widening: Widening) -> String {
    let to_the_end = widening != Widening::Margins;
    // Many servers parse offsets as signed 64-bit numbers.
    let wider = |number: u64| number.saturating_add(margin).min(i64::MAX as u64);
    let mut first = None::<u64>;
    let mut last = Some(0);
    let mut suffix = None::<u64>;
    for spec in specs {
        match *spec {
            ByteRangeSpec::From(from, to) => {
                first = Some(first.map_or(from, |first| first.min(from)));
                last = last.zip(to).map(|(last, to)| to.max(last));
            }
            ByteRangeSpec::Last(count) => suffix = suffix.max(Some(count)),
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

/// Enlarges the byte range in `request`, so that the echo guard can also search the bytes around
/// it. Returns the range that the client originally requested.
///
/// The range is enlarged only if `is_download` is true. In an upload, a range may say where to
/// write, so it must not change.
pub fn widen(
    request: &mut impl Head,
    is_download: bool,
    margin: u64,
    widening: Widening,
) -> RequestedRange {
    let is_range_header = |name: &HeaderName| {
        name.as_str().as_bytes().array_windows().any(|word| word == b"range")
            && name != header::IF_RANGE
            && name != header::CONTENT_RANGE
    };
    if !request.map().keys().any(is_range_header) {
        return RequestedRange::Whole;
    }
    let sent = RANGE_HEADERS.iter().find_map(|known| {
        let mut fields = request.map().iter().filter(|(name, _)| same_name(name, known));
        fields.find_map(|(name, value)| Some((name.clone(), strip_bytes_unit(value.as_bytes())?)))
    });
    let Some((name, specs)) = sent.filter(|_| is_download).map(|(name, list)| (name, parse(list)))
    else {
        return RequestedRange::Other;
    };
    // Only the range header that was parsed is kept, and it too is removed if it is malformed.
    // Azure's headers that ask for a checksum of the range are removed, because the checksum would
    // cover more bytes than the client receives.
    request.unset_where(|other| {
        (*other != name || specs.is_none())
            && RANGE_HEADERS.iter().any(|known| same_name(other, known))
            || other.as_str().starts_with("x-ms-range-get-content-")
    });
    let Some(specs) = specs else { return RequestedRange::Other };
    let wider = headers::value(covering_range(&specs, margin, widening));
    match name == header::RANGE {
        true => request.set("Range", wider),
        false => request.set(name, wider),
    }
    RequestedRange::Bytes(specs)
}

/// Returns how large a range a retry must request, if the upstream's `response` to a range request
/// is unusable. A 416 may need `ToTheEnd`, and part of a compressed text needs `All`. Otherwise
/// this returns the smallest value, `Margins`, which means that a retry would not help.
pub fn needs(requested: &RequestedRange, response: &ResponseHeader) -> Widening {
    let RequestedRange::Bytes(specs) = requested else { return Widening::Margins };
    let is_open = |spec: &ByteRangeSpec| matches!(spec, ByteRangeSpec::From(_, None));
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

/// Converts `specs` to sorted byte ranges, and merges ranges that overlap or touch. `total` is the
/// length of the resource. Returns `None` if a suffix range needs that length and it is unknown.
fn resolve(specs: &[ByteRangeSpec], total: Option<u64>) -> Option<Vec<Range<u64>>> {
    let end = total.unwrap_or(u64::MAX);
    let range = |spec: &ByteRangeSpec| match *spec {
        ByteRangeSpec::From(first, last) => {
            Some(first..last.map_or(end, |last| last.saturating_add(1).min(end)))
        }
        ByteRangeSpec::Last(count) => Some(total?.saturating_sub(count)..end),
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

/// Cuts the ranges that the client requested out of the larger range that Keyward fetched for the
/// echo guard.
pub struct Trimmer {
    /// The offset in the resource of the next byte that will arrive.
    at: u64,
    /// The ranges that are still to be sent, each with the multipart header that precedes it.
    parts: VecDeque<(Bytes, Range<u64>)>,
    /// Whether the upstream sent too few extra bytes after the client's last range, although the
    /// resource may continue. The echo guard then cannot tell whether a partial match at the end of
    /// the body is a secret. If there is such a match, the response is aborted.
    pub lacks_end_margin: bool,
}

impl Trimmer {
    /// Rewrites the head of `response` to describe the ranges that the client requested, and
    /// returns the trimmer for its body. Returns `None` if the body needs no trimming.
    pub fn new(
        requested: &RequestedRange,
        margin: u64,
        response: &mut ResponseHeader,
    ) -> Result<Option<Self>, Withheld> {
        if *requested == RequestedRange::Whole {
            return Ok(None);
        }
        let is_partial = response.status == StatusCode::PARTIAL_CONTENT;
        let received = content_range(&response.headers);
        let specs = match requested {
            // Some servers send a partial body with status 200.
            RequestedRange::Bytes(specs)
                if is_partial || response.status.is_success() && received.is_some() =>
            {
                specs
            }
            RequestedRange::Other
                if response.status.is_success()
                    && is_byte_range(&response.headers)
                    && !covers_whole_resource(response) =>
            {
                return Err(Withheld::Piece);
            }
            _ => return Ok(None),
        };
        let (received, total) = received.ok_or(Withheld::Piece)?;
        let mut ranges = resolve(specs, total).ok_or(Withheld::Piece)?;
        let total_text = total.map_or("*".into(), |total| total.to_string());
        let describe =
            |range: &Range<u64>| format!("bytes {}-{}/{total_text}", range.start, range.end - 1);
        if ranges == [received.clone()] && is_whole(response) && is_partial {
            return Ok(None);
        }
        digests::remove(response);
        response.unset(&header::TRANSFER_ENCODING);
        let mut trimmer =
            Self { at: received.start, parts: VecDeque::new(), lacks_end_margin: false };
        if ranges.is_empty() {
            let _ = response.set_status(StatusCode::RANGE_NOT_SATISFIABLE);
            let _ = response.set_reason_phrase(None);
            response.unset(&header::CONTENT_ENCODING);
            response.set("Content-Range", headers::value(format!("bytes */{total_text}")));
            response.set_text("Content-Length", "0");
            return Ok(Some(trimmer));
        }

        // The range that Keyward requested may cover the whole resource, and a server may then
        // answer with 200. The client gets only a part, so the status becomes 206.
        if !is_partial && ranges != [received.clone()] && covers_whole_resource(response) {
            let _ = response.set_status(StatusCode::PARTIAL_CONTENT);
            let _ = response.set_reason_phrase(None);
        }
        // A server may send less than was requested. The client's range is then shortened too.
        let start = if received.start == 0 { 0 } else { received.start.saturating_add(margin) };
        let mut end = received.end;
        match total {
            Some(total) if total == received.end => {}
            Some(_) if ranges[0].start < received.end.saturating_sub(margin) => end -= margin,
            _ => trimmer.lacks_end_margin = true,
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

    /// Returns the parts of the next chunk that the client requested, with any multipart headers.
    pub fn push(&mut self, chunk: Bytes, last: bool) -> Result<Bytes, Withheld> {
        let chunk_range = self.at..self.at.saturating_add(chunk.len() as u64);
        self.at = chunk_range.end;
        let mut out = Vec::new();
        while let Some((head, range)) =
            self.parts.front_mut().filter(|(_, range)| range.start <= chunk_range.end)
        {
            let offset = |at: u64| {
                (at.clamp(chunk_range.start, chunk_range.end) - chunk_range.start) as usize
            };
            out.extend([std::mem::take(head), chunk.slice(offset(range.start)..offset(range.end))]);
            if range.end > chunk_range.end {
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

/// Returns whether the headers describe one or more byte ranges.
fn is_byte_range(response: &HeaderMap) -> bool {
    media_type(response).eq_ignore_ascii_case(b"multipart/byteranges")
        || response
            .get(header::CONTENT_RANGE)
            .is_some_and(|value| strip_bytes_unit(value.as_bytes()).is_some())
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
        let requested = widen(&mut request, true, MARGIN, Widening::Margins);
        (requested, request.headers.get("range").map(|value| value.to_str().unwrap().into()))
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
        let requested = widened("bytes=10-29").0;
        for (requested, content_range) in [
            (&RequestedRange::Other, "bytes 0-9/50"),
            (&requested, "bytes 10-34/50"),
            (&requested, "x"),
        ] {
            assert_eq!(
                Trimmer::new(requested, MARGIN, &mut partial(content_range)).err(),
                Some(Withheld::Piece)
            );
        }
        let mut capped = partial("bytes 5-24/50");
        Trimmer::new(&requested, MARGIN, &mut capped).unwrap();
        assert_eq!(capped.headers["content-range"], "bytes 10-19/50");
        let mut endless = partial("bytes 5-24/*");
        assert!(Trimmer::new(&requested, MARGIN, &mut endless).unwrap().unwrap().lacks_end_margin);
        assert_eq!(endless.headers["content-range"], "bytes 10-24/*");
        endless.set_status(200).unwrap();
        assert_eq!(
            Trimmer::new(&RequestedRange::Other, MARGIN, &mut endless).err(),
            Some(Withheld::Piece)
        );
    }

    #[test]
    fn a_range_cut_from_a_200_response_gets_status_206() {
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
            let (requested, Some(wider)) = widened(&format!("bytes={list}")) else { return Ok(()) };
            let served = resolve(&parse(strip_bytes_unit(wider.as_bytes()).unwrap()).unwrap(), Some(total));
            let Some(received) = served.unwrap().pop() else { return Ok(()) };
            let mut response = partial(&format!("bytes {}-{}/{total}", received.start, received.end - 1));
            let body: Vec<u8> = received.map(|at| 128 + at as u8).collect();
            let out: Vec<u8> = match Trimmer::new(&requested, MARGIN, &mut response).unwrap() {
                Some(mut trimmer) => {
                    let out: Vec<u8> = body.chunks(size).flat_map(|chunk| trimmer.push(chunk.to_vec().into(), false).unwrap()).collect();
                    prop_assert_eq!(trimmer.push(Bytes::new(), true), Ok(Bytes::new()));
                    prop_assert_eq!(&response.headers["content-length"], &out.len().to_string());
                    out
                }
                None => body,
            };
            let is_requested = |at: &u64| {
                list.split(", ").any(|spec| match spec.split_once('-').unwrap() {
                    ("", count) => at + count.parse::<u64>().unwrap() >= total,
                    (first, last) => (first.parse().unwrap()..=last.parse().unwrap_or(total)).contains(at),
                })
            };
            let expected: Vec<u8> = (0..total).filter(is_requested).map(|at| 128 + at as u8).collect();
            prop_assert_eq!(response.status == 416, expected.is_empty());
            prop_assert_eq!(out.into_iter().filter(|byte| *byte >= 128).collect::<Vec<_>>(), expected);
        }
    }
}
