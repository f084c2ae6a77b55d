//! Structures from JSON, CSV or `.npz`, as index lists or masks.

use crate::formats::io::numbers::not_an_index;
use crate::formats::io::sheet::{PassedOver, Row, Sheet, is_number, stated_base};
use crate::formats::io::text::key;
use crate::formats::io::{Limits, bad_file};
use crate::formats::matrix::npz;
use crate::warning::Warning;
use crate::{Code, InputError, Structures, parse_borrowed_json};
use npyz::TypeChar;
use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;
use std::collections::{HashMap, HashSet};
use unicode_normalization::UnicodeNormalization;

const NAME: &[&str] = &["structure", "structures", "structurename", "name", "roi", "voi", "organ"];
const INDEX: &[&str] = &["voxel", "voxels", "row", "rows", "index", "indices", "voxelindex", "voxelid", "idx"];
/// How often a list of rows may name each of them, on average, and still be believed.
const MOST_REPEATS: usize = 20;

/// One structure as its file has it. Only the matrix's height can tell a list of 0s and 1s from a mask.
pub struct Listing {
    name: String,
    numbers: Vec<u32>,
    is_mask: bool,
}

#[derive(Default)]
pub struct Listings {
    listings: Vec<Listing>,
    pub base: Option<u32>,
    pub warnings: Vec<Warning>,
}

impl Listings {
    fn push(&mut self, name: &str, numbers: Vec<u32>, is_mask: bool) {
        self.listings.push(Listing { name: name.trim().to_owned(), numbers, is_mask });
    }

    fn set_base(&mut self, base: f64) -> Result<(), InputError> {
        self.base = Some(base as u32).filter(|_| base == 0.0 || base == 1.0);
        self.base
            .map(drop)
            .ok_or_else(|| InputError::invalid("/index_base", format!("`index_base` is {base}, but must be 0 or 1")))
    }

    /// The fewest rows that a matrix needs for these.
    pub fn least_rows(&self, base: u32) -> usize {
        let rows = |listing: &Listing| match listing.numbers.iter().max() {
            Some(&largest) if largest > 1 || (!listing.is_mask && listing.numbers.len() <= 2) => {
                largest as usize + 1 - (base as usize).min(largest as usize)
            }
            _ => listing.numbers.len(),
        };
        self.listings.iter().map(rows).max().unwrap_or(0)
    }

    pub fn resolve(self, base: u32, voxels: usize, beamlets: usize, limits: &Limits) -> Result<Structures, InputError> {
        let mut structures = Structures::new();
        for Listing { name, numbers, is_mask } in self.listings {
            let inside = numbers.iter().copied().max().unwrap_or(1);
            // An image's mask often has 255 inside, or its contour's number.
            let is_binary = numbers.iter().all(|&number| number == 0 || number == inside)
                && (inside <= 1 || numbers.len() == voxels);
            let fault = |code, detail: String| {
                Err(InputError::new(code, "", format!("structure `{name}` {detail}")).under(&name))
            };
            if name.contains(char::is_control) {
                return fault(Code::InvalidValue, "has a line break or another control character in its name".into());
            }
            // Three or more 0s and 1s would repeat as indices, so they can only be meant as a mask.
            let rows = if is_mask || (is_binary && numbers.len() > 2) {
                if !is_binary {
                    return fault(Code::InvalidValue, "is a mask, but has values other than 0 and 1".into());
                }
                if numbers.len() != voxels {
                    let hint = if numbers.len() == beamlets { "; the matrix may be transposed" } else { "" };
                    return fault(
                        Code::ShapeMismatch,
                        format!("is a mask of {} voxels, but the matrix has {voxels} rows{hint}", numbers.len()),
                    );
                }
                (0..).zip(numbers).filter(|entry| entry.1 != 0).map(|entry| entry.0).collect()
            } else if !limits.is_stored() && is_an_image(&numbers, voxels) {
                return fault(
                    Code::InvalidValue,
                    format!(
                        "has {} numbers that mostly repeat, so it is no list of rows. A mask has one number for each of the matrix's {voxels} rows: 0 outside, and one other value inside",
                        numbers.len()
                    ),
                );
            } else if base == 1 && numbers.contains(&0) {
                return fault(
                    Code::IndexOutOfRange,
                    "has index 0, but `index_base` is 1; the indices may be 0-based".into(),
                );
            } else if let Some(index) = numbers.iter().find(|&&index| base == 1 && index as usize > voxels) {
                return fault(
                    Code::IndexOutOfRange,
                    format!(
                        "has index {index}, but the matrix has {voxels} rows. The indices may come from the CT grid"
                    ),
                );
            } else {
                numbers.into_iter().map(|number| number - base).collect()
            };
            if structures.insert(name.clone(), rows).is_some() {
                return fault(Code::InvalidValue, "is defined twice".into());
            }
        }
        Ok(structures)
    }
}

