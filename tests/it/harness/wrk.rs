//! Runs wrk in the background for as long as a test needs load.

use std::io::Read;
use std::process::{Child, Command, Stdio};

use super::*;

pub struct Wrk(Child);

impl Wrk {
    pub fn start(keyward: &Keyward, auth: &str) -> Self {
        let mut wrk = Command::new("wrk");
        wrk.args(["-t1", "-c16", "-d60s", "--timeout", "20s", "-H", auth]);
        wrk.arg(format!("http://{}/extapi/x", keyward.address)).stdout(Stdio::piped());
        Self(wrk.spawn().expect("`make test` installs wrk"))
    }

    #[track_caller]
    pub fn has_lost_nothing(mut self) {
        signal(self.0.id(), nix::sys::signal::Signal::SIGINT);
        let mut report = String::new();
        self.0.stdout.take().unwrap().read_to_string(&mut report).unwrap();
        assert_has(&report, "requests in");
        assert!(!report.contains("Socket errors") && !report.contains("Non-2xx"), "{report}");
    }
}

impl Drop for Wrk {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
