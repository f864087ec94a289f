//! Named Data Networking.
