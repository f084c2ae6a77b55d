//! Formats are told from their content, so one target with a seed of each kind reaches every reader.
#![no_main]

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let folder = tempfile::tempdir().expect("a temporary folder should be available");
    isodose::internals::read_anything(bytes, folder.path());
});
