//! Tracks the progress of a connection or an HTTP/2 stream, to decide which peer it is waiting for
//! and which timeout applies.
//!
//! Pingora's timeouts must be chosen before a response's type is known, and cannot tell a slow
//! client from a silent upstream. So the socket and the proxy report events to this state machine
//! instead. It does no I/O and never reads a clock.

use std::time::{Duration, Instant};

use crate::config::Limits;
use crate::message::refusal::Refusal;
use crate::route::Timeouts;
use crate::secret::Digest;

/// A client that closes its sending side within this time after its request is assumed to still
/// want the response. A later close counts as a disconnect.
const HALF_CLOSE: Duration = Duration::from_millis(200);

/// An upload that has sent nothing for this long counts as stalled. Its connection may then be
/// evicted, that is, closed to make room for a new connection.
const STALLED: Duration = Duration::from_secs(1);

/// A write to the upstream that has been pending for this long counts as blocked.
const BLOCKED: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Phase {
    /// The connection is new, and has received nothing yet.
    Fresh,
    /// The connection is open between two requests.
    Idle,
    /// Part of an HTTP/1 request head has been received.
    Head,
    /// Keyward is working on the request locally: checking it, connecting to the upstream, or
    /// answering it without the upstream. Each of those steps has its own timeout.
    Local,
    Forwarding,
}

/// The peer that a write goes to.
#[derive(Clone, Copy)]
pub enum Side {
    Client,
    Upstream,
}

#[derive(Clone, Copy)]
pub enum Event {
    HeadStarted,
    /// The request has begun to arrive, and is queued until its proxy thread has capacity for it.
    /// The client is not to blame for this wait, so no timeout applies until `Dequeued`.
    Queued,
    Dequeued,
    /// The head was too large, or was not valid HTTP.
    HeadRefused(Refusal),
    HeadRead,
    /// The request has passed the access check. It may continue as long as `token` is valid.
    Admitted {
        token: Option<Digest>,
        timeouts: Timeouts,
    },
    UploadStarted,
    UploadEnded,
    /// An attempt to forward the request has obtained a connection to the upstream.
    Connected,
    AttemptFailed,
    /// Bytes have arrived from the upstream, or an HTTP/2 client has opened a new stream.
    Received,
    WriteStarted(Side),
    WriteEnded(Side),
    /// The exchange is a long-lived stream: a gRPC call, a WebSocket or an event stream. Long
    /// silences are normal in a stream, so `timeouts.idle` applies.
    Streaming,
    /// The response has no length and is not chunked, so only closing the connection can mark its
    /// end.
    CloseDelimited,
    /// The client has been sent the head of a final response.
    Responded,
    /// The request was abandoned before it was complete.
    BrokeOff,
    /// The request is to be ended early, for this reason.
    Aborted(Refusal),
    /// The connection is between requests again.
    Finished,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Deadline {
    pub at: Instant,
    /// The refusal to use if the deadline passes. It blames either the client or the upstream.
    pub refusal: Refusal,
}

/// How an HTTP/1 connection is to be closed.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Close {
    /// The connection is idle, so it is closed at once. No request is in progress, and nothing can
    /// be lost.
    Idle,
    /// The connection stays open long enough for the client to read what was sent. The value is a
    /// refusal to send before closing, if the request was aborted before it had a response.
    Linger(Option<Refusal>),
    /// The response broke off partway, so the connection is closed at once. The client can tell
    /// from the response's framing that it is truncated.
    Broken,
    /// The connection is closed with a TCP reset. This is for a truncated response that has no
    /// length and is not chunked, because a normal close would make it look complete.
    Reset,
}

#[derive(Clone, Copy)]
pub struct Progress {
    phase: Phase,
    /// When the current wait began: at the start of the phase, or when bytes last moved.
    since: Instant,
    queued: bool,
    aborted: Option<Refusal>,
    responded: bool,
    /// Whether the request was abandoned after its final response had begun.
    broken: bool,
    close_delimited: bool,
    /// The number of writes that are waiting for the peer to read, indexed by `Side`.
    writes: [u32; 2],
    uploading: bool,
    streaming: bool,
    token: Option<Digest>,
    timeouts: Timeouts,
}

impl Progress {
    pub fn new(phase: Phase, now: Instant) -> Self {
        Self {
            phase,
            since: now,
            queued: false,
            aborted: None,
            responded: false,
            broken: false,
            close_delimited: false,
            writes: [0; 2],
            uploading: false,
            streaming: false,
            token: None,
            timeouts: Timeouts::default(),
        }
    }

