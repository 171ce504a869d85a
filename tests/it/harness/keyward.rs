//! Runs the real binary in a temporary folder. Dropping a `Keyward` searches its logs and its
//! SQLite file for leaked secrets.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::net::UnixDatagram;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;

use nix::sys::signal::Signal;

use super::*;

pub const BINARY: &str = env!("CARGO_BIN_EXE_keyward");
pub const PASSWORD: &str = "tR7q/Xw2+mK9z?Pd4v~";
/// The Base64 encoding of `svc:` followed by `PASSWORD`.
pub const BASIC: &str = "c3ZjOnRSN3EvWHcyK21LOXo/UGQ0dn4=";
pub const ADMIN_TOKEN: &str = "admin-token-of-the-tests";

/// Returns the YAML for a route from `/extapi` to `url`, with Basic auth. `more` adds keys to the
/// route, in YAML flow style.
pub fn route(url: &str, more: &str) -> String {
    let credential = "credential: {basic: {username: svc, password: {file: password}}}";
    format!("routes:\n  extapi: {{path: /extapi, upstream: '{url}', {credential}, {more}}}\n")
}

pub struct Output {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

pub struct Grant {
    pub id: String,
    pub secret: String,
}

pub struct Keyward {
    pub address: SocketAddr,
    pub admin: SocketAddr,
    pub binary: PathBuf,
    pub env: Vec<(&'static str, String)>,
    folder: tempfile::TempDir,
    process: Option<Child>,
    notifications: UnixDatagram,
    secrets: Mutex<Vec<String>>,
}

impl Keyward {
    /// Writes the config, with default listeners added, but does not start Keyward.
    pub fn prepare(yaml: &str) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let notifications = UnixDatagram::bind(folder.path().join("notify")).unwrap();
        notifications.set_nonblocking(true).unwrap();
        let secrets = Mutex::new(
            [PASSWORD, BASIC.trim_end_matches('='), ADMIN_TOKEN].map(String::from).into(),
        );
        let (address, admin) = (free_address(), free_address());
        let keyward = Self {
            address,
            admin,
            binary: BINARY.into(),
            env: vec![],
            folder,
            process: None,
            notifications,
            secrets,
        };
        keyward.write("password", format!("{PASSWORD}\n"));
        keyward.configure(yaml);
        keyward
    }

    pub fn start(yaml: &str) -> Self {
        Self::prepare(yaml).started()
    }

    /// Starts Keyward in front of `upstream`, with `more` keys on the route. Also returns a header
    /// line that carries a valid token.
    pub fn before(upstream: &Upstream, more: &str) -> (Self, String) {
        Self::with_token(&route(&upstream.url(), more))
    }

    pub fn with_token(yaml: &str) -> (Self, String) {
        let keyward = Self::start(yaml);
        let auth = keyward.auth(&[]);
        (keyward, auth)
    }

