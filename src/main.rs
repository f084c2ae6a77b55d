fn main() -> std::process::ExitCode {
    isodose::main()
}