/// Whether a list repeats itself as only a map of labels does, or a mask of another grid.
fn is_an_image(numbers: &[u32], voxels: usize) -> bool {
    // More labels than a byte holds are no sign of an image, and counting stops there.
    let mut distinct = HashSet::new();
    let has_few = numbers.iter().all(|number| !distinct.insert(number) || distinct.len() <= 256);
    let is_whole = numbers.len() == voxels && 2 * distinct.len() < voxels;
    has_few && distinct.contains(&0) && (is_whole || numbers.len() > MOST_REPEATS * distinct.len())
}

/// An object's members in order, repeats included.
struct Members<'a>(Vec<(String, &'a RawValue)>);

impl<'de> Deserialize<'de> for Members<'de> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Collect;
        impl<'de> Visitor<'de> for Collect {
            type Value = Members<'de>;

            fn expecting(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
                out.write_str("an object with a list of rows for each structure")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                std::iter::from_fn(|| map.next_entry().transpose()).collect::<Result<_, _>>().map(Members)
            }
        }
        deserializer.deserialize_map(Collect)
    }
}

pub fn read_json(text: &str) -> Result<Listings, InputError> {
    let mut listings = Listings::default();
    for (name, value) in parse_borrowed_json::<Members>(text)?.0 {
        let is_object = value.get().starts_with('{');
        if name == "index_base" {
            listings.set_base(value.get().parse().unwrap_or(f64::NAN))?;
        } else if name == "structures" && is_object {
            for (name, value) in parse_borrowed_json::<Members>(value.get())?.0 {
                read_member(&mut listings, &name, value)?;
            }
        } else {
            read_member(&mut listings, &name, value)?;
        }
    }
    Ok(listings)
}

fn read_member(listings: &mut Listings, name: &str, value: &RawValue) -> Result<(), InputError> {
    let wrong = || {
        InputError::invalid(
            "",
            format!(
                "structure `{name}` must be a list of rows, a list of booleans, or an object with `indices` or `mask`"
            ),
        )
        .under(name)
    };
    let (list, mut is_mask) = match serde_json::from_str::<Members>(value.get()).as_ref().map(|members| &members.0[..])
    {
        Ok([(field, list)]) if ["indices", "rows", "mask"].contains(&field.as_str()) => (list.get(), field == "mask"),
        Ok(_) => return Err(wrong()),
        Err(_) => (value.get(), false),
    };
    // MATLAB's jsonencode writes a list of one as a bare number.
    let items: Vec<&RawValue> = serde_json::from_str(list)
        .or_else(|_| serde_json::from_str(list).map(|only| vec![only]))
        .map_err(|_| wrong())?;
    let are_flags = items.first().is_some_and(|first| first.get().starts_with(['t', 'f']));
    is_mask |= are_flags;
    let number = |(place, item): (usize, &&RawValue)| match (item.get().parse::<f64>(), item.get().parse::<bool>()) {
        (_, Ok(flag)) if are_flags => Ok(flag.into()),
        (Ok(number), _) if f64::from(number as u32) == number && !are_flags => Ok(number as u32),
        _ => Err(not_an_index(
            crate::formats::io::text::excerpt(item.get()),
            format!("entry {place} of structure `{name}`"),
        )
        .under(place)
        .under(name)),
    };
    listings.push(name, items.iter().enumerate().map(number).collect::<Result<_, _>>()?, is_mask);
    Ok(())
}

pub fn read_npz(path: &std::path::Path, limits: &Limits) -> Result<Listings, InputError> {
    let (mut archive, mut listings) = (npz::open(path, limits)?, Listings::default());
    for name in npz::array_names(&archive) {
        let (is_mask, numbers) = npz::with_array(&mut archive, &name, |array| {
            Limits::check(array.count(), limits.rows, "rows", "rows")?;
            limits.hold(4 * array.count())?;
            if array.is_fortran && array.shape.iter().filter(|&&length| length > 1).count() > 1 {
                return Err(bad_file(
                    "the order of a Fortran-order mask's voxels is not clear; flatten it in the order of the matrix's rows",
                ));
            }
            Ok((array.type_char == TypeChar::Bool, array.numbers::<u32>()?))
        })?;
        match numbers[..] {
            [base] if name == "index_base" => listings.set_base(base.into())?,
            _ => listings.push(&name, numbers, is_mask),
        }
    }
    Ok(listings)
}

enum Layout {
    /// A name, then one or more indices, on each line.
    ByLine,
    /// The columns of the name and of the index.
    Pairs(usize, usize),
    /// A column of indices or a mask under each heading.
    ByColumn(Vec<String>),
}

