//! Parses and writes the `traceparent` header of W3C Trace Context.

use http::{HeaderMap, HeaderName, HeaderValue};

use crate::message::headers;

pub static TRACEPARENT: HeaderName = HeaderName::from_static("traceparent");
pub static TRACESTATE: HeaderName = HeaderName::from_static("tracestate");

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct TraceContext {
    pub trace: [u8; 16],
    pub span: [u8; 8],
    pub is_sampled: bool,
    /// Whether the client declared that the trace id is random. The flag must be passed on.
    pub is_random: bool,
}

/// Decodes exactly `N` bytes of hex. The standard allows only lower case.
fn decode_hex<const N: usize>(text: &str) -> Option<[u8; N]> {
    let mut bytes = [0; N];
    hex::decode_to_slice(text, &mut bytes).ok()?;
    (!text.contains(char::is_uppercase)).then_some(bytes)
}

impl TraceContext {
    /// Starts a trace with a random id. It has no span id until `child` is called.
    pub fn new(is_sampled: bool) -> Self {
        Self {
            trace: fastrand::u128(1..).to_be_bytes(),
            span: [0; 8],
            is_sampled,
            is_random: false,
        }
    }

    /// Returns the context of a new span in the same trace.
    pub fn child(self) -> Self {
        Self { span: fastrand::u64(1..).to_be_bytes(), ..self }
    }

    /// Parses a request's `traceparent`. Returns `None` unless there is exactly one such header and
    /// it is valid. Extra fields are allowed in versions after 00.
    pub fn from_headers(request_headers: &HeaderMap) -> Option<Self> {
        let mut lines = request_headers.get_all(&TRACEPARENT).iter();
        let mut fields = lines.next().filter(|_| lines.next().is_none())?.to_str().ok()?.split('-');
        let [version] = decode_hex(fields.next()?)?;
        let trace = decode_hex(fields.next()?)?;
        let span = decode_hex(fields.next()?)?;
        let [flags] = decode_hex(fields.next()?)?;
        let is_valid = version != 0xff && (version > 0 || fields.next().is_none());
        (is_valid && trace != [0; 16] && span != [0; 8]).then_some(Self {
            trace,
            span,
            is_sampled: flags & 1 != 0,
            is_random: flags & 2 != 0,
        })
    }

    /// Returns the trace flags. Flags that the standard does not define must be zero.
    pub fn flags(self) -> u8 {
        u8::from(self.is_sampled) | u8::from(self.is_random) << 1
    }

    pub fn header(self) -> HeaderValue {
        let flags = self.flags();
        headers::value(format!(
            "00-{}-{}-0{flags}",
            hex::encode(self.trace),
            hex::encode(self.span)
        ))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn read(value: &[u8]) -> Option<TraceContext> {
        TraceContext::from_headers(&HeaderMap::from_iter([(
            TRACEPARENT.clone(),
            HeaderValue::from_bytes(value).ok()?,
        )]))
    }

    proptest! {
        #![proptest_config(crate::seeded())]

        #[test]
        fn a_header_reads_back_and_a_damaged_one_does_not(
            trace in 1u128.., span in 1u64.., is_sampled: bool, is_random: bool,
            at in 0usize..55, damage in "[G-Z_ ]",
        ) {
            let (trace, span) = (trace.to_be_bytes(), span.to_be_bytes());
            let context = TraceContext { trace, span, is_sampled, is_random };
            let mut header = context.header().as_bytes().to_vec();
            prop_assert_eq!(read(&header), Some(context));
            prop_assert_eq!(read(&[&header[..], b"-x"].concat()), None);
            prop_assert_eq!(read(&[b"01", &header[2..], b"-x"].concat()), Some(context));
            header[at] = damage.as_bytes()[0];
            prop_assert_eq!(read(&header), None);
        }
    }
}
