//! The paths that earlier releases made public, for items that have since moved or been renamed.

#[doc(hidden)]
#[deprecated(note = "use `hydra_server::logging`")]
pub mod logging {
    pub use hydra_server::logging::{Format, Level, LogConfig};
}

#[doc(hidden)]
#[deprecated(note = "use the `hydra-noc` crate")]
#[allow(deprecated)]
pub mod noc {
    pub use hydra_noc::{
        BackedUp, Config, Declared, Founding, Lifetimes, Listen, Options, Restored, Server, Smtp, Tls,
        backup, found, restore,
    };
}
