//! The dose that the targets are to get.

use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use std::collections::BTreeMap;
use utoipa::ToSchema;

#[derive(Debug, Clone, PartialEq, Serialize, ToSchema)]
#[serde(untagged)]
pub enum Prescription {
    One(f64),
    ByStructure(BTreeMap<String, f64>),
}

/// Unlike a derived one, it says which target is at fault.
impl<'de> Deserialize<'de> for Prescription {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct OneOrEach;
        impl<'de> Visitor<'de> for OneOrEach {
            type Value = Prescription;

            fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
                formatter.write_str("a dose in Gy, or an object with one for each target")
            }

            fn visit_f64<E: Error>(self, dose: f64) -> Result<Prescription, E> {
                Ok(Prescription::One(dose))
            }

            fn visit_u64<E: Error>(self, dose: u64) -> Result<Prescription, E> {
                self.visit_f64(dose as f64)
            }

            fn visit_i64<E: Error>(self, dose: i64) -> Result<Prescription, E> {
                self.visit_f64(dose as f64)
            }

            fn visit_map<A: MapAccess<'de>>(self, doses: A) -> Result<Prescription, A::Error> {
                super::unique::entries(doses).map(Prescription::ByStructure)
            }
        }
        deserializer.deserialize_any(OneOrEach)
    }
}
