//! Folders: prefixes of published names, and the folders of published directories. Clients walk both alike.

mod entries;
mod json;
mod listing;
mod names;
mod row;

pub(super) use self::json::json_page;
pub(super) use self::listing::{Batch, Folder, Found, Position, find};
pub(super) use self::names::Names;
pub(super) use self::row::{Leads, Row};
