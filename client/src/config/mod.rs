//! Configuration: the client's settings, and the file reader and units that every Hydra program shares.

mod settings;
mod units;
mod yaml;

pub use hydra_transport::DataPath;
pub use settings::{Settings, default_local_dir, user_cache_dir, user_config_dir};
pub use units::{ByteSize, Span};
pub use yaml::{ConfigError, decode_text, load_yaml, resolve_path};
