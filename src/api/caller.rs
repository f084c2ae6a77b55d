//! Who made a request.

use crate::store::Key;
use std::sync::Arc;

/// The key that a request came with, or none where the service has no keys.
#[derive(Clone)]
pub struct Caller(pub Option<Arc<Key>>);

impl Caller {
    pub fn owner(&self) -> &str {
        self.0.as_ref().map_or("", |key| &key.name)
    }
}