    /// Writes the config file. In `yaml`, `$LISTEN` stands for the proxy's address and `$ADMIN` for
    /// the admin listener's address.
    pub fn configure(&self, yaml: &str) {
        let defaults = [
            ("listen:", "$LISTEN"),
            ("admin:", "{listen: '$ADMIN', token: admin-token-of-the-tests}"),
            ("threads:", "2"),
        ];
        let missing =
            defaults.iter().filter(|(key, _)| !yaml.lines().any(|line| line.starts_with(key)));
        let yaml =
            missing.fold(yaml.to_owned(), |yaml, (key, value)| format!("{yaml}\n{key} {value}"));
        self.write(
            "keyward.yaml",
            yaml.replace("$LISTEN", &self.address.to_string())
                .replace("$ADMIN", &self.admin.to_string()),
        );
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        String::from_utf8_lossy(&fs::read(self.path(name)).unwrap_or_default()).into()
    }

    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.binary);
        command
            .args(arguments)
            .env_remove("HTTPS_PROXY")
            .env_remove("https_proxy")
            .envs(self.env.clone())
            .stdin(Stdio::null())
            .env("KEYWARD_LOG", "trace");
        command.env("KEYWARD_CONFIG", self.path("keyward.yaml")).env_remove("RUNTIME_DIRECTORY");
        command
    }

    pub fn started(mut self) -> Self {
        self.launch(self.command(&["run"]));
        self
    }

    /// Starts `command`, and waits for its `READY=1` notification as systemd would.
    pub fn launch(&mut self, mut command: Command) {
        let log = |name| File::options().create(true).append(true).open(self.path(name)).unwrap();
        command
            .env("NOTIFY_SOCKET", self.path("notify"))
            .stdout(log("access.log"))
            .stderr(log("error.log"));
        let mut process = command.spawn().unwrap();
        eventually("READY=1", || {
            assert!(process.try_wait().unwrap().is_none(), "it exited: {}", self.read("error.log"));
            self.notifications().contains("READY=1")
        });
        self.process = Some(process);
    }

    /// Returns the messages that the notify socket has received since the last call.
    pub fn notifications(&self) -> String {
        let mut buffer = [0; 512];
        let mut next = || {
            self.notifications
                .recv(&mut buffer)
                .ok()
                .map(|size| String::from_utf8_lossy(&buffer[..size]).into_owned())
        };
        std::iter::from_fn(&mut next).collect()
    }

    pub fn run(&self, arguments: &[&str]) -> Output {
        let output = self.command(arguments).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        let output = Output {
            code: output.status.code().unwrap(),
            stdout: text(output.stdout),
            stderr: text(output.stderr),
        };
        self.assert_no_secret("a command's errors", &output.stderr);
        output
    }

    #[track_caller]
    pub fn ok(&self, arguments: &[&str]) -> String {
        let output = self.run(arguments);
        assert_eq!(output.code, 0, "{}", output.stderr);
        output.stdout
    }

    /// Runs a command, asserts that it exits with `code`, and returns its standard error.
    #[track_caller]
    pub fn fails(&self, code: i32, arguments: &[&str]) -> String {
        let output = self.run(arguments);
        assert_eq!(output.code, code, "{}{}", output.stdout, output.stderr);
        output.stderr
    }

    #[track_caller]
    pub fn json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.ok(&[arguments, &["--json"]].concat())).unwrap()
    }

    #[track_caller]
    pub fn reload(&self) {
        // Empty the notify socket first. Its queue is short, and a full queue would block the
        // supervisor.
        self.notifications();
        self.ok(&["reload"]);
    }

    /// Registers a secret that must not appear in any log or in the store.
    pub fn guard(&self, secret: &str) -> String {
        self.secrets.lock().unwrap().push(secret.into());
        secret.into()
    }

    #[track_caller]
    pub fn grant(&self, flags: &[&str]) -> Grant {
        let grant = self.json(&[&["grant", "create", "acme"], flags].concat());
        Grant { id: text(&grant["id"]).into(), secret: self.guard(text(&grant["secret"])) }
    }

    pub fn post_to(&self, grant: &Grant) -> Message {
        self.send(&format!("POST /token/{}", grant.secret), &[])
    }

    /// Claims a token, and returns the header line that carries it.
    #[track_caller]
    pub fn claim(&self, grant: &Grant) -> String {
        format!("auth-token: {}", self.guard(text(&self.post_to(grant).json()["access_token"])))
    }

    #[track_caller]
    pub fn auth(&self, flags: &[&str]) -> String {
        self.claim(&self.grant(flags))
    }

    #[track_caller]
    pub fn send(&self, line: &str, headers: &[&str]) -> Message {
        send(self.address, line, headers, b"")
    }

    /// Sends a GET with the header line `auth`, and returns the response's status.
    #[track_caller]
    pub fn status(&self, auth: &str) -> u16 {
        self.send("GET /extapi/x", &[auth]).status()
    }

    /// Sends a request's head, and returns the connection so that the caller can continue.
    pub fn open(&self, line: &str, headers: &[&str]) -> Wire {
        let mut wire = Wire::connect(self.address);
        wire.send(request(line, headers, b""));
        wire
    }

    #[track_caller]
    pub fn open_socket(&self, auth: &str) -> Wire {
        let mut wire = self.open(
            "GET /extapi/socket",
            &[auth, "Connection: keep-alive, Upgrade", "Upgrade: websocket"],
        );
        assert_eq!(wire.head().unwrap().status(), 101);
        wire
    }

    #[track_caller]
    pub fn open_events(&self, auth: &str) -> Wire {
        let mut wire = self.open("GET /extapi/events", &[auth]);
        assert_eq!(wire.head().unwrap().status(), 200);
        assert_eq!(wire.chunk().unwrap(), b"data: 1\n\n");
        wire
    }

    pub fn api(&self, line: &str, body: Option<Value>) -> Message {
        let body = body.map(|body| body.to_string()).unwrap_or_default();
        send(self.admin, line, &[&format!("Authorization: Bearer {ADMIN_TOKEN}")], body.as_bytes())
    }

    /// Returns the value of a series such as `reloads_total{outcome="ok"}`, or zero if the series
    /// is absent.
    pub fn metric(&self, series: &str) -> f64 {
        let (page, name) =
            (send(self.admin, "GET /metrics", &[], b"").text(), format!("keyward_{series} "));
        self.assert_no_secret("the metrics", &page);
        page.lines()
            .find_map(|line| line.strip_prefix(&name))
            .map_or(0.0, |value| value.parse().unwrap())
    }

    /// Waits for an access log line in which `field` has `value`, and returns the first such line.
    #[track_caller]
    pub fn logged(&self, field: &str, value: impl Into<Value>) -> Value {
        let (value, mut found) = (value.into(), None);
        eventually("the access log line", || {
            let lines = self.read("access.log");
            found = lines
                .lines()
                .filter_map(|line| serde_json::from_str::<Value>(line).ok())
                .find(|line| line[field] == value);
            found.is_some()
        });
        found.unwrap()
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().id()
    }

    pub fn workers(&self) -> Vec<u32> {
        let is_child = |pid: &u32| {
            fs::read_to_string(format!("/proc/{pid}/status"))
                .is_ok_and(|status| status.contains(&format!("\nPPid:\t{}\n", self.pid())))
        };
        fs::read_dir("/proc")
            .unwrap()
            .flatten()
            .filter_map(|entry| entry.file_name().to_str()?.parse().ok())
            .filter(is_child)
            .collect()
    }

    pub fn wait(&mut self) -> ExitStatus {
        let mut process = self.process.take().unwrap();
        eventually("the exit", || process.try_wait().unwrap().is_some());
        process.wait().unwrap()
    }

    /// Kills the supervisor and all workers with SIGKILL.
    pub fn kill(&mut self) {
        let workers = self.workers();
        [self.pid()].iter().chain(&workers).for_each(|pid| signal(*pid, Signal::SIGKILL));
        self.wait();
        eventually("the end of the workers", || workers.iter().all(|pid| !is_running(*pid)));
        eventually("a free port", || std::net::TcpStream::connect(self.address).is_err());
    }

    pub fn restart(&mut self) {
        self.kill();
        self.notifications();
        self.launch(self.command(&["run"]));
    }

    #[track_caller]
    fn assert_no_secret(&self, place: &str, text: &str) {
        let leaked =
            self.secrets.lock().unwrap().iter().find(|secret| text.contains(*secret)).cloned();
        assert_eq!(leaked, None, "found in {place}");
        assert!(!text.contains("panicked"), "{text}");
    }
}

impl Drop for Keyward {
    fn drop(&mut self) {
        let workers = if self.process.is_some() { self.workers() } else { Vec::new() };
        if let Some(mut process) = self.process.take() {
            let _ = process.kill().and_then(|()| process.wait());
        }
        // A worker that has lost its supervisor writes its last log lines and exits. It stays
        // longer only if the test has left a request open.
        let deadline = Instant::now() + Duration::from_millis(300);
        while workers.iter().any(|pid| is_running(*pid)) && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(5));
        }
        if std::thread::panicking() {
            return eprintln!("{}", self.read("error.log"));
        }
        for name in ["error.log", "access.log", "keyward.db", "keyward.db-wal"] {
            self.assert_no_secret(name, &self.read(name));
        }
    }
}
