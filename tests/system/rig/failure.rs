//! Says where a case failed. The harness's list of failures has only the message of the panic.

use std::cell::RefCell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use libtest_mimic::Failed;

thread_local! {
    static LAST_PANIC: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Runs a case. If it panics, the failure has the file and the line as well as the message.
pub(super) fn run_case(case: impl FnOnce()) -> Result<(), Failed> {
    static HOOK: Once = Once::new();
    HOOK.call_once(|| {
        let print = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            LAST_PANIC.set(Some(info.to_string()));
            print(info);
        }));
    });
    LAST_PANIC.set(None);
    panic::catch_unwind(AssertUnwindSafe(case)).map_err(|payload| match LAST_PANIC.take() {
        Some(report) => report.into(),
        // The panic began on another thread, so its place is not known here.
        None => panic::resume_unwind(payload),
    })
}