pub fn read_csv(text: &str, limits: &Limits) -> Result<Listings, InputError> {
    let (sheet, mut listings) = (Sheet::new(text), Listings::default());
    let (layout, heading) = find_layout(&sheet, &mut listings)?;
    let (mut places, mut lines, mut passed_over) = (HashMap::new(), 0, PassedOver::new("structures"));
    sheet.for_each(|row| {
        if stated_base(&row)?.is_some() {
            return Ok(());
        }
        if row.place <= heading {
            let is_heading = row.place == heading
                && (matches!(layout, Layout::ByColumn(_)) || row.column(NAME).or(row.column(INDEX)).is_some());
            if !is_heading {
                passed_over.title(&row);
            }
            return Ok(());
        }
        lines += 1;
        let mut add = |name: &str, column: usize| {
            if name.is_empty() {
                return Err(row.error("an index has no structure's name"));
            }
            let place = *places.entry(name.to_owned()).or_insert_with(|| {
                listings.push(name, Vec::new(), false);
                listings.listings.len() - 1
            });
            let listing = &mut listings.listings[place];
            let flag = row.cell(column).to_lowercase().parse::<bool>().ok();
            listing.is_mask |= flag.is_some();
            listing.numbers.push(flag.map_or_else(|| sheet.index(&row, column), |flag| Ok(flag.into()))?);
            Ok(())
        };
        let mut filled = (0..row.cells.len()).filter(|&column| !row.cell(column).is_empty());
        match &layout {
            Layout::Pairs(name, index) => {
                filled
                    .filter(|column| column != name && column != index)
                    .for_each(|column| passed_over.cell(&row, column));
                add(row.cell(*name), *index)
            }
            Layout::ByLine if row.cells.len() == 1 => Err(row.error("expected a structure's name and its indices")),
            Layout::ByLine => filled.filter(|&column| column > 0).try_for_each(|column| add(row.cell(0), column)),
            Layout::ByColumn(names) => filled.try_for_each(|column| match names.get(column) {
                // Row numbers, as pandas writes them or under a heading such as `voxel`.
                Some(name) if column == 0 && (name.is_empty() || INDEX.contains(&key(name).as_str())) => {
                    match sheet.index(&row, 0)? {
                        index if index + 1 == lines || index == lines => Ok(()),
                        _ => Err(row.error("a table of masks must list every voxel, in order")),
                    }
                }
                name => add(name.map_or("", String::as_str), column),
            }),
        }
    })?;
    listings.warnings = passed_over.into_warnings();
    let total = listings.listings.last().filter(|last| ["total", "totals", "sum"].contains(&key(&last.name).as_str()));
    if let Some(Listing { name, .. }) = total.filter(|last| last.numbers.len() == 1) {
        let detail = format!("the last row, `{name}`, could be a sheet's totals; delete it, or rename that structure");
        limits.refuse(bad_file(detail), &mut listings.warnings)?;
    }
    if let Layout::ByColumn(names) = &layout {
        listings.listings.sort_by_key(|listing| names.iter().position(|name| *name == listing.name));
    }
    if listings.listings.is_empty() {
        return Err(bad_file("the file has a heading but no rows of voxels"));
    }
    // A name is repeated on every line, so a slip would quietly split its structure in two.
    let mut spellings = HashMap::new();
    for name in listings.listings.iter().map(|listing| &listing.name) {
        let plain: String = name.trim_end_matches('.').nfkc().filter(|c| !c.is_whitespace()).collect();
        if let Some(other) = spellings.insert(plain.to_lowercase(), name) {
            return Err(bad_file(format!(
                "`{other}` and `{name}` differ only in letter case, spacing or a full stop; spell one structure one way"
            )));
        }
    }
    Ok(listings)
}

/// The layout, and the place of the last row before the data.
fn find_layout(sheet: &Sheet, listings: &mut Listings) -> Result<(Layout, u64), InputError> {
    let (mut named, mut guessed, mut last_text) = (None, None, (Vec::new(), 0));
    let is_datum = |cell: &&str| is_number(cell) || cell.to_lowercase().parse::<bool>().is_ok();
    sheet.for_each(|row: Row| {
        if let Some(base) = stated_base(&row)? {
            listings.base = Some(base);
        } else if let Some((name, index)) =
            (named.is_none() && row.place < 100).then(|| row.column(NAME).zip(row.column(INDEX))).flatten()
        {
            named = Some((
                if row.cells.len() == 2 && name == 0 { Layout::ByLine } else { Layout::Pairs(name, index) },
                row.place,
            ));
        } else if guessed.is_none() && !row.cells.iter().any(is_datum) {
            last_text = (row.cells.iter().map(|&cell| cell.to_owned()).collect(), row.place);
        } else if guessed.is_none() {
            let layout = match row.cells {
                cells if cells.iter().all(|cell| cell.is_empty() || is_datum(cell)) => {
                    Layout::ByColumn(last_text.0.clone())
                }
                [index, _] if is_number(index) => Layout::Pairs(1, 0),
                _ => Layout::ByLine,
            };
            guessed = Some((layout, last_text.1));
        }
        Ok(())
    })?;
    if let Some((Layout::ByColumn(names), _)) = guessed.as_ref().filter(|_| named.is_none()) {
        let repeated = names
            .iter()
            .enumerate()
            .take(1000)
            .find(|(place, name)| !name.is_empty() && names[..*place].contains(name));
        repeated.map_or(Ok(()), |(_, name)| Err(bad_file(format!("structure `{name}` has two columns"))))?;
    }
    named.or(guessed).ok_or_else(|| {
        bad_file("the file holds no structures; expected JSON, .npz, or CSV with the columns `structure` and `voxel`")
    })
}
