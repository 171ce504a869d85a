//! The state of one attempt to forward a request, and what must happen next. The state has two
//! halves: the upload (the request to the upstream) and the download (the response to the client).
//!
//! This state machine does no I/O and never reads a clock. `Duplex` reports events to it, and does
//! what it says.

use std::time::Duration;

use http::StatusCode;

/// How long Keyward waits for the upstream to end an event stream after the client has
/// disconnected. If the stream ends in this time with no more events, the client has missed
/// nothing.
const END_OF_STREAM: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq)]
enum Upload {
    /// The client has more of the body to send.
    Reading,
    /// The last part of the request is queued for the upstream, but has not been sent yet.
    Ending,
    Sent,
    /// The upstream has stopped reading the body.
    Abandoned,
}

#[derive(Clone, Copy, PartialEq)]
enum Download {
    /// The upstream has more of the response to send.
    Reading,
    /// A 101 (Switching Protocols) response is queued for the client. The bytes that follow it wait
    /// until the 101 has been sent.
    Switching,
    /// The last part of the response is queued for the client, but has not been sent yet.
    Ending,
    Sent,
}

#[derive(Clone, Copy)]
pub enum FlowEvent {
    /// The request has a body. `may_go_unread` is true for a method such as GET, with which the
    /// upstream might not read the body.
    BodyFollows {
        may_go_unread: bool,
    },
    /// A chunk of the request's body has been queued for the upstream.
    ChunkQueued {
        last: bool,
    },
    /// The upstream's connection has taken all that was queued.
    UpstreamTookAll,
    UpstreamStoppedReading,
    /// The head of the final response has been queued for the client.
    FinalHead(StatusCode),
    /// The last part of the response has been queued for the client.
    ResponseEnded,
    /// The client's connection has taken all that was queued. `is_complete` says that an HTTP/1
    /// client now has as many body bytes as the response's head announced.
    ClientTookAll {
        is_complete: bool,
    },
}

/// What to do for the upload, while nothing is queued for the upstream.
#[derive(Debug, PartialEq)]
pub enum UploadAction {
    /// Send the next piece of the body that was read before this attempt.
    SendBuffered,
    ReadBody,
    /// The body has ended. Read from the client only to notice a hang-up.
    WatchClient,
    Nothing,
}

/// What to do for the download, while nothing is queued for the client.
#[derive(Debug, PartialEq)]
pub enum DownloadAction {
    ReadMore,
    /// Switch both connections to the WebSocket protocol.
    Upgrade,
    /// End the response here, and leave the rest of the upstream's body unread.
    EndEarly,
    Done,
}

/// What is known about an event stream whose client has hung up.
#[derive(Clone, Copy)]
pub struct StreamHangUp {
    /// Whether the last event was `[DONE]`, with which OpenAI's API marks the end of a stream.
    pub has_seen_done: bool,
    /// Whether another failure is already waiting to be reported.
    pub has_failed: bool,
}

/// What an I/O error means for the request.
#[derive(Debug, PartialEq)]
pub enum ErrorAction {
    /// The client has missed nothing, so the request counts as a success.
    Succeed,
    /// Wait this long for the upstream to end the event stream. The request counts as a success if
    /// the stream ends with no more events.
    AwaitEnd(Duration),
    Fail,
}

pub struct Flow {
    upload: Upload,
    download: Download,
    /// The status of the final response.
    status: Option<StatusCode>,
    /// Whether an HTTP/1 client has received as many body bytes as the response's head announced.
    is_complete: bool,
    /// Whether the upstream's connection will have no leftover data after this attempt. It is false
    /// if part of the request body or of the response body may stay unread.
    is_clean: bool,
    /// Whether the final response began before the whole request had been sent.
    is_early: bool,
}

impl Flow {
    /// The flow of a request whose head has just been queued for the upstream.
    pub fn new() -> Self {
        Self {
            upload: Upload::Ending,
            download: Download::Reading,
            status: None,
            is_complete: false,
            is_clean: true,
            is_early: false,
        }
    }

    #[inline]
    pub fn record(&mut self, event: FlowEvent) {
        match event {
            FlowEvent::BodyFollows { may_go_unread } => {
                self.upload = Upload::Reading;
                self.is_clean = !may_go_unread;
            }
            FlowEvent::ChunkQueued { last: true } if self.upload == Upload::Reading => {
                self.upload = Upload::Ending;
            }
            FlowEvent::UpstreamTookAll if self.upload == Upload::Ending => {
                self.upload = Upload::Sent
            }
            FlowEvent::ChunkQueued { .. } | FlowEvent::UpstreamTookAll => {}
            FlowEvent::UpstreamStoppedReading => self.upload = Upload::Abandoned,
            FlowEvent::FinalHead(status) => {
                self.status = Some(status);
                self.is_early = self.upload != Upload::Sent;
                if status == StatusCode::SWITCHING_PROTOCOLS {
                    self.download = Download::Switching;
                }
            }
            FlowEvent::ResponseEnded => self.download = Download::Ending,
            FlowEvent::ClientTookAll { is_complete } => self.is_complete = is_complete,
        }
    }

