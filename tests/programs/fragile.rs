//! Keyward with a logger that can panic. `tests/it` uses it to kill one of a worker's threads.
//!
//! To choose the thread, write its name to the file at `PANIC_FILE`. The thread panics the next
//! time it logs.

struct Fragile;

impl log::Log for Fragile {
    fn enabled(&self, _: &log::Metadata) -> bool {
        true
    }

    fn log(&self, _: &log::Record) {
        let file = std::env::var("PANIC_FILE").unwrap_or_default();
        let doomed = std::fs::read_to_string(&file).unwrap_or_default();
        if std::thread::current().name() == Some(&doomed) && std::fs::remove_file(file).is_ok() {
            std::panic::resume_unwind(Box::new(()));
        }
    }

    fn flush(&self) {}
}

fn main() -> std::process::ExitCode {
    log::set_logger(&Fragile).expect("the first logger");
    log::set_max_level(log::LevelFilter::Error);
    keyward::main()
}