    /// Updates the state for `event`. To save clock reads, `now` is called only if the event
    /// restarts the timeout.
    pub fn record(&mut self, event: Event, now: impl FnOnce() -> Instant) {
        let mut starts_wait = false;
        match event {
            Event::HeadStarted => {
                self.phase = Phase::Head;
                starts_wait = true;
            }
            Event::Queued => self.queued = true,
            Event::Dequeued => self.queued = false,
            Event::HeadRefused(refusal) => {
                self.phase = Phase::Head;
                self.aborted = Some(refusal);
            }
            Event::HeadRead => {
                // A pipelined request has no `HeadStarted` event, because its head was read
                // together with the previous request. So its timing starts here.
                starts_wait = self.phase != Phase::Head;
                self.phase = Phase::Local;
            }
            Event::Admitted { token, timeouts } => {
                self.token = token;
                self.timeouts = timeouts;
            }
            Event::UploadStarted => self.uploading = true,
            Event::UploadEnded => self.uploading = false,
            Event::Connected => {
                self.phase = Phase::Forwarding;
                starts_wait = true;
            }
            Event::AttemptFailed => {
                self.phase = Phase::Local;
                self.uploading = false;
            }
            Event::Received => starts_wait = true,
            Event::WriteStarted(side) => {
                self.writes[side as usize] += 1;
                starts_wait = true;
            }
            Event::WriteEnded(side) => {
                self.writes[side as usize] = self.writes[side as usize].saturating_sub(1);
                starts_wait = true;
            }
            Event::Streaming => self.streaming = true,
            Event::CloseDelimited => self.close_delimited = true,
            Event::Responded => self.responded = true,
            Event::BrokeOff => self.broken |= self.responded,
            Event::Aborted(refusal) => self.aborted = Some(refusal),
            Event::Finished => return *self = Self::new(Phase::Idle, now()),
        }
        if starts_wait {
            self.since = now();
        }
    }

    /// Returns when the current wait for the client or the upstream times out. Returns `None` while
    /// Keyward is waiting for neither, such as when the request is queued or being checked.
    pub fn deadline(&self, limits: &Limits) -> Option<Deadline> {
        let client = |wait| (wait, Refusal::CLIENT_TIMEOUT);
        let upstream = |wait| (wait, Refusal::UPSTREAM_TIMEOUT);
        let (wait, refusal) = match self.phase {
            _ if self.queued => return None,
            Phase::Fresh | Phase::Head => client(limits.header_timeout),
            Phase::Idle => client(limits.keepalive),
            _ if self.is_writing_to(Side::Client) => client(limits.stall),
            Phase::Local => return None,
            Phase::Forwarding if self.is_writing_to(Side::Upstream) => {
                upstream(self.timeouts.write)
            }
            Phase::Forwarding if self.streaming => upstream(self.timeouts.idle),
            Phase::Forwarding if self.uploading => client(limits.stall),
            Phase::Forwarding => upstream(self.timeouts.read),
        };
        Some(Deadline { at: self.since + wait, refusal })
    }

    /// Whether Keyward is only waiting for the client, either to send more or to read a response
    /// that Keyward made itself. Such a connection may be closed to make room for a new one. A
    /// connection between requests qualifies only after it has been idle for `grace`.
    pub fn waits_for_client(&self, grace: Duration, now: Instant) -> bool {
        let quiet = now.saturating_duration_since(self.since);
        match self.phase {
            _ if self.queued => false,
            Phase::Fresh | Phase::Idle => quiet >= grace,
            Phase::Head => true,
            Phase::Local => self.uploading || self.is_writing_to(Side::Client),
            Phase::Forwarding => {
                self.uploading
                    && !self.responded
                    && !self.streaming
                    && !self.is_writing_to(Side::Upstream)
                    && quiet >= STALLED
            }
        }
    }

    /// Whether the client has sent all of a request that is being forwarded.
    pub fn awaits_response(&self) -> bool {
        self.phase == Phase::Forwarding && !self.uploading
    }

    /// Whether a client that closes its sending side `now` still wants its response.
    pub fn allows_half_close(&self, now: Instant) -> bool {
        !self.streaming && now.saturating_duration_since(self.since) <= HALF_CLOSE
    }

    /// Returns how an HTTP/1 connection in this state must be closed.
    pub fn close(&self) -> Close {
        match self.phase {
            _ if self.broken && self.close_delimited => Close::Reset,
            _ if self.broken => Close::Broken,
            Phase::Fresh | Phase::Idle => Close::Idle,
            _ => Close::Linger(self.aborted.filter(|_| !self.responded)),
        }
    }

    pub fn phase(&self) -> Phase {
        self.phase
    }

    pub fn is_between_requests(&self) -> bool {
        matches!(self.phase, Phase::Fresh | Phase::Idle)
    }

    pub fn since(&self) -> Instant {
        self.since
    }

