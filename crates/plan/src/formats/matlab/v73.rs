//! MAT-files of version 7.3: HDF5, with every array transposed and cells holding references.

use super::value::{Fields, Value, is_wanted};
use crate::InputError;
use crate::formats::io::hdf5::{Reader, damaged};
use crate::formats::io::numbers::Values;
use crate::formats::io::{Limits, bad_file};
use crate::formats::matrix::sparse::{self, Major};
use hdf5_reader::group::Group;
use hdf5_reader::{Attribute, Dataset, Datatype};
use std::collections::HashMap;
use std::io::Read;
use std::path::Path;

/// Far more than any plan has. References may repeat, so a small file could otherwise unfold without end.
const MOST_VALUES: u32 = 2_000_000;

enum Node {
    Group(Group),
    Dataset(Box<Dataset>),
}

struct Parser<'a> {
    reader: Reader<'a>,
    /// What references can point at, by address.
    targets: HashMap<u64, std::rc::Rc<Node>>,
    values: u32,
}

fn members(group: &Group) -> Result<Vec<(String, Node)>, InputError> {
    let (groups, datasets) = group.members().map_err(damaged)?;
    let last_name = |path: &str| path.rsplit('/').next().unwrap_or_default().to_owned();
    let groups = groups.into_iter().map(|group| (last_name(group.name()), Node::Group(group)));
    Ok(groups
        .chain(datasets.into_iter().map(|dataset| (last_name(dataset.name()), Node::Dataset(dataset.into()))))
        .collect())
}

fn class(attribute: Result<Attribute, impl Sized>) -> Option<String> {
    attribute.ok()?.read_string().ok()
}

fn has_matlab_header(path: &Path) -> bool {
    let mut start = [0; 6];
    std::fs::File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok() && start == *b"MATLAB"
}

pub fn read(path: &Path, limits: &Limits) -> Result<Fields, InputError> {
    let mut parser = Parser { reader: Reader::open(path, limits)?, targets: HashMap::new(), values: 0 };
    let variables = members(&parser.reader.file.root_group().map_err(damaged)?)?;
    if let [(name, Node::Dataset(dataset))] = &variables[..]
        && dataset.attribute("MATLAB_class").is_err()
        && !has_matlab_header(path)
    {
        return Err(bad_file(format!(
            "`{name}` is plain HDF5, whose axes MATLAB and h5py read in opposite orders; save it as .npy or .mat"
        )));
    }
    for (_, node) in variables.iter().filter(|variable| variable.0 == "#refs#") {
        for (_, target) in if let Node::Group(group) = node { members(group)? } else { Vec::new() } {
            let address = match &target {
                Node::Group(group) => group.address(),
                Node::Dataset(dataset) => dataset.address(),
            };
            parser.targets.insert(address, target.into());
        }
    }
    let wanted = variables.iter().filter(|variable| is_wanted("", &variable.0));
    let wanted = wanted.filter(|(name, node)| name != "ct" || matches!(node, Node::Group(_)));
    wanted.map(|(name, node)| Ok((name.clone(), parser.value(node, name, 0)?))).collect()
}

