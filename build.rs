fn main() {
    // The migrations are compiled in, and a new file among them is not a source file to cargo.
    println!("cargo:rerun-if-changed=migrations");
}