    /// Returns the next action for the upload.
    ///
    /// `has_buffered` says that part of the body was read before this attempt and is not sent yet.
    /// `has_ended` says that the client has sent all of the body.
    pub fn next_for_upload(&self, has_buffered: bool, has_ended: bool) -> UploadAction {
        let is_tunnel = self.status == Some(StatusCode::SWITCHING_PROTOCOLS);
        match self.upload {
            Upload::Reading if has_buffered => UploadAction::SendBuffered,
            _ if has_ended && (is_tunnel || self.is_complete) => UploadAction::Nothing,
            _ if has_ended => UploadAction::WatchClient,
            // The upstream has stopped reading the body, but has not responded yet. Leave the rest
            // of the body unread, because a retry may still need it.
            Upload::Abandoned if self.status.is_none() => UploadAction::Nothing,
            // Read the client's body even if the upstream has stopped reading it. The body is then
            // discarded. This is needed because some clients read the response only after they have
            // written the whole request.
            _ => UploadAction::ReadBody,
        }
    }

    /// Advances the download to its next state, and returns the action that the new state requires.
    pub fn next_for_download(&mut self) -> DownloadAction {
        match self.download {
            Download::Switching => {
                (self.upload, self.download) = (Upload::Reading, Download::Reading);
                DownloadAction::Upgrade
            }
            // A response that began before the upload had finished is always read to its end,
            // because cancelling the response would cancel the upload too.
            Download::Reading if !self.is_complete || self.is_early => DownloadAction::ReadMore,
            // The client has received the whole byte range that it asked for. The upstream is still
            // sending only because the echo guard requested extra bytes around that range.
            Download::Reading => {
                (self.is_clean, self.download) = (false, Download::Ending);
                DownloadAction::EndEarly
            }
            Download::Ending | Download::Sent => {
                self.download = Download::Sent;
                DownloadAction::Done
            }
        }
    }

    /// Decides whether the request has failed after an I/O error.
    ///
    /// `hang_up` is set if the error is that the client disconnected from an event stream. That
    /// need not be a failure, because SDKs disconnect at the last event, just before the stream
    /// itself ends.
    pub fn after_error(&self, hang_up: Option<StreamHangUp>) -> ErrorAction {
        match (self.download, hang_up) {
            // A client that has its whole response may stop uploading.
            (Download::Sent, _) => ErrorAction::Succeed,
            (_, None) => ErrorAction::Fail,
            (Download::Ending, Some(_)) => ErrorAction::Succeed,
            (_, Some(stream)) if stream.has_seen_done => ErrorAction::Succeed,
            (_, Some(stream)) if stream.has_failed => ErrorAction::Fail,
            (_, Some(_)) => ErrorAction::AwaitEnd(END_OF_STREAM),
        }
    }

    /// Whether part of the request remains to be sent, and the upstream is still reading it.
    pub fn is_uploading(&self) -> bool {
        matches!(self.upload, Upload::Reading | Upload::Ending)
    }

    pub fn is_upload_sent(&self) -> bool {
        self.upload == Upload::Sent
    }

    pub fn is_upload_abandoned(&self) -> bool {
        self.upload == Upload::Abandoned
    }

    pub fn is_reading_response(&self) -> bool {
        self.download == Download::Reading
    }

    pub fn is_response_sent(&self) -> bool {
        self.download == Download::Sent
    }

    /// Whether the attempt is over. An upstream may send a 2xx before it has read the whole
    /// request, so after a 2xx the attempt lasts until the upload has ended too. After any other
    /// response, the rest of the request is not sent (RFC 9112, section 9.5).
    pub fn is_finished(&self) -> bool {
        self.is_response_sent()
            && (!self.is_uploading() || !self.status.is_some_and(|status| status.is_success()))
    }

    /// Whether the upstream's connection can go back to the pool, once the attempt has finished.
    pub fn is_reusable(&self) -> bool {
        self.is_clean && !self.is_early
    }
}

#[cfg(test)]
mod tests {
    use super::FlowEvent::*;
    use super::*;

    const BODY: FlowEvent = BodyFollows { may_go_unread: false };
    const LAST_CHUNK: FlowEvent = ChunkQueued { last: true };
    const OK: FlowEvent = FinalHead(StatusCode::OK);
    const COMPLETE: FlowEvent = ClientTookAll { is_complete: true };

