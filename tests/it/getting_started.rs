//! Runs the commands in docs/getting-started.md, and compares their output with the page.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Instant;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::harness::*;

struct Shell {
    process: Child,
    output: BufReader<ChildStdout>,
}

impl Shell {
    fn start(folder: &Path) -> Self {
        let binaries = Path::new(BINARY).parent().unwrap().display();
        let mut process = Command::new("bash")
            .current_dir(folder)
            .env_clear()
            .env("PATH", format!("{binaries}:{}", std::env::var("PATH").unwrap()))
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .unwrap();
        Self { output: BufReader::new(process.stdout.take().unwrap()), process }
    }

    /// Returns the lines that `command` prints, on standard output and standard error.
    fn run(&mut self, command: &str) -> Vec<String> {
        let input = self.process.stdin.as_mut().unwrap();
        writeln!(input, "{{ {command}\n}} 2>&1; printf '\\nEND\\n'").unwrap();
        let lines = self.output.by_ref().lines().map(Result::unwrap);
        lines.take_while(|line| line != "END").filter(|line| !line.is_empty()).collect()
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.process.id() as i32), Signal::SIGKILL);
        let _ = self.process.wait();
    }
}

/// Returns the content of each code block of `language`.
fn blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    page.split("```").filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

/// Whether a line of output matches a line of the page, in which `…` stands for any text. The width
/// of a table's columns is ignored.
fn matches(shown: &str, printed: &str) -> bool {
    let [shown, printed] =
        [shown, printed].map(|line| line.split_whitespace().collect::<Vec<_>>().join(" "));
    let mut pieces = shown.split('…');
    let rest = printed.strip_prefix(pieces.next().unwrap());
    let rest =
        rest.and_then(|rest| pieces.try_fold(rest, |rest, piece| Some(rest.split_once(piece)?.1)));
    rest.is_some_and(|rest| rest.is_empty() || shown.ends_with('…'))
}

#[test]
fn every_command_prints_what_the_page_shows() {
    let page = include_str!("../../docs/getting-started.md")
        .replace("8080", &free_address().port().to_string())
        .replace("9000", &free_address().port().to_string());
    let folder = tempfile::tempdir().unwrap();
    std::fs::copy("examples/sample_api.py", folder.path().join("sample_api.py")).unwrap();
    std::fs::write(folder.path().join("keyward.yaml"), blocks(&page, "yaml").next().unwrap())
        .unwrap();

    let mut shell = Shell::start(folder.path());
    let transcript: String = blocks(&page, "console").collect();
    let transcript = format!("\n{transcript}");
    let steps: Vec<_> = transcript.split("\n$ ").skip(1).collect();
    assert!(steps.len() > 15);
    for step in steps {
        let (command, shown) = step.split_once('\n').unwrap_or((step, ""));
        // The page's `sleep` commands may be too short on a busy machine. This test skips them, and
        // repeats each command until its output matches.
        if command.starts_with("sleep ") {
            continue;
        }
        let started = Instant::now();
        loop {
            let printed = shell.run(command);
            if printed.len() == shown.lines().count()
                && shown.lines().zip(&printed).all(|(shown, printed)| matches(shown, printed))
            {
                break;
            }
            assert!(started.elapsed() < PATIENCE, "`{command}` printed {printed:#?}");
            lag(50);
        }
    }
    assert_eq!(shell.run("wait; jobs -r"), [""; 0]);
}
