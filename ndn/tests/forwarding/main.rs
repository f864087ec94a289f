//! What a forwarder does, seen from its faces. Each case runs against the built-in forwarder, and
//! with `--ignored` against NFD, so the two cannot drift apart.

/// Declares a pair of tests for each `async fn(Rig)`.
macro_rules! on_both {
    ($($case:ident),* $(,)?) => {$(
        mod $case {
            #[tokio::test]
            async fn built_in() {
                super::$case(crate::rig::Rig::built_in().await).await;
            }

            #[tokio::test]
            #[ignore = "needs nfd"]
            async fn nfd() {
                super::$case(crate::rig::Rig::nfd().await).await;
            }
        }
    )*};
}

mod bounds;
mod cache;
mod fetching;
mod interests;
mod management;
mod rig;
mod stock_tools;
