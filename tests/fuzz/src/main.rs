//! The libFuzzer program. The corpus folder's name says which target it runs.

#![no_main]

use std::path::PathBuf;
use std::sync::LazyLock;

use hydra_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let corpus = PathBuf::from(std::env::var_os("HYDRA_FUZZ_CORPUS").expect("start it with tests/fuzz/run"));
    let target =
        TARGETS.iter().find(|target| corpus.ends_with(target.name)).expect("there is no such target");
    for (number, sample) in (target.samples)().iter().enumerate() {
        std::fs::write(corpus.join(format!("sample-{number}")), sample).expect("the corpus can be written");
    }
    target
});

libfuzzer_sys::fuzz_target!(init: LazyLock::force(&TARGET), |input: &[u8]| {
    (TARGET.run)(bytes::Bytes::copy_from_slice(input));
});
