fn main() -> std::process::ExitCode {
    tagpush::run()
}
