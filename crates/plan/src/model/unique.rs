//! An object whose keys are users' names. JSON lets a key repeat, and serde would keep its last value in silence.

use indexmap::IndexMap;
use serde::de::{Error, MapAccess, Visitor};
use serde::{Deserialize, Deserializer};
use std::marker::PhantomData;

pub fn entries<'de, A: MapAccess<'de>, V: Deserialize<'de>, M: FromIterator<(String, V)>>(
    mut map: A,
) -> Result<M, A::Error> {
    let mut entries = IndexMap::<String, V>::new();
    while let Some((name, value)) = map.next_entry()? {
        if entries.contains_key(&name) {
            return Err(A::Error::custom(format!("`{name}` is given twice")));
        }
        entries.insert(name, value);
    }
    Ok(entries.into_iter().collect())
}

pub fn by_name<'de, D: Deserializer<'de>, V: Deserialize<'de>, M: FromIterator<(String, V)>>(
    field: D,
) -> Result<M, D::Error> {
    struct Entries<V, M>(PhantomData<(V, M)>);
    impl<'de, V: Deserialize<'de>, M: FromIterator<(String, V)>> Visitor<'de> for Entries<V, M> {
        type Value = M;

        fn expecting(&self, formatter: &mut std::fmt::Formatter) -> std::fmt::Result {
            formatter.write_str("an object with an entry for each name")
        }

        fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<M, A::Error> {
            entries(map)
        }
    }
    field.deserialize_map(Entries(PhantomData))
}