    pub fn aborted(&self) -> Option<Refusal> {
        self.aborted
    }

    pub fn has_responded(&self) -> bool {
        self.responded
    }

    pub fn token(&self) -> Option<Digest> {
        self.token
    }

    /// Whether a write to the upstream is pending, and no bytes have moved for `BLOCKED`.
    pub fn is_upload_stalled(&self, now: impl FnOnce() -> Instant) -> bool {
        self.is_writing_to(Side::Upstream) && now().saturating_duration_since(self.since) >= BLOCKED
    }

    fn is_writing_to(&self, side: Side) -> bool {
        self.writes[side as usize] > 0
    }
}

#[cfg(test)]
mod tests {
    use super::Event::*;
    use super::*;

    const fn seconds(count: u64) -> Duration {
        Duration::from_secs(count)
    }

    const FORWARDED: [Event; 4] = [
        HeadStarted,
        HeadRead,
        Admitted {
            token: None,
            timeouts: Timeouts {
                connect: seconds(1),
                read: seconds(200),
                write: seconds(300),
                idle: seconds(400),
            },
        },
        Connected,
    ];

    /// Records the events one second apart. Returns the state and the time of the last event.
    fn after(events: &[&[Event]]) -> (Progress, Instant) {
        let mut now = Instant::now();
        let mut progress = Progress::new(Phase::Fresh, now);
        for event in events.concat() {
            now += seconds(1);
            progress.record(event, || now);
        }
        (progress, now)
    }

    /// Returns the seconds from the last event to the deadline, and the status of its refusal.
    fn wait(events: &[&[Event]]) -> Option<(u64, u16)> {
        let limits = Limits {
            header_timeout: seconds(10),
            keepalive: seconds(75),
            stall: seconds(60),
            ..Limits::default()
        };
        let (progress, now) = after(events);
        progress
            .deadline(&limits)
            .map(|deadline| ((deadline.at - now).as_secs(), deadline.refusal.status))
    }

    #[test]
    fn a_client_is_timed_until_its_head_is_read() {
        assert_eq!(wait(&[]), Some((10, 408)));
        assert_eq!(wait(&[&[HeadStarted, Queued]]), None);
        assert_eq!(wait(&[&[HeadStarted, Queued, Dequeued]]), Some((8, 408)));
        assert_eq!(wait(&[&[HeadStarted, HeadRead]]), None);
        assert_eq!(wait(&[&FORWARDED, &[Streaming, Finished]]), Some((75, 408)));
    }

    #[test]
    fn a_timeout_blames_the_peer_that_is_being_waited_for() {
        let to_client = WriteStarted(Side::Client);
        let to_upstream = WriteStarted(Side::Upstream);
        for (events, expected) in [
            (&[][..], Some((200, 504))),
            (&[UploadStarted], Some((59, 408))),
            (&[UploadStarted, to_upstream], Some((300, 504))),
            (&[UploadStarted, to_upstream, WriteEnded(Side::Upstream)], Some((60, 408))),
            (&[UploadStarted, UploadEnded, Received], Some((200, 504))),
            (&[UploadStarted, Streaming, Received], Some((400, 504))),
            (&[Streaming, to_upstream, to_client], Some((60, 408))),
            (&[to_client, to_client, WriteEnded(Side::Client)], Some((60, 408))),
            (&[UploadStarted, AttemptFailed], None),
        ] {
            assert_eq!(wait(&[&FORWARDED, events]), expected);
        }
    }

    #[test]
    fn a_close_never_makes_a_truncated_response_look_complete() {
        let abort = Aborted(Refusal::BAD_TOKEN);
        for (events, expected) in [
            (&[abort, BrokeOff][..], Close::Linger(Some(Refusal::BAD_TOKEN))),
            (&[Responded], Close::Linger(None)),
            (&[Responded, abort, BrokeOff], Close::Broken),
            (&[CloseDelimited, Responded, BrokeOff], Close::Reset),
            (&[Responded, Finished, abort, BrokeOff], Close::Idle),
        ] {
            assert_eq!(after(&[&FORWARDED, events]).0.close(), expected);
        }
    }

    #[test]
    fn only_a_connection_that_waits_for_its_client_can_be_evicted() {
        let waits = |events: &[&[Event]]| {
            let (progress, now) = after(events);
            progress.waits_for_client(seconds(1), now)
        };
        assert!(waits(&[&[HeadStarted]]) && waits(&[&[HeadRead, UploadStarted]]));
        assert!(waits(&[&FORWARDED, &[UploadStarted]]));
        assert!(!waits(&[]) && !waits(&[&[HeadStarted, Queued]]) && !waits(&[&FORWARDED]));
        assert!(!waits(&[&FORWARDED, &[UploadStarted, Responded]]));
    }
}