    fn after(events: &[FlowEvent]) -> Flow {
        let mut flow = Flow::new();
        events.iter().for_each(|event| flow.record(*event));
        flow
    }

    /// The flow after `events` and the end of the response.
    fn answered(events: &[FlowEvent]) -> Flow {
        let mut flow = after(&[events, &[ResponseEnded, COMPLETE]].concat());
        assert_eq!(flow.next_for_download(), DownloadAction::Done);
        flow
    }

    #[test]
    fn a_connection_is_reused_only_after_both_bodies_in_order() {
        let get_with_body = BodyFollows { may_go_unread: true };
        for (events, is_reusable) in [
            (&[UpstreamTookAll, OK][..], true),
            (&[BODY, UpstreamTookAll, LAST_CHUNK, UpstreamTookAll, OK], true),
            (&[get_with_body, LAST_CHUNK, UpstreamTookAll, OK], false),
            (&[BODY, OK, LAST_CHUNK, UpstreamTookAll], false),
            (&[BODY, UpstreamStoppedReading, OK], false),
        ] {
            let flow = answered(events);
            assert_eq!((flow.is_finished(), flow.is_reusable()), (true, is_reusable));
        }
    }

    #[test]
    fn an_upload_outlasts_an_early_success_but_not_an_early_error() {
        assert!(answered(&[BODY, FinalHead(StatusCode::PAYLOAD_TOO_LARGE)]).is_finished());

        let mut flow = answered(&[BODY, OK]);
        for event in [UpstreamTookAll, LAST_CHUNK, UpstreamTookAll] {
            assert!(!flow.is_finished());
            flow.record(event);
        }
        assert!(flow.is_finished());
    }

    #[test]
    fn the_client_is_read_only_when_that_is_useful() {
        use UploadAction::*;
        for (events, has_buffered, has_ended, expected) in [
            (&[BODY][..], true, true, SendBuffered),
            (&[BODY], false, false, ReadBody),
            (&[BODY, LAST_CHUNK, UpstreamTookAll], false, true, WatchClient),
            (&[UpstreamTookAll, OK, COMPLETE], false, true, Nothing),
            (&[BODY, UpstreamStoppedReading], true, false, Nothing),
            (&[BODY, UpstreamStoppedReading, OK], false, false, ReadBody),
        ] {
            assert_eq!(after(events).next_for_upload(has_buffered, has_ended), expected);
        }
        assert!(after(&[BODY, UpstreamStoppedReading, LAST_CHUNK]).is_upload_abandoned());
    }

    #[test]
    fn a_response_is_cut_at_the_promised_length_unless_it_came_early() {
        let mut flow = after(&[UpstreamTookAll, OK, COMPLETE]);
        assert_eq!(flow.next_for_download(), DownloadAction::EndEarly);
        assert_eq!(flow.next_for_download(), DownloadAction::Done);
        assert!(flow.is_finished() && !flow.is_reusable());

        assert_eq!(after(&[BODY, OK, COMPLETE]).next_for_download(), DownloadAction::ReadMore);
    }

    #[test]
    fn a_websocket_reopens_the_upload_after_the_101_is_sent() {
        let mut flow = after(&[UpstreamTookAll, FinalHead(StatusCode::SWITCHING_PROTOCOLS)]);
        assert!(!flow.is_reading_response());
        assert_eq!(flow.next_for_upload(false, true), UploadAction::Nothing);
        assert_eq!(flow.next_for_download(), DownloadAction::Upgrade);
        assert!(flow.is_reading_response() && flow.is_uploading());
    }

    #[test]
    fn an_error_is_forgiven_only_if_the_client_has_missed_nothing() {
        let hang_up = |has_seen_done, has_failed| Some(StreamHangUp { has_seen_done, has_failed });
        let streaming = after(&[UpstreamTookAll, OK]);
        assert_eq!(streaming.after_error(None), ErrorAction::Fail);
        assert_eq!(streaming.after_error(hang_up(true, true)), ErrorAction::Succeed);
        assert_eq!(streaming.after_error(hang_up(false, true)), ErrorAction::Fail);
        assert_eq!(
            streaming.after_error(hang_up(false, false)),
            ErrorAction::AwaitEnd(END_OF_STREAM)
        );

        let ending = after(&[UpstreamTookAll, OK, ResponseEnded]);
        assert_eq!(ending.after_error(None), ErrorAction::Fail);
        assert_eq!(ending.after_error(hang_up(false, false)), ErrorAction::Succeed);
        assert_eq!(answered(&[BODY, OK]).after_error(None), ErrorAction::Succeed);
    }
}
