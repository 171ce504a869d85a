//! Keyward with a logger that panics, which is how `tests/it` makes a worker lose a thread.
//!
//! A record panics if the file that `PANIC_FILE` names holds the name of the thread that logs it.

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
