//! The `m-mem` program.

fn main() -> std::process::ExitCode {
    m_mem::run()
}