impl Parser<'_> {
    fn value(&mut self, node: &Node, name: &str, depth: u32) -> Result<Value, InputError> {
        self.reader.limits.check_nesting(depth)?;
        self.values += 1;
        if self.values > MOST_VALUES {
            return Err(bad_file(format!("the file holds over {MOST_VALUES} values; save only dij, cst, pln and stf")));
        }
        match node {
            Node::Dataset(dataset) => self.array(dataset, name, depth),
            Node::Group(group) => match group.attribute("MATLAB_sparse") {
                Ok(rows) => self.sparse(group, rows.read_as_f64().map_err(damaged)? as u64),
                Err(_) if class(group.attribute("MATLAB_class")).is_none_or(|class| class == "struct") => {
                    self.structs(group, name, depth)
                }
                Err(_) => Ok(Value::Opaque),
            },
        }
    }

    fn referenced(&mut self, dataset: &Dataset, name: &str, depth: u32) -> Result<Vec<Value>, InputError> {
        self.reader.spend(128 * self.reader.count(dataset)? as u64)?;
        let bytes = dataset.read_raw_bytes().map_err(damaged)?;
        let follow = |&address: &[u8; 8]| match self.targets.get(&u64::from_le_bytes(address)).cloned() {
            Some(target) => self.value(&target, name, depth + 1),
            None => Ok(Value::Opaque),
        };
        bytes.as_chunks().0.iter().map(follow).collect()
    }

    fn array(&mut self, dataset: &Dataset, name: &str, depth: u32) -> Result<Value, InputError> {
        let shape: Vec<usize> = dataset.shape().iter().rev().map(|&length| length as usize).collect();
        Ok(match dataset.dtype() {
            // An empty array stores its shape in place of its values.
            _ if dataset.attribute("MATLAB_empty").is_ok() => Value::Numbers { shape: vec![0, 0], values: Vec::new() },
            _ if dataset.attribute("MATLAB_object_decode").is_ok() => Value::Opaque,
            Datatype::Reference { .. } => {
                Value::Cell { rows: shape.first().copied().unwrap_or(1), items: self.referenced(dataset, name, depth)? }
            }
            Datatype::FixedPoint { .. }
                if class(dataset.attribute("MATLAB_class")).is_some_and(|class| class == "char") =>
            {
                Value::characters(
                    &shape,
                    String::from_utf16_lossy(
                        &self.reader.numbers::<u32>(dataset)?.iter().map(|&unit| unit as u16).collect::<Vec<_>>(),
                    ),
                )
            }
            Datatype::FixedPoint { .. } | Datatype::FloatingPoint { .. } => {
                Value::Numbers { shape, values: self.reader.numbers(dataset)? }
            }
            _ => Value::Opaque,
        })
    }

    fn structs(&mut self, group: &Group, name: &str, depth: u32) -> Result<Value, InputError> {
        let mut elements = vec![Fields::new()];
        for (field, node) in members(group)?.into_iter().filter(|member| is_wanted(name, &member.0)) {
            let values = match &node {
                // In a struct array each field is a list of references, with no class of its own.
                Node::Dataset(list)
                    if matches!(list.dtype(), Datatype::Reference { .. })
                        && list.attribute("MATLAB_class").is_err() =>
                {
                    self.referenced(list, &field, depth)?
                }
                _ => vec![self.value(&node, &field, depth + 1)?],
            };
            elements.resize_with(elements.len().max(values.len()), Fields::new);
            elements.iter_mut().zip(values).for_each(|(element, value)| drop(element.insert(field.clone(), value)));
        }
        Ok(Value::Structs(elements))
    }

    fn sparse(&mut self, group: &Group, rows: u64) -> Result<Value, InputError> {
        let (starts, indices, data) =
            (group.dataset("jc").map_err(damaged)?, group.dataset("ir").ok(), group.dataset("data").ok());
        if data.as_ref().is_some_and(|data| matches!(data.dtype(), Datatype::Compound { .. })) {
            return Ok(Value::Opaque);
        }
        let nonzeros = indices.as_ref().map_or(Ok(0), |indices| self.reader.count(indices))?;
        let shape = self.reader.limits.check_matrix(
            rows,
            (self.reader.count(&starts)? as u64).saturating_sub(1),
            nonzeros as u64,
        )?;
        self.reader.spend(8 * rows)?;
        let (indices, values) = match indices.zip(data) {
            Some((indices, data)) => self.reader.entries(&indices, &data)?,
            None => (Vec::new(), Values::Single(Vec::new())),
        };
        sparse::compressed(shape, Major::Columns, self.reader.numbers(&starts)?, indices, values).map(Value::Sparse)
    }
}
